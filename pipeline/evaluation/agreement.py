"""Set predicted lifts beside those of a real change, and say which world of bidders fits."""

import polars as pl

from estimators.decision.observed import ObservedLift
from pipeline.config.responses import ADAPTIVE, FIXED
from pipeline.fits.worlds import REDRAWN
from pipeline.formatting import listed

_DECIDING = ("revenue", "clicks")
_SAME_BIDS = (
    " The arms of a plain split share each campaign's bids, so that is to be expected. Backtest a "
    "budget split or a change of date."
)


def side_by_side(
    observed: dict[str, ObservedLift], frontier: pl.DataFrame, worlds: pl.DataFrame
) -> pl.DataFrame:
    """Table each metric's observed lift beside the predicted ones, and mark which agree.

    In `frontier` and `worlds`, the treatment is policy number 1. Each world's prediction is tested
    with that world's own range.
    """
    predicted = frontier.filter(number=1).with_columns(
        source="bidders", world=pl.lit(None, pl.String)
    )
    if len(worlds) and len(by_world := worlds.filter(pl.col("world") != REDRAWN, number=1)):
        in_rounds = pl.col("bidders") == ADAPTIVE.name
        first = predicted.filter(in_rounds).update(by_world[0].drop("number", "policy"))
        others = by_world[1:].with_columns(source=pl.format("{} world", "world"))
        predicted = pl.concat([predicted.filter(~in_rounds), first, others], how="diagonal")
    parts = []
    for metric, seen in observed.items():
        lift, low, high, least, most = (
            pl.col(f"{metric}_lift{end}") for end in ("", "_low", "_high", "_min", "_max")
        )
        ends = {"lift_low": seen.lift - seen.margin, "lift_high": seen.lift + seen.margin}
        # A prediction with a range is tested at the end of it that faces what was observed.
        edge = pl.when(lift < seen.lift).then(most).otherwise(2 * lift - least)
        parts += [
            pl.DataFrame({"metric": metric, "source": "observed", "lift": seen.lift, **ends}),
            predicted.select(
                metric=pl.lit(metric),
                source="source",
                lift=lift,
                lift_low=low,
                lift_high=high,
                agrees=seen.agrees(lift, pl.coalesce(edge, high)),
                world="world",
                lift_min=least,
                lift_max=most,
            ),
        ]
    return pl.concat(parts, how="diagonal").fill_nan(None)


def which_world(table: pl.DataFrame, *, is_split: bool) -> str | None:
    """Say which worlds agree with the observed revenue and clicks, if adaptive bidders were run."""
    rows = table.filter(pl.col("metric").is_in(_DECIDING))
    if not rows["world"].count():
        return None
    name = pl.when(source=FIXED.name).then("source").otherwise("world").alias("name")
    tested = rows.select(name, "agrees").drop_nulls()
    fits = dict(tested.group_by("name", maintain_order=True).agg(pl.all("agrees")).rows())
    is_unmoved = fits.pop(FIXED.name, False)
    good = [world for world, agrees in fits.items() if agrees]
    if not fits:
        return "Cannot tell which world fits: there are too few auctions for intervals."
    if is_unmoved:
        text = "Cannot tell which world fits: the change is explained with the bids as logged."
        return text + _SAME_BIDS * is_split
    if not good:
        return (
            "No world fits the observed change. Bidders may be a mix, bids may not have settled, "
            "or something else changed."
        )
    bad = [world for world in fits if world not in good]
    others = f", and {listed(bad)} {'do' if bad[1:] else 'does'} not" if bad else ""
    if good[1:]:
        return f"Cannot tell which world it is: {listed(good)} fit the observed change{others}."
    return f"The {good[0]} world fits the observed change{others}."
