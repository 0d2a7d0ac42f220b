"""Match a file's header to our columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches

from pipeline.config import Settings
from pipeline.errors import InputError, suggest
from pipeline.logs.formats.header import plain
from pipeline.schema import LATER_COLUMNS, MONEY, LogKind, their_name

# What marketplaces call each column, likeliest first. These are only ever suggested.
_USUAL = {
    "auction_id": "auction request_id req_id search_id query_id page_id page_view_id serp_id "
    "ad_request_id request impression_id opportunity_id session_id",
    "timestamp": "ts event_time event_ts event_timestamp request_time auction_time time datetime "
    "created_at logged_at date event_date day dt",
    "keyword": "query search_query search_term query_text term kw keyword_id keyword_text phrase "
    "market category",
    "ad_id": "ad creative_id listing_id item_id product_id sku offer_id candidate_id creative "
    "listing asin bidder bidder_id",
    "advertiser_id": "advertiser account_id seller_id merchant_id vendor_id seller merchant "
    "account brand_id",
    "bid": "max_cpc cpc_bid bid_amount max_bid bid_price bid_value bid_cpc offer "
    "paced_bid effective_bid final_bid "
    "bid_cpm cpm_bid max_cpm bid_cpa cpa_bid max_cpa cpm ecpm target_cpa cpa",
    "quality": "pctr p_ctr predicted_ctr pred_ctr ectr expected_ctr quality_score qs p_click "
    "click_prob click_probability relevance relevance_score ctr",
    "position": "pos slot ad_position slot_position ad_slot slot_index rank",
    "price": "cpc actual_cpc charged_cpc price_paid paid clearing_price click_price charged cost "
    "price_cpm clearing_cpm paid_cpm",
    "clicked": "click is_click is_clicked was_clicked has_click clicks",
    "reserve_price": "reserve floor floor_price bid_floor min_bid min_cpc open_bid floor_cpm",
    "weight": "sample_weight sampling_weight",
    "value": "value_per_click true_value",
    "continuation": "continuation_probability",
    "placement": "placement_id placement_name placement_type ad_placement page_type surface",
    "campaign_id": "campaign ad_campaign_id campaign_key campaign_name",
    "bid_unit": "pricing_model cost_model cost_type billing_unit",
    "score_bonus": "rank_bonus ranking_bonus additive_bonus additive_boost",
    "conversion_rate": "pcvr predicted_cvr pred_cvr ecvr expected_cvr predicted_conversion_rate "
    "p_conversion conversion_prob conversion_probability cvr",
    "converted": "conversions conversion is_converted is_conversion has_converted has_conversion "
    "num_conversions conversion_count purchased is_purchase",
    "conversion_value": "conv_value value_per_conversion order_value average_order_value aov",
    "max_bid": "maximum_bid bid_cap bid_ceiling bid_limit unpaced_bid bid_before_pacing "
    "pre_pacing_bid max_cpc max_cpm",
}
# These as often mean something else, so they count only where the cells bear them out.
_VAGUE = {"bid_unit": "bid_type price_type pricing_type billing_type billing_event"}
_MAY_BE_CAMPAIGNS = ("ad_id", "advertiser_id")
_UNIT = re.compile(r"(in)?(micros?|cents?|usd|eur|gbp|ms|us|utc|millis)$")


def resemblance(ours: str, theirs: str, *, vaguely: bool = False) -> int | None:
    """The rank of their name among the usual names for our column, where our own is 0."""
    vague = _VAGUE.get(ours, "").split() if vaguely else []
    usual = [plain(name) for name in (ours, *_USUAL.get(ours, "").split(), *vague)]
    leaf = re.sub(r"\W", "", _leaf(theirs))
    names = [re.sub(r"\W", "", plain(theirs)), leaf]
    if ours in MONEY or ours not in LATER_COLUMNS:  # `conversion_usd` is no count.
        names.append(_UNIT.sub("", leaf))
    return min((usual.index(name) for name in names if name in usual), default=None)


def likeliest(ours: str, header: Collection[str]) -> str | None:
    ranks = {name: rank for name in header if (rank := resemblance(ours, name)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def usual_names() -> frozenset[str]:
    return frozenset(plain(name) for ours in _USUAL for name in (ours, *_USUAL[ours].split()))


def renames_of(settings: Settings) -> dict[str, str]:
    """`[columns]`, and each later column that the config asks for as it would for an extra one."""
    named = {*settings.input.keep, *settings.clicks.features, *settings.study.slices}
    return {name: name for name in LATER_COLUMNS if name in named} | settings.columns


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
) -> dict[str, str]:
    """The file's name for each of our columns that it has.

    It must have those that are renamed, apart from the ones that it `may_lack`.
    """
    ids = {plain(renames.get(ours, ours)) for ours in kind.required}
    homes = {_home(their) for their in header if ids & {plain(their), _leaf(their)}}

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
        if len(matches) > 1:
            is_choice = kind.configured and len(set(matches)) > 1
            raise InputError(
                f"{file} has {len(matches)} columns named {name!r}: "
                f"{', '.join(map(repr, matches))}. "
                + ("Name the right one under [columns]." if is_choice else "Rename all but one.")
            )
        return matches[0] if matches else None

    renamed = {ours: find(renames[ours], exactly=True) for ours in kind.columns if ours in renames}
    columns: dict[str, str] = {}
    for ours in kind.columns:
        if named := their_name(ours):
            if (their := find(named, exactly=True)) is None:
                raise InputError(
                    f"{file} has no column {named!r}, which the config names. "
                    f"{suggest(named, header[:50])}"
                )
            columns[ours] = their
            continue
        their, rivals = renamed.get(ours), _rivals(ours, renames)
        if their is None and ours == "campaign_id" and renames.get(ours) in _MAY_BE_CAMPAIGNS:
            their = columns.get(renames[ours])
        # A renamed column keeps our name in the click log, if that is how the file has it.
        may_keep_name = ours not in renames or (kind.shares_renames and renames[ours])
        if their is None and may_keep_name and plain(ours) not in map(plain, rivals.values()):
            their = find(ours, exactly=False)
            their = None if their in map(renamed.get, rivals) else their
        is_promised = renames.get(ours) and not kind.shares_renames
        if their is not None:
            columns[ours] = their
        elif (ours in kind.required or is_promised) and ours not in may_lack:
            raise _missing(file, header, kind, ours, renames.get(ours) or ours)
    return columns


def _rivals(ours: str, renames: Mapping[str, str]) -> dict[str, str]:
    """The renames that would take a column away from ours."""
    shared = "campaign_id" if ours in _MAY_BE_CAMPAIGNS else None
    return {other: their for other, their in renames.items() if other != shared}


def _home(name: str) -> str:
    return name.rpartition(".")[0]


def _leaf(name: str) -> str:
    return plain(name.rpartition(".")[2])


def _missing(file: str, header: Sequence[str], kind: LogKind, ours: str, wanted: str) -> InputError:
    nearest = likeliest(ours, header) or next(iter(get_close_matches(wanted, header, n=1)), "...")
    if not kind.configured:
        remedy = "Rename the right one."
    elif kind.shares_renames:
        remedy = "Give it the name that it has in the auction log."
    else:
        remedy = (
            f'Name the right one under [columns] in the config: {ours} = "{nearest}". '
            "`auction-replay init` drafts a config."
        )
    listed = ", ".join(repr(name[:60]) for name in header[:30])
    return InputError(
        f"{file}: the {kind.name} has no column {wanted!r}. Its columns are {listed}. {remedy}"
    )
