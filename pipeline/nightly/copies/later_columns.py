"""Find which columns added since format 1 can be recovered from a file's stored rows.

Those are the `LATER_COLUMNS`, and a copy may have been made before they were read. It records its
file's header, so the header can be matched again when the file has gone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pipeline.errors import InputError
from pipeline.logs.parsing.names import is_switched_off, match
from pipeline.schema import AUCTION_LOG, CLICK_LOG, LABELS, LATER_COLUMNS, QUALIFIERS, their_name


@dataclass(frozen=True)
class LaterColumns:
    in_file: Mapping[str, str]
    """For each later column that the file has, the file's name for it."""
    held: Mapping[str, str]
    """For each later column that the copy can supply, the copy's column that holds it."""
    qualifiers: set[str]
    """The qualifiers that would be read from the file now."""

    @property
    def unread(self) -> list[str]:
        """The later columns that the file has and the copy lacks."""
        return [name for name in self.in_file if name not in self.held]


def later_columns(
    columns: Mapping[str, str],
    ignored: Sequence[str],
    texts: Sequence[str],
    renames: Mapping[str, str],
    *,
    is_clicks: bool,
) -> LaterColumns:
    """Match a copy's recorded header to the later columns, under the config's `renames`.

    `columns` has the file's name for each column of the copy, and `ignored` the rest of the header.
    `texts` names the copy's text columns.
    """
    # A copy that was recovered from a day knows an extra column only by its stored name.
    theirs = {ours: their_name(their) or their for ours, their in columns.items()}
    header = tuple(dict.fromkeys([*theirs.values(), *ignored]))
    matched = _matched(header, tuple(renames.items()), is_clicks)
    in_file = {name: their for name, their in matched.items() if name in LATER_COLUMNS}
    as_text = {theirs[name]: name for name in texts}
    held = {}
    for name in LATER_COLUMNS:
        if name in columns and not is_switched_off(name, renames):
            held[name] = name
        elif name in LABELS and in_file.get(name) in as_text:
            held[name] = as_text[in_file[name]]
    return LaterColumns(in_file, held, matched.keys() & QUALIFIERS)


@lru_cache(maxsize=256)  # A store has many copies, and few headers.
def _matched(
    header: tuple[str, ...], renames: tuple[tuple[str, str], ...], is_clicks: bool
) -> dict[str, str]:
    kind = CLICK_LOG if is_clicks else AUCTION_LOG
    try:
        return match("", header, kind, dict(renames), may_lack=kind.columns)
    except InputError:  # Two columns have one name, which reading a new file will point out.
        return {}
