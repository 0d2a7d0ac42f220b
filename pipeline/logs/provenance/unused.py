"""Say which unused columns may change what the log means, and which key would use each."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pipeline.config.bid_units import bid_unit_named
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.parsing.numbers import FLAGS
from pipeline.logs.parsing.unused import SHUT_OUT_STATUS, Role, role_of
from pipeline.schema import SEVERAL, their_name
from pipeline.sql.engine import quoted
from pipeline.store.store import InputFile, Provenance
from pipeline.warnings.notice import Notice

_PRICE = r"([\W_]?price)?([\W_]?auction)?"
_PRICINGS = {
    "first_price": rf"(?i)(first|1st){_PRICE}|fpa?|gfp|pay[\W_]?(your|as)[\W_]?bid",
    "gsp": rf"(?i)(generali[sz]ed[\W_]?)?(second|2nd){_PRICE}|spa|gsp|vickrey",
    "vcg": r"(?i)vcg",
}
_OPEN_RTB = {"1": "first_price", "2": "gsp", "": "gsp"}
_REFUSED = re.compile(
    r"(?i)^(?!not|non|un|in.stock|.*(?:floor|reserve|outbid|lost|rank|too.?low))"
    r".*(?:block|reject|filter|invalid|time.?out|ineligib|disqualif|throttl|exclu|error|drop|denied"
    r"|disapprov|paused|budget|no.?bid|fraud|stock|load.?test|^test$|^bots?$|synthetic)"
)
"""A status that keeps a bid out of its auction. To be outbid, or under the floor, does not."""
_LOST = re.compile(r"(?i)outbid|lost")
_COMPETED = re.compile(
    r"(?i)outbid|los[ts]|floor|reserve|rank|low|w[io]n|serve|show|accept|success|^(ok|none|n/?a|0)$"
)
_IS_GOOD = re.compile(r"(?i)(?<!in)(?<!dis)(?<!not.)(eligib|valid|qualified|active|participat)")


@dataclass(frozen=True)
class Unused:
    """A column that was not used, and what all the files had in it."""

    name: str
    cells: Counter[str]
    """Counts of its commonest values. Empty if the stored record has no survey of the column."""
    varies_in_auctions: bool
    is_other_currency: bool = False

    @property
    def role(self) -> Role | None:
        return role_of(self.name)

    @property
    def values(self) -> list[str]:
        return [cell for cell, _ in self.cells.most_common() if cell]

    @property
    def refused(self) -> list[str]:
        """The statuses that keep a bid out of its auction."""
        # If a column of reasons names the losers, its other values are refusals unless they say
        # that the bid competed.
        is_listed = "reason" in self.name.lower() and any(map(_LOST.search, self.values))
        return [
            cell
            for cell in self.values
            if _REFUSED.search(cell)
            or re.search(SHUT_OUT_STATUS, cell)
            or (is_listed and not _COMPETED.search(cell))
        ]

    @property
    def flags(self) -> Counter[bool] | None:
        """How many cells are true and false, or None if it holds anything else."""
        words, flags = FLAGS | {"1": 1, "1.0": 1, "0": 0, "0.0": 0, "": 0}, Counter[bool]()
        for cell, count in self.cells.items():
            if cell.lower() not in words:
                return None
            flags[bool(words[cell.lower()])] += count
        return flags

    @property
    def pricings(self) -> set[str | None]:
        """The pricing rules that the column's cells name, with None for a cell that names none."""
        named = next((key for key in _PRICINGS if re.search(_PRICINGS[key], self.name)), None)
        if (
            named
            and re.search(r"(?i)(first|second|1st|2nd).?price", self.name)
            and (flags := self.flags)
        ):
            other = "gsp" if named == "first_price" else "first_price"
            return {named if flag else other for flag in flags}
        codes = _OPEN_RTB if self.name.rpartition(".")[2] == "at" else {}
        return {
            next(
                (key for key, words in _PRICINGS.items() if re.fullmatch(words, cell)),
                codes.get(cell),
            )
            for cell in (self.cells if codes else self.values)
        }

    @property
    def pricing(self) -> str | None:
        """The pricing rule that the column gives for every auction, if there is just one."""
        first, *others = self.pricings or [None]
        return first if self.role in (Role.AUCTION_TYPE, Role.BID_TYPE) and not others else None


