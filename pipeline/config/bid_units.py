"""What a bid may be for, and the ways in which people write it."""

import re
import unicodedata
from typing import Literal

BidUnit = Literal["click", "impression", "thousand", "conversion"]

_PER = r"((cost|pay|price)?per|/)?"
_IMPRESSIONS = r"(impression|impr?)s?"
# CPI, CPV, vCPM and oCPC are left out, as platforms differ in what they bill for them.
_SPELLINGS: dict[BidUnit, str] = {
    "click": rf"cpc|ppc|{_PER}clicks?",
    "impression": rf"{_PER}{_IMPRESSIONS}",
    "thousand": rf"cpm|{_PER}(thousands?|milles?|1,?000|1k)({_IMPRESSIONS})?",
    "conversion": rf"cpa|{_PER}(conversion|action|acquisition)s?",
}


def bid_unit_named(text: str) -> BidUnit | None:
    """The unit that the text names, or None if it does not plainly name one."""
    word = re.sub(r"[\s_\-]", "", unicodedata.normalize("NFKC", text).lower())
    if word.isdigit():  # It may be a code from the platform's own list.
        return None
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, word)), None)
