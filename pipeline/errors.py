"""Mistakes that the user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Bad input or usage. The message names the cause and the remedy, and the CLI exits with 2."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, or all of them if none is near."""
    choices = list(choices)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(choices)}."
