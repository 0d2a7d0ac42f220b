"""What a bid may be for, and the ways in which people write it."""

import re
import unicodedata
from typing import Literal

BidUnit = Literal["click", "impression", "thousand", "conversion"]

_PER = r"((cost|pay|price)?per|/)?"
_IN_NAME = r"(?:^|[^a-z]|bid|max|target)e?(cpm|cpa)(?:$|[^a-z]|bid|in|micro|cent|usd|eur|gbp)"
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


def unit_in_name(column: str) -> BidUnit | None:
    """The unit, if it is not the click, that the name of a column of bids suggests."""
    if word := re.search(_IN_NAME, column.lower()):
        return bid_unit_named(word[1])
    # OpenRTB and iPinYou bid per thousand, and do not say so.
    return "thousand" if re.search(r"(?i)bid(\.|ding.?)price$", column) else None
