"""Say how a replay of the logged rule misses the log, with the likeliest cause and its remedy."""

from collections.abc import Collection, Iterator

from estimators.logged_rule.causes import Cause, Diagnosis
from estimators.logged_rule.comparison import Comparison
from estimators.logged_rule.fidelity import is_poor
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.stored import poor_fidelity_notice
from pipeline.formatting import share
from pipeline.warnings.notice import Notice

_SLOTS = (
    'name the column that says how many ads each request could show, as slots = "..." under '
    "[columns], or set slots_as_shown = true under [input]"
)
_CAUSES = {
    Cause.POSITIONS_ARE_TILES: (
        "Pages have gaps in their positions. If shown ads are missing from the log, add them. If "
        "the positions are tiles of a grid, number each page's ads from 1 with "
        'shown = "{position}" under [columns].'
    ),
    Cause.ANOTHER_RULE_FITS: "The log fits {rule}, so check [auction].",
    Cause.BONUS_UNITS: (
        "The score_bonus is about {figure:,.0f} times bid × quality, to which it is added as money "
        "for one impression, and units does not scale it. If it is in cents, set bonus_weight = "
        "0.01 under [auction], and if it is per thousand, 0.001."
    ),
    Cause.NO_RIVALS: (
        "Most winners have no close rival and no reserve to set a price. Check that auction_id "
        "names a whole auction, and that the log and input.where keep the losing candidates. If "
        "they do, give the reserve_price under [auction], even if it is 0."
    ),
    Cause.FORMULA_DIFFERS: (
        "The logged order does not follow the score and eligibility under [auction]. Check that "
        'they have every term, and set any parameter that you are unsure of to "infer".'
    ),
    Cause.SCORES_DIFFER: (
        "The score that ranked the ads is not bid × quality. Name any term that it adds as "
        "score_bonus, and the unit of each bid as bid_unit, under [columns]. Set any exponent or "
        "bonus_weight under [auction]. For anything else, give the formula there, as score."
    ),
    Cause.OTHER_ADS_ARE_PRICED: (
        "The log has no positions, so the ads with a price are taken to be those that were shown. "
        "Give the slots under [auction], or name position or shown under [columns]. If only some "
        'shown ads have a price, set price = "" there.'
    ),
    Cause.SHOWN_UNDER_RESERVE: (
        "The log shows ads that the rule's reserves would keep out, as it would if deals are "
        "exempt from the floor. Give those rows a reserve_price of 0 with input.reshape, or "
        "correct the reserves under [auction]."
    ),
    Cause.ORDER_DIFFERS: (
        "The logged order does not follow bid and quality. Check that quality is the very score "
        "that ranked the ads, and that bids include any adjustments. If some ads go first whatever "
        "they bid, give them a score_bonus. If the score has more signals or a bar, give score "
        "and eligibility under [auction]."
    ),
    Cause.SLOTS_NEVER_FILLED: "No page of the log is that long, so lower slots under [auction].",
    Cause.NO_WINNER: (
        "{percent:.2g}% of auctions had no winner, many with a bid that could have won, so "
        f"something outside the log took their slot. To keep them empty, {_SLOTS}."
    ),
    Cause.SHORT_PAGES: (
        "Only {percent:.2g}% of pages filled every slot, though more had the bids to, so requests "
        f"seem to differ in their slots. To replay each with its own, {_SLOTS}."
    ),
    Cause.PRICE_UNITS: (
        "Logged prices are about {figure:.3g} times the replayed ones. Check "
        "that bids and prices are in one unit, with units under [input]."
    ),
    Cause.LAST_AD_PAYS_MORE: (
        "It is the last ad on the page that pays more than the rule says, so the losing "
        "candidates who set its price are probably missing from the log. Log them too."
    ),
    Cause.PRICES_OVER_BIDS: (
        "Logged prices exceed the bids, so the bids that ran may not be those that were logged."
    ),
    Cause.PRICES_HIGHER: (
        "Logged prices are higher than the rule's. The cause may be an increment, a floor "
        "that varies or a soft floor, or losing candidates missing from the log."
    ),
    Cause.PRICES_DIFFER: (
        "Positions match and prices do not. The cause may be another pricing, such as VCG, or "
        "discounts after the auction."
    ),
}


def cause_in_words(diagnosis: Diagnosis, unconstrained: PolicySpec, log: LogSummary) -> str:
    return _CAUSES[diagnosis.cause].format(
        rule=unconstrained.describe(),
        figure=diagnosis.figure,
        percent=min(100 * (diagnosis.figure or 0), 99),
        position=log.source.reading.get("position", "position"),
    )


def poor_fidelity(
    found: Comparison, cause: str, unused: Collection[str], auction_ids: Collection[str]
) -> Notice:
    """Build the poor-fidelity warning. `unused` names ignored columns that may explain it."""
    misses = ", and ".join(_misses(found)) or "gives the bids next to no say"
    if unused:
        cause += f" Unused columns that may explain it: {', '.join(map(repr, unused))}."
    if auction_ids:
        cause += f" Auctions to look at: {', '.join(auction_ids)}."
    figures = {
        "position_match": found.ads.position_match,
        "price_match": found.ads.price_match,
        "impression_ratio": found.impressions.ratio,
    }
    known = {name: figure for name, figure in figures.items() if figure is not None}
    return poor_fidelity_notice(misses, cause, **known)


def _misses(found: Comparison) -> Iterator[str]:
    shares = {"positions": found.ads.position_match, "prices": found.ads.price_match}
    if is_poor(*shares.values()):
        poor = [f"{share(part)} of {name}" for name, part in shares.items() if is_poor(part)]
        yield f"reproduces only {' and '.join(poor)}"
    elif found.prices.matters() and (ratio := found.prices.ratio):
        yield f"charges {ratio:.2f} times the logged prices in all"
    if found.impressions.matters():
        replayed, logged = found.impressions.replayed, found.impressions.logged
        yield f"shows {replayed:,.0f} ads where the log showed {logged:,.0f}"
    elif found.pages_differ:
        yield f"shows as many ads as the log on only {share(found.pages.share)} of pages"
    if is_poor(found.scores.share):
        yield f"gives the order of the logged score in only {share(found.scores.share)} of auctions"
    if found.earns_next_to_nothing:
        yield f"earns only {found.paid / found.offered:.1%} of what its winners bid"
