"""Compare column names, and find the header among the titles at the top of a sheet."""

import re
import unicodedata
from collections.abc import Sequence

from pipeline.logs.formats.table import Hints

HEADER_ROWS = 100
"""How far down a sheet the header may be."""


def plain(name: str) -> str:
    """The form in which names are compared: `Auction ID` is `auction_id`, `Bid ($)` is `bid`."""
    return re.sub(r"[\s_\-\ufeff]|\([$€£¥₹]\)", "", unicodedata.normalize("NFKC", name).lower())


def likeness(row: Sequence[str], hints: Hints) -> tuple[int, int]:
    """How like a header a row is: by the names that we expect, then by its different words."""
    names = {plain(cell) for cell in row if any(map(str.isalpha, cell))}
    return len(names & hints.expected), len(names)


def find_header(rows: Sequence[Sequence[str]], hints: Hints) -> int:
    """The index of the row with most expected names, or else of the first that is mostly words."""
    known, words = zip(*(likeness(row, hints) for row in rows), strict=True)
    if max(known) > 1:
        return known.index(max(known))
    return next(index for index, count in enumerate(words) if count >= 0.75 * max(words))
