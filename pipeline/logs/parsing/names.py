"""Match a file's header to our columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import cache, lru_cache

from pipeline.config import Settings
from pipeline.errors import InputError, suggest
from pipeline.logs.formats.header import MOST_CACHED_NAMES, plain
from pipeline.logs.parsing.usual_names import USUAL, VAGUE
from pipeline.schema import LATER_COLUMNS, MONEY, SEVERAL, LogKind, stored_name, their_name

NAMES_CLICKS = re.compile(r"(?i)(?<![a-z])(click|clk|tap)s?[^/]*(/[^/]*)?$")
"""Fits the path of a file whose name or folder says that it holds clicks."""
_MAY_BE_CAMPAIGNS = ("ad_id", "advertiser_id")
_DOTTED = {name for names in USUAL.values() for name in names.split() if "." in name}
_UNIT = re.compile(r"(in)?(micros?|cents?|usd|eur|gbp|ms|us|utc|millis)$")


def resemblance(ours: str, theirs: str, *, vaguely: bool = False) -> int | None:
    """The rank of their name among the usual names for our column, where our own is 0."""
    usual, (whole, leaf, without_unit, last_two) = _usual(ours, vaguely), _spellings(theirs)
    if last_two in _DOTTED:
        return 0 if last_two in usual else None  # `bid.price` is a bid, and no price.
    may_have_unit = ours in MONEY or ours not in LATER_COLUMNS  # `conversion_usd` is no count.
    names = [whole, leaf, *[without_unit] * may_have_unit]
    return min((usual.index(name) for name in names if name in usual), default=None)


@cache
def _usual(ours: str, vaguely: bool) -> list[str]:
    vague = VAGUE.get(ours, "").split() if vaguely else []
    return [plain(name) for name in (ours, *USUAL.get(ours, "").split(), *vague)]


@lru_cache(maxsize=MOST_CACHED_NAMES)
def _spellings(theirs: str) -> tuple[str, str, str, str]:
    """A name as a whole, its last part with and without any unit, and its last two parts."""
    whole, leaf = (re.sub(r"\W", "", name) for name in (plain(theirs), _leaf(theirs)))
    return whole, leaf, _UNIT.sub("", leaf), plain(".".join(theirs.split(".")[-2:]))


def likeliest(ours: str, header: Collection[str]) -> str | None:
    ranks = {name: rank for name in header if (rank := resemblance(ours, name)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def usual_names() -> frozenset[str]:
    return frozenset(plain(name) for ours in USUAL for name in (ours, *USUAL[ours].split()))


def renames_of(settings: Settings) -> dict[str, str]:
    """The `[columns]` mapping, plus optional columns named in `keep`, `features` or `slices`."""
    named = {*settings.input.keep, *settings.clicks.features, *settings.study.slices}
    return {
        name: name for name in LATER_COLUMNS if name in map(stored_name, named)
    } | settings.columns


def is_switched_off(ours: str, renames: Mapping[str, str]) -> bool:
    """Whether the config ignores our column, or gives its name to another."""
    if ours in renames:
        return not renames[ours]
    return plain(ours) in map(plain, _rivals(ours, renames).values())


def match(
    file: str,
    header: Sequence[str],
    kind: LogKind,
    renames: Mapping[str, str],
    may_lack: Collection[str] = (),
    *,
    has_header: bool = True,
) -> dict[str, str]:
    """The file's name for each of our columns that it has.

    It must have those that are renamed, apart from the ones that it `may_lack`.
    """
    ids = {plain(name) for ours in kind.required for name in renames.get(ours, ours).split(SEVERAL)}
    homes = {_home(their) for their in header if ids & {plain(their), _leaf(their)}}
    bid = plain(renames.get("bid", "bid"))
    bid_homes = [_home(their) for their in header if bid in (plain(their), _leaf(their))]

    def find(name: str, *, exactly: bool) -> str | None:
        # `candidates.bid` is our bid, but `product.price` is not our price.
        matches = [
            their
            for their in header
            if name
            and (
                plain(name) == plain(their)
                or (plain(name) == _leaf(their) and (exactly or _home(their) in homes))
            )
        ]
        if name in matches and (exactly or not any("." in their for their in matches)):
            matches = [their for their in matches if their == name]
        beside_bid = [their for their in matches if [_home(their)] == bid_homes]
        if len(beside_bid) == 1 and all(
            map(_home, matches)
        ):  # As in `bids.unit` and `noBids.unit`.
            matches = beside_bid
        if len(matches) > 1:
            is_choice = kind.configured and len(set(matches)) > 1
            raise InputError(
                f"{file} has {len(matches)} columns named {name!r}: "
                f"{', '.join(map(repr, matches))}. "
                + ("Name the right one under [columns]." if is_choice else "Rename all but one.")
            )
        if not matches and SEVERAL in name:
            parts = [find(part, exactly=True) or "" for part in name.split(SEVERAL)]
            return SEVERAL.join(parts) if all(parts) else None
        return matches[0] if matches else None

    renamed = {ours: find(renames[ours], exactly=True) for ours in kind.columns if ours in renames}
    columns: dict[str, str] = {}
    for ours in kind.columns:
        if named := their_name(ours):
            if (their := find(named, exactly=True)) is None:
                raise InputError(
                    f"{file} has no column {named!r}, which the config names. "
                    f"{suggest(named, header[:50])} {kind.columns[ours].origin}".strip()
                )
            columns[ours] = their
            continue
        their, rivals = renamed.get(ours), _rivals(ours, renames)
        if their is None and ours == "campaign_id" and renames.get(ours) in _MAY_BE_CAMPAIGNS:
            their = columns.get(renames[ours])
        # A renamed column keeps our name in the click log, if that is how the file has it.
        may_keep_name = ours not in renames or (kind.shares_renames and renames[ours])
        if kind.columns[ours].must_be_named or SEVERAL in renames.get(ours, ""):
            may_keep_name = False
        if their is None and may_keep_name and plain(ours) not in map(plain, rivals.values()):
            their = find(ours, exactly=False)
            their = None if their in map(renamed.get, rivals) else their
        is_promised = renames.get(ours) and not kind.shares_renames
        if their is not None:
            columns[ours] = their
        elif (ours in kind.required or is_promised) and ours not in may_lack:
            if not has_header:
                raise _no_header(file, len(header), kind)
            parts = (renames.get(ours) or ours).split(SEVERAL)
            absent = next((part for part in parts if not find(part, exactly=True)), parts[0])
            raise _missing(file, header, kind, ours, absent)
    return columns


def _rivals(ours: str, renames: Mapping[str, str]) -> dict[str, str]:
    """The renames that would take a column away from ours."""
    shared = "campaign_id" if ours in _MAY_BE_CAMPAIGNS else None
    # `shown = "position"` leaves the position where it is.
    return {other: their for other, their in renames.items() if other not in (shared, "shown")}


def _home(name: str) -> str:
    return name.rpartition(".")[0]


@lru_cache(maxsize=MOST_CACHED_NAMES)
def _leaf(name: str) -> str:
    return plain(name.rpartition(".")[2])


def _no_header(file: str, width: int, kind: LogKind) -> InputError:
    remedy = f"Add one, with {', '.join(kind.required)}"
    if kind.configured:
        remedy += f', or give their numbers from 1 to {width} under [columns], as in ad_id = "2"'
    return InputError(f"{file} has no header: its first row holds data. {remedy}.")


def _missing(file: str, header: Sequence[str], kind: LogKind, ours: str, wanted: str) -> InputError:
    nearest = likeliest(ours, header) or next(iter(get_close_matches(wanted, header, n=1)), "...")
    if not kind.configured:
        remedy = "Rename the right one."
    elif kind.shares_renames:
        remedy = (
            f"Give it the name that it has in the auction log, or choose for {ours} what both have."
        )
    elif NAMES_CLICKS.search(file) and likeliest("bid", header) is None:
        remedy = "If it holds clicks, name it with --clicks, or as clicks = [...] under [input]."
    else:
        remedy = (
            f'Name the right one under [columns] in the config: {ours} = "{nearest}". '
            "`auction-replay init` drafts a config."
        )
    listed = ", ".join(repr(name[:60]) for name in header[:30])
    return InputError(
        f"{file}: the {kind.name} has no column {wanted!r}. Its columns are {listed}. {remedy}"
    )
