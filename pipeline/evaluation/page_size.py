"""What is assumed of a policy that changes how many ads a page shows."""

import polars as pl

from estimators.clicks.position import further_rates
from estimators.decision.lifts import Z
from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.fits import Fits
from pipeline.fits.rule.inputs import RuleInputs
from pipeline.formatting import listed, percent
from pipeline.warnings.notice import Notice

ADS_ALONE = (
    "Conversions and sales count ads alone. A change in the number of ads may move those from the "
    "rest of the page the other way."
)
_MATERIAL = 0.01


def changes_page_size() -> pl.Expr:
    """Whether each row of a frontier shows materially more or fewer ads than its baseline."""
    impressions = pl.col("impressions")
    return (impressions / impressions.first().over("bidders") - 1).abs().fill_nan(0) > _MATERIAL


def page_size_notices(
    fits: Fits, inputs: RuleInputs, rules: list[PolicySpec], frontier: pl.DataFrame
) -> tuple[list[Notice], list[Notice]]:
    """Return the assumptions that belong beside the headline, and the lesser warnings."""
    slots = [
        max(inputs.most_slots(rule.on(n), n) for rule in rules)
        for n in range(len(fits.log.placements))
    ]
    assumed = [notice for pair in enumerate(slots) for notice in _further_slots(fits, *pair)]
    if frontier.filter(changes_page_size()).is_empty():
        return assumed, []
    lesser = [Notice("ads-alone", ADS_ALONE)] * bool(fits.conversions.metrics)
    if not fits.clicks.fitted or max(slots) == 1:
        return assumed, lesser
    crowding, none = (
        fits.clicks.crowding,
        "An ad's clicks are taken not to depend on how many ads share its page",
    )
    if crowding is None:
        text = f"{none}. The log cannot tell, as that number hardly changes for any ad."
    else:
        low, high = (percent(crowding.gain + sign * Z * crowding.gain_se) for sign in (-1, 1))
        span = f"one ad fewer changes the others' clicks by {low} to {high}"
        text = f"{none}. The log shows no clear effect: {span}."
        if crowding.is_clear:
            text = (
                f"An ad's clicks depend on how many share its page: {span}. Lifts allow for that."
            )
    sets_slots = any(
        (own.slots, inputs.tables_of(own, n, "slots"))
        != (was.slots, inputs.tables_of(was, n, "slots"))
        for rule in rules
        for n, (own, was) in enumerate(zip(rule.each, rules[0].each, strict=True))
    )
    if sets_slots and not (crowding and crowding.is_clear):
        return [*assumed, Notice("crowding-assumed", text)], lesser
    return assumed, [Notice("crowding", text), *lesser]


def _further_slots(fits: Fits, number: int, slots: int) -> list[Notice]:
    """State what is assumed of the slots that policies add to a placement's logged page."""
    placement, clicks, logged = fits.log.placements[number], fits.clicks, fits.rule.each[number]
    shown, given = placement.deepest_position or logged.rule.slots, clicks.each[number].given
    if slots <= max(shown, logged.rule.slots):
        return []
    where = f" on {placement.label}" * fits.log.has_placements
    text = f"The log shows no ad past slot {shown}{where}."
    if not clicks.kind.has_position_effects:
        text += " Users are taken to read on past that slot as they do past the others."
    elif own := [f"{effect:.3g}" for effect in given[shown:slots]]:
        text += f" The further slots' position effects are as given: {listed(own)}."
    if clicks.kind.has_position_effects and slots > len(given):
        known = clicks.each[number].position_effects[:shown]
        least, usual, most = further_rates(given or known)
        text += (
            f" Each slot after that is taken to get {usual:.0%} of the "
            f"attention of the one above, and intervals span {least:.0%} to {most:.0%}."
        )
    return [Notice("further-slots", text, slots=slots)]