def unused_columns(source: Provenance, given: Input) -> list[Unused]:
    columns = []
    for name in source.ignored_columns:
        column = _seen_in(source.logs, name)
        is_dismissed = name in given.ignore or source.reading.get(name) == ""
        is_dismissed |= name in source.unread_columns or bool(their_name(name))
        if role_of(name) and not is_dismissed and (column.cells or "." not in name):
            columns.append(column)
    return columns


def _seen_in(files: Sequence[InputFile], name: str) -> Unused:
    seen = [file.unused[name] for file in files if name in file.unused]
    cells = sum((Counter(each.cells) for each in seen), Counter[str]())
    varies = any(each.varies_in_auctions for each in seen)
    return Unused(name, cells, varies, any(each.is_other_currency for each in seen))


def stated_pricing(source: Provenance, given: Input) -> tuple[str, str] | None:
    """The pricing that a column gives for every auction, and that column's name."""
    for column in unused_columns(source, given):
        if column.pricing:
            return column.pricing, column.name
    return None


def unused_warnings(
    source: Provenance, given: Input, shown: int | None = None
) -> dict[str, Notice]:
    """A warning for each unused column that may matter, by the column's name.

    `shown` is how many rows have a position. A winner flag that is true as often adds nothing.
    """
    warnings = {}
    for column in unused_columns(source, given):
        if (column.values or not column.cells) and (
            advice := _advice(column, source.reading, given, shown)
        ):
            warnings[column.name] = _not_used(column, advice)
    for name in sorted({name for file in source.clicks for name in file.unused} - {*given.ignore}):
        if len((column := _seen_in(source.clicks, name)).cells) > 1:
            warnings[f"{name} of clicks"] = _not_used(
                column, _of_clicks(column), " of the click log"
            )
    return warnings


def _not_used(column: Unused, advice: str, of_log: str = "") -> Notice:
    examples = ", ".join(map(repr, column.values[:3]))
    holds = f", which holds {examples}{'…' * (len(column.values) > 3)}," if examples else ""
    return Notice(
        "unused-column",
        f"The column {column.name!r}{of_log}{holds} was not used. {advice} If it changes nothing, "
        "list it under ignore in [input].",
    )


def _of_clicks(column: Unused) -> str:
    condition, name = filter_on(column), _sql_name(column.name)
    if column.flags:
        condition = json.dumps(f"{name} IS {'NOT ' * (not _IS_GOOD.search(name))}TRUE")
    elif click := next(filter(re.compile(r"(?i)cli?c?k|tap").search, column.values), None):
        condition = json.dumps(f"{name} = {quoted(click)}")
    example = f", as in clicks_where = {condition}" if condition else ""
    return (
        "Every row was counted as a click. If some are other events, or are not valid, leave them "
        f"out with clicks_where under [input]{example}."
    )


@contextmanager
def with_unused_columns(source: Provenance, given: Input) -> Iterator[None]:
    """Append the warnings about unused columns to any `InputError`, as one may be its cause."""
    try:
        yield
    except InputError as error:
        raise InputError(
            "\n".join([str(error), *unused_warnings(source, given).values()])
        ) from None


