"""The `[input]` section: where the logs are, and how to read them."""

import codecs
from collections.abc import Mapping
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field

from pipeline.config.bid_units import BidUnit, bid_unit_named
from pipeline.config.section import Count, OneOrMore, Section, Share, Text
from pipeline.errors import suggest
from pipeline.schema import BID_UNITS_IN_WORDS, LATER_COLUMNS, MONEY

PER_WHOLE = {"whole": 1, "cents": 100, "micros": 1_000_000}
# One unit for all money is spelt out as these alone, since stores and reports record that form.
_SPELT_OUT = [name for name in MONEY if name not in LATER_COLUMNS]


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


class Input(Section):
    logs: OneOrMore[str] | None = None
    clicks: OneOrMore[str] | None = None
    s3_endpoint: Annotated[str, Field(pattern=r"^https?://")] | None = None
    sheet: Text | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    decimal_mark: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    units: Annotated[dict[str, str], BeforeValidator(_unit_of_each)] = {}
    bid_unit: Annotated[BidUnit, BeforeValidator(_known_bid_unit)] = "click"
    first_position: Annotated[int, Field(ge=0, le=1)] | None = None
    repeated_bids: Literal["error", "highest", "last"] = "error"
    max_rejected_share: Share = 0.01
    top_candidates: Count | None = None
    keep: list[Text] = []
    simulated: bool = False
    truth: Text | None = None
