"""The `[input]` section: where the logs are, and how to read them."""

import codecs
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field

from pipeline.config.section import Count, OneOrMore, Section, Share, Text
from pipeline.errors import suggest
from pipeline.schema import MONEY

PER_WHOLE = {"whole": 1, "cents": 100, "micros": 1_000_000}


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
    units = dict.fromkeys(MONEY, given) if isinstance(given, str) else given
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
    bid_unit: Literal["click", "impression", "thousand", "conversion"] = "click"
    first_position: Annotated[int, Field(ge=0, le=1)] | None = None
    repeated_bids: Literal["error", "highest", "last"] = "error"
    max_rejected_share: Share = 0.01
    top_candidates: Count | None = None
    keep: list[Text] = []
    simulated: bool = False
    truth: Text | None = None