def _advice(
    column: Unused, reading: Mapping[str, str], given: Input, shown: int | None
) -> str | None:
    """Advice on how to use an unused column, or None if its cells show that it changes nothing."""
    name, role, flags = column.name, column.role, column.flags
    is_constant = len(column.cells) == 1
    is_region = name.lower().endswith("state") and not any(map(_REFUSED.search, column.values))

    def use_as(ours: str, condition: str) -> str | None:
        return (
            None if ours in reading else f'If {condition}, set {ours} = "{name}" under [columns].'
        )

    if role == Role.AUCTION_TYPE or (role == Role.BID_TYPE and any(column.pricings)):
        return _of_pricing(column, reading)
    if role == Role.CURRENCY and (
        column.is_other_currency or len({*map(str.upper, column.values)}) != 1
    ):
        if re.search(r"(?i)floor|reserve", name):
            return use_as("reserve_currency", "it is the currency of reserve_price")
        if column.is_other_currency:
            return "It differs from the bids' currency. Convert any amount that is in it."
        advice = use_as("currency", "it is the currency of the bids")
        return advice and f"{advice} Then give exchange_rates under [input]."
    if role == Role.BID_TYPE:
        units = set(map(bid_unit_named, column.values))
        if units != {given.bid_unit} and (
            not is_constant or units != {None} or re.search(r"(?i)cp[a-z]", column.values[0])
        ):
            return use_as("bid_unit", "it says what each bid is for")
    if role == Role.IMPRESSIONS and not flags:
        return use_as("impressions", "a row stands for that many impressions")
    if role == Role.WINNER and flags is None and not is_constant and "bid" not in name.lower():
        return use_as("shown", "it says which ads were shown, and once it is exported as 1 and 0")
    if role in (Role.WINNER, Role.IMPRESSIONS) and flags is not None and not is_constant:
        is_repeat = bool(flags) and flags[True] == shown
        return None if is_repeat else use_as("shown", "it flags the ads that were shown")
    if role == Role.CAPPED and not is_constant:
        ours = "throttled" if "throttl" in name.lower() else "capped"
        return use_as(ours, "it flags the rows that a cap, a budget or pacing kept out")
    if role == Role.SLOTS and not is_constant and not column.varies_in_auctions:
        return use_as("slots", "it says how many ads each request could show")
    if role == Role.SAMPLE_RATE and {*column.values} - {"1", "1.0"} and "weight" not in reading:
        return use_as("sample_rate", "it is the chance that an auction was logged")
    if role == Role.SCORE and column.varies_in_auctions and shown == 0:
        advice = use_as("score", "it ranked the ads")
        return advice and f"Nothing shows that bid × quality gives its order. {advice}"
    if role == Role.DEAL and not is_constant:
        return (
            "Every bid is taken to compete alike. If deals outrank higher bids, give them a "
            "score_bonus, and if they are exempt from the floor, a reserve_price of 0."
        )
    if role == Role.SOFT_FLOOR and not flags:
        return "A soft floor is not replayed, so prices under one are too low."
    if role == Role.STATUS and not is_constant and not is_region:
        if flags is not None and _IS_GOOD.search(name):
            return use_as("eligible", "it is false for rows that did not compete")
        if capped := [cell for cell in column.values if re.search(SHUT_OUT_STATUS, cell)]:
            return f"If some rows did not compete, {_storing_capped(name, capped)}"
        example = f", as in where = {condition}" if (condition := filter_on(column)) else ""
        return (
            f"If some rows did not compete, leave them out with where under [input]{example}. Keep "
            "those that only lost."
        )
    if role == Role.AD_UNIT and column.varies_in_auctions:
        ids = ", ".join(
            f'"{part}"' for part in (*reading.get("auction_id", "auction_id").split(SEVERAL), name)
        )
        return f"If each value is an auction of its own, set auction_id = [{ids}] under [columns]."
    if role == Role.AD_UNIT and not is_constant:
        return use_as("placement", "it names kinds of page that differ in slots or rules")
    return None


def _storing_capped(name: str, statuses: Sequence[str]) -> str:
    listed = ", ".join(map(quoted, statuses))
    query = f"SELECT *, {quoted(name, chr(34))} IN ({listed}) AS is_capped FROM log"
    return (
        f"flag those that a cap, a budget or pacing kept out, with reshape = {json.dumps(query)} "
        'under [input] and capped = "is_capped" under [columns]. Leave out any others with where.'
    )


def _of_pricing(column: Unused, reading: Mapping[str, str]) -> str | None:
    if len(column.values) == 1 and column.pricing:
        return None  # The logged rule takes it, or is checked against it.
    if len(column.cells) > 1 and len(column.pricings - {None}) != 1 and "placement" not in reading:
        return (
            f'If auctions differ in their pricing, set placement = "{column.name}" under '
            "[columns], and each one's pricing under [placements.NAME]."
        )
    return 'If it says how ads are priced, set pricing under [auction], such as "first_price".'


def filter_on(column: Unused) -> str | None:
    """A condition, as TOML text, that leaves out the refused rows if they are under half."""
    refused = sorted(column.refused)
    if flags := column.flags:
        is_bad = not _IS_GOOD.search(column.name) and 0 < flags[True] < flags[False]
        return json.dumps(f"{_sql_name(column.name)} IS NOT TRUE") if is_bad else None
    if not 0 < 2 * sum(column.cells[cell] for cell in refused) < column.cells.total():
        return None
    listed = ", ".join(map(quoted, refused))
    return json.dumps(f"COALESCE({_sql_name(column.name)}, '') NOT IN ({listed})")


def _sql_name(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][\w.]*", name) else "`" + name.replace("`", "``") + "`"
