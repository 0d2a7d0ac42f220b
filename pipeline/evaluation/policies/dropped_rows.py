"""Tell whether a lower floor or bar would admit rows that the log dropped, segment by segment."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.fitted_market import PlacementBatch
from pipeline.fits.log.columns import TypedColumn
from pipeline.fits.rule.inputs import logged_table
from pipeline.passes.batch import Batch
from pipeline.sql.expression import literals_in, names_in
from replay.arrays import NOISE, Bools

NEGLIGIBLE = 0.01
_STRAY = 0.002  # So small a share of rows under a floor or bar are errors in the log.
_SURELY_SOME = 3.0
_NEAR = 1.5  # Where no bid is within this factor of the floor, the floor cut none off.
_MOST_FLOORS = 50  # With more, floors are set by row and mark no segments.


def lower_floor(
    rule: PolicySpec, logged: PolicySpec, parts: Sequence[PlacementBatch]
) -> str | None:
    """Say so if the rule lowers the floor in a segment that has no bids under today's."""
    if rule.keep_floors and logged.reserve_price is None:
        return None
    if _lacks_rows(pl.concat(_of_floors(rule, logged, part) for part in parts)):
        return "It lowers the reserve in a segment where the log holds no bids under that reserve."
    return None


def lower_bar(rule: PolicySpec, logged: PolicySpec, parts: Sequence[PlacementBatch]) -> str | None:
    """Say so if the rule loosens eligibility in a segment that has no rows which fail today's."""
    inputs = parts[0].market.inputs
    for name in sorted(names_in(logged.eligibility or "true") & inputs.columns.keys()):
        rows = (_of_bar(rule, logged, part, inputs.columns[name]) for part in parts)
        if _lacks_rows(pl.concat(rows), any_is_lowered=True):
            return (
                f"It admits ads that today's eligibility keeps out for their {name}, where the log "
                "holds none of those."
            )
    return None


def _of_floors(rule: PolicySpec, logged: PolicySpec, part: PlacementBatch) -> pl.DataFrame:
    before, after = (part.policy(r).terms(part.with_columns(r)) for r in (logged, rule))
    lowered = after.reserve < before.reserve * (1 - NOISE)
    rows = _rows(rule, part, lowered, (before.bid > 0) & ~before.meets_reserve)
    return rows.with_columns(is_near=(before.bid > 0) & (before.bid < _NEAR * before.reserve))


def _of_bar(
    rule: PolicySpec, logged: PolicySpec, part: PlacementBatch, column: TypedColumn
) -> pl.DataFrame:
    """Try both rules on rows with other values of a column, as the log may have none that fail."""
    probes = Batch(part.batch.rows.with_columns(_other_values(column, part.batch, logged)))

    def eligible(spec: PolicySpec, batch: Batch) -> Bools:
        compiled = part.market.compiled(spec, part.kind)
        if (name := compiled.policy.eligible) is None:
            return np.ones(len(batch.rows), np.bool_)
        return np.asarray(
            part.market.inputs.with_columns(part.auctions, compiled, batch).column(name) > 0
        )

    would_pass = eligible(logged, probes)
    lowered, under = (
        eligible(rule, probes) & ~would_pass,
        would_pass & ~eligible(logged, part.batch),
    )
    return _rows(rule, part, lowered, under).with_columns(is_near=True)


def _other_values(column: TypedColumn, batch: Batch, logged: PolicySpec) -> pl.Series:
    """Values from within and beyond those that the log has, in their stored form."""
    cells, rng = column.of(batch), np.random.default_rng(0)
    if cells.dtype == pl.Boolean:
        others = ~cells.fill_null(False)
    elif cells.dtype == pl.String:
        texts = ["", *literals_in(logged.eligibility or "true")]
        others = pl.Series(texts).gather(rng.integers(len(texts), size=len(cells)))
    else:
        numbers = cells.to_physical().cast(pl.Float64).to_numpy()
        known = numbers[np.isfinite(numbers)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        # Most lie near the log's own ends, where a small change of the bar shows.
        reach = max(high - low, abs(low), 1e-9) * 10 ** rng.uniform(-3, 0.5, len(cells))
        beyond = np.where(rng.random(len(cells)) < 0.5, low - reach, high + reach)
        drawn = np.where(rng.random(len(cells)) < 0.5, beyond, rng.uniform(low, high, len(cells)))
        whole = pl.Series(drawn).round().cast(pl.Int64, strict=False)
        others = (pl.Series(drawn) if cells.dtype.is_float() else whole).cast(cells.dtype)
    return others.cast(batch.rows[column.stored].dtype).alias(column.stored)


def _rows(rule: PolicySpec, part: PlacementBatch, lowered: Bools, under: Bools) -> pl.DataFrame:
    segments = pl.DataFrame(dict(_segments(rule, part))).to_struct("segment")
    return pl.DataFrame(
        {"segment": segments, "ad": part.batch.ad, "lowered": lowered, "under": under}
    )


def _segments(rule: PolicySpec, part: PlacementBatch) -> Iterator[tuple[str, np.ndarray]]:
    """The rows of each table that the rule has, and the logged floors, tell segments apart."""
    floor, tables = part.auctions.floor, part.market.inputs.tables
    yield "floor", floor * (pl.Series(floor).n_unique() <= _MOST_FLOORS)
    own = (logged_table(part.placement), rule.by_segment, rule.by_keyword)
    for name in filter(own.__contains__, tables):
        yield f"of {name}", tables[name].segments(part.batch)


def _lacks_rows(rows: pl.DataFrame, *, any_is_lowered: bool = False) -> bool:
    """Whether the level is lowered in segments whose lack of rows under it is not mere chance."""
    if not rows["lowered"].any():
        return False
    lowered = pl.len() * pl.any("lowered") if any_is_lowered else pl.sum("lowered")
    segments = rows.group_by("segment").agg(
        lowered=lowered,
        is_cut=pl.mean("under") <= _STRAY,
        is_near=pl.any("is_near"),
        ads=pl.n_unique("ad"),
        ads_under=pl.col("ad").filter("under").n_unique(),
    )
    whole = segments.filter(~pl.col("is_cut")).select(pl.sum("ads_under", "ads"))
    lacking = segments.filter("is_cut", "is_near")
    if whole["ads"].item():
        expected = pl.col("ads") * (whole["ads_under"].item() / whole["ads"].item())
        lacking = lacking.filter(expected > _SURELY_SOME + np.log(len(segments)))
    return bool(lacking["lowered"].sum() > NEGLIGIBLE * len(rows))
