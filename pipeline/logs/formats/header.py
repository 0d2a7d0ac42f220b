"""Compare column names, and find the header among the titles at the top of a sheet."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from statistics import median

from pipeline.logs.formats.table import Hints

HEADER_ROWS = 100
"""How far down a sheet the header may be."""
MOST_CACHED_NAMES = 1 << 16
"""A JSON log has a column for each key of a map."""
_NUMBER_OR_TIME = re.compile(r"[-+$€£]?\.?\d[-\d.,:/ TZ+]*")


@lru_cache(maxsize=MOST_CACHED_NAMES)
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


def first_row_if_no_header(rows: Sequence[Sequence[str]], hints: Hints) -> int | None:
    """The index of the first full row, if it holds numbers as the others do, and so is data."""
    sizes = [sum(map(bool, row)) for row in rows]
    if not any(sizes) or any(likeness(row, hints)[0] > 1 for row in rows):
        return None
    full = [n for n, size in enumerate(sizes) if size > median(filter(None, sizes)) / 2]
    first = [*rows[full[0]]]
    numbers = [sum(bool(_NUMBER_OR_TIME.fullmatch(cell)) for cell in rows[n]) for n in full]
    # pandas and others number the columns that have no name.
    is_numbering = any(first == numbered(len(first), start) for start in (0, 1))
    return full[0] if numbers[0] > median(numbers) / 2 and not is_numbering else None


def numbered(width: int, start: int = 1) -> list[str]:
    return [str(number) for number in range(start, start + width)]
