"""Mistakes that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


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


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(choices)}."
