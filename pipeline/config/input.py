"""The `[input]` section: where the logs are, and how to read them."""

import codecs
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pipeline.config.addresses import address
from pipeline.config.bid_units import BidUnit, bid_unit_named
from pipeline.config.section import Count, Day, OneOrMore, Section, Share, Text
from pipeline.errors import suggest
from pipeline.schema import BID_UNITS_IN_WORDS, LATER_COLUMNS, MONEY

PER_WHOLE = {"whole": 1, "cents": 100, "micros": 1_000_000}
# A single unit for all money expands to just these columns, as stores and reports record it so.
_SPELT_OUT = [name for name in MONEY if name not in LATER_COLUMNS]
_MAY_BE_UNOBSERVED = {"clicked": "empty"} | dict.fromkeys(
    ("price", "reserve_price", "value", "max_bid", "conversion_rate", "conversion_value"), "zero"
)


def money_unit(units: Mapping[str, str], name: str) -> str:
    """The unit of a column.

    If it has none, `max_bid` takes the bid's, and any other the one that all other money shares.
    """
    if name == "max_bid" and name not in units:
        return money_unit(units, "bid")
    shared = {units.get(other, "whole") for other in _SPELT_OUT}
    return units.get(name, shared.pop() if name in MONEY and len(shared) == 1 else "whole")


def _known_bid_unit(given: Any) -> BidUnit:
    if unit := bid_unit_named(str(given)):
        return unit
    raise ValueError(f"unknown unit {given!r}. Use {BID_UNITS_IN_WORDS}")


def _known_zone(name: str) -> str:
    if name != "UTC" and name not in available_timezones():
        raise ValueError(f"unknown time zone {name!r}. Use a name such as 'Europe/Paris'")
    return name


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}. Use a name such as 'cp1252'") from None
    return codecs.lookup(name).name


def _unit_of_each(given: Any) -> Any:
    units = dict.fromkeys(_SPELT_OUT, given) if isinstance(given, str) else given
    for name, unit in units.items() if isinstance(units, dict) else ():
        if name not in MONEY:
            raise ValueError(f"{name!r} is not a column of money. {suggest(name, MONEY)}")
        if str(unit) not in PER_WHOLE:
            raise ValueError(f"unknown unit {unit!r}. {suggest(str(unit), PER_WHOLE)}")
    return units


def _known_time_format(layout: str) -> str:
    directives = re.findall(r"%(?:\.?[369]?f|[:#]?z|-?.|$)", layout)
    known = re.compile(r"%(\.?[369]?f|[:#]?z|-?[YymbBhdejHIkMSpPaAFTRDs%])")
    if unknown := [each for each in directives if not known.fullmatch(each)]:
        raise ValueError(f"{unknown[0]} is not read. Write a zone's name as plain text")
    if not re.search(r"%-?[YyFDs]", layout):
        raise ValueError("should have a year, and be written as in '%Y-%m-%d %H:%M:%S'")
    return layout


def _upper_case(rates: dict[str, float]) -> dict[str, float]:
    return {code.strip().upper(): rate for code, rate in rates.items()}


def _may_be_unobserved(cells: dict[str, str]) -> dict[str, str]:
    for name, cell in cells.items():
        if name not in _MAY_BE_UNOBSERVED:
            raise ValueError(f"{name!r} cannot be unobserved. {suggest(name, _MAY_BE_UNOBSERVED)}")
        if cell != _MAY_BE_UNOBSERVED[name]:
            raise ValueError(f'for {name}, it should be "{_MAY_BE_UNOBSERVED[name]}"')
    return cells


_Address = Annotated[str, BeforeValidator(address)]
_Rate = Annotated[float, Field(gt=0)]


class Spelling(Section):
    """How a file writes its cells. Under `[input.files]`, some files may differ from the rest."""

    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    dialect: Literal["standard", "spark", "mysql", "postgres", "unquoted"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_format: Annotated[str, AfterValidator(_known_time_format)] | None = None
    units: Annotated[dict[str, str], BeforeValidator(_unit_of_each)] = {}
    first_position: Annotated[int, Field(ge=0, le=1)] | None = None


class Input(Spelling):
    logs: OneOrMore[_Address] | None = None
    clicks: OneOrMore[_Address] | None = None
    s3_endpoint: Annotated[str, Field(pattern=r"^https?://")] | None = None
    sheet: Text | None = None
    files: dict[Text, Spelling] = {}
    first_day: Day | None = None
    last_day: Day | None = None
    reshape: Text | None = None
    where: Text | None = None
    clicks_where: Text | None = None
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    exchange_rates: Annotated[dict[Text, _Rate], AfterValidator(_upper_case)] = {}
    null_values: list[Text] = []
    unobserved: Annotated[dict[str, str], AfterValidator(_may_be_unobserved)] = {}
    ignore: list[Text] = []
    allow_drift: bool = False
    bid_unit: Annotated[BidUnit, BeforeValidator(_known_bid_unit)] = "click"
    repeated_bids: Literal["error", "highest", "last"] = "error"
    max_rejected_share: Share = 0.01
    top_candidates: Count | None = None
    slots_as_shown: bool = False
    keep: list[Text] = []
    simulated: bool = False
    truth: Text | None = None

    @model_validator(mode="after")
    def _days_are_in_order(self) -> Self:
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError("first_day is after last_day")
        return self

    def for_file(self, name: str) -> Self:
        """These settings, with the entries of `files` that match the end of its name applied."""
        keys: dict[str, Any] = {"files": {}}
        for pattern, own in self.files.items():
            if matches(name, pattern):
                units = keys.get("units", self.units) | own.units
                keys |= own.model_dump(exclude_none=True) | {"units": units}
        return self.model_copy(update=keys) if self.files else self


def matches(name: str, pattern: str) -> bool:
    """Whether a name or a glob fits the end of a file's name."""
    return f"/{name}".endswith(f"/{pattern}") or fnmatchcase(f"/{name}", f"*/{pattern}")
