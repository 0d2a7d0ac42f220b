"""Mistakes that the user can mend."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from pipeline.formatting import FRAME_SUFFIX

_FRAME_FILE = re.compile(rf"""(?<![^\s'"(])[^\s'"(]*[/\\]([\w.]+){re.escape(FRAME_SUFFIX)}""")


class InputError(Exception):
    """A log, a config or an argument cannot be used.

    Its one argument is a message that names the cause and the remedy. The command line prints
    that, and exits with status 2.

    Example:
        >>> from pipeline.api import InputError, study
        >>> try:
        ...     study("no-such-log.csv")
        ... except InputError as error:
        ...     print(error)
        no-such-log.csv matches no log file. Check the path.
    """

    def __str__(self) -> str:
        # The scratch file that holds a frame means nothing to whoever gave the frame.
        return _FRAME_FILE.sub(r"the frame \1", super().__str__())


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(choices)}."
