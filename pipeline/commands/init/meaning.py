"""Guess the settings that say what a log means: composite ids, filters, rates and counts."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import polars as pl

from pipeline.commands.init.columns import Guess, is_amount
from pipeline.commands.init.sample import Sample
from pipeline.logs.formats.header import plain
from pipeline.logs.parsing.text_cells import joined
from pipeline.logs.parsing.unused import Role, role_of, surveyed
from pipeline.logs.provenance.unused import Unused, filter_on
from pipeline.schema import SEVERAL
from pipeline.sql.engine import quoted

_MOSTLY = 0.9
_FEWEST_LOSERS = 30
_PACKED_ROWS = 200
# A column with more distinct numbers than this may be an amount, and not a page or an ad unit.
_MOST_NUMBERED_PARTS = 12
_MAY_SPLIT = ("placement", "keyword", "timestamp")


def with_meaning(sample: Sample, guesses: Mapping[str, Guess]) -> dict[str, Guess]:
    """Add to the guesses the rest of an auction's key, and any flag of winners or count."""
    guesses = dict(guesses)
    if "auction_id" not in guesses:
        return guesses
    if theirs := _rest_of_key(sample, guesses):
        first = guesses["auction_id"]
        guesses["auction_id"] = replace(
            first,
            theirs=f"{first.theirs}{SEVERAL}{theirs}",
            basis=f"CHECK: {first.theirs} alone seems to cover several auctions",
            cells=joined([first.cells, sample.text(theirs)], needs_all=True),
        )
    for column in unused(sample, guesses):
        is_flag = column.flags is not None and len(column.cells) > 1
        if column.role == Role.IMPRESSIONS and not is_flag:
            clicks = (
                sample.read(guesses["clicked"].theirs, "impressions")
                if "clicked" in guesses
                else None
            )
            ours = "impressions" if clicks is not None and (clicks > 1).any() else None
        else:
            # Such names may flag something other than the winning ads.
            is_plain = not re.search(r"(?i)sold|selected", column.name)
            is_winner = is_flag and is_plain and column.role in (Role.WINNER, Role.IMPRESSIONS)
            ours = "shown" if is_winner else _new_column(column, guesses)
        if ours and ours not in guesses and (cells := sample.read(column.name, ours)) is not None:
            guesses[ours] = Guess(
                column.name, "by its name, so CHECK", cells, sample.examples(column.name)
            )
    return guesses


def _new_column(column: Unused, guesses: Mapping[str, Guess]) -> str | None:
    """The opt-in column, such as `slots`, that an unused one seems to be by its name and cells."""
    role, varies = column.role, len(column.cells) > 1
    if role == Role.SLOTS and varies and not column.varies_in_auctions:
        return "slots"
    if role == Role.SAMPLE_RATE and "weight" not in guesses and not column.varies_in_auctions:
        return "sample_rate"
    if role == Role.SCORE and column.varies_in_auctions and "position" not in guesses:
        return "score"
    if role == Role.CAPPED and varies:
        return "throttled" if "throttl" in column.name.lower() else "capped"
    return None


def unused(sample: Sample, guesses: Mapping[str, Guess]) -> list[Unused]:
    taken = {part for guess in guesses.values() for part in guess.theirs.split(SEVERAL)}
    names = [name for name in sample.cells.columns if name not in taken and role_of(name)]
    auctions = (
        guesses["auction_id"].cells
        if "auction_id" in guesses
        else pl.int_range(len(sample.cells), eager=True)
    )
    seen = {name: surveyed(None, sample.text(name), auctions) for name in names}
    return [
        Unused(name, Counter(survey.cells), survey.varies_in_auctions)
        for name, survey in seen.items()
    ]


def input_lines(sample: Sample, guesses: Mapping[str, Guess]) -> Iterator[str]:
    statuses = (column for column in unused(sample, guesses) if column.role == Role.STATUS)
    filters = (filter_on(_without_losers(column, sample, guesses)) for column in statuses)
    if conditions := [json.loads(text) for text in filters if text]:
        where = json.dumps(" AND ".join(conditions))
        yield f"where = {where}  # CHECK: it leaves out rows that seem not to have competed"
    if "currency" in guesses:
        codes = guesses["currency"].cells.drop_nulls().str.to_uppercase().alias("code")
        first, *others = codes.value_counts().sort("count", "code", descending=[True, False])[
            "code"
        ]
        if others:
            rates = ", ".join(
                [f"{json.dumps(first)} = 1", *(f"{json.dumps(code)} = ..." for code in others[:20])]
            )
            yield f"# exchange_rates = {{ {rates} }}  # NEEDED: what one unit of each is worth"


def _without_losers(column: Unused, sample: Sample, guesses: Mapping[str, Guess]) -> Unused:
    """Blank the statuses that seem only to mark the losers, so that no filter drops those rows.

    A status marks losers if its rows never outscore the others of their auction, which a blocked
    bid sometimes would. It also does if dropping its rows leaves only winners.
    """
    if not guesses.keys() >= {"auction_id", "bid"}:
        return replace(column, cells=Counter())
    cells = {name: guess.cells for name, guess in guesses.items()}
    status = sample.text(column.name).fill_null("")
    won = cells["shown"] if "shown" in cells else cells.get("position", pl.lit(0)) > 0
    rows = pl.DataFrame({"auction": cells["auction_id"], "status": status}).with_columns(
        score=cells["bid"] * cells.get("quality", 1.0), won=won.fill_null(False)
    )
    counts = Counter[str]()
    for cell, count in column.cells.items():
        is_own = pl.col("status") == cell
        beats = pl.col("score") > pl.col("score").filter(~is_own).max().over("auction")
        others = rows.filter(~is_own)
        contests = rows.select(beats.filter(is_own)).to_series().drop_nulls()
        is_outbid = len(contests) >= _FEWEST_LOSERS and not contests.any()
        leaves_winners = others["won"].all() or others["auction"].is_unique().all()
        counts["" if is_outbid or leaves_winners else cell] += count
    return replace(column, cells=counts)


def packed_queue_lines(sample: Sample) -> Iterator[str]:
    """A `reshape` to start from, if one column packs each auction's candidates."""
    for name, between, within in product(sample.cells.columns, ";|", ",:"):
        items = sample.text(name).drop_nulls().head(_PACKED_ROWS).str.split(between)
        fields = items.explode().str.count_matches(within, literal=True) + 1
        if len(fields) > 2 * len(items) > 0 and (fields == fields[0]).all() and fields[0] > 1:
            others = ", ".join(
                quoted(other, '"') for other in sample.cells.columns if other != name
            )
            parts = ", ".join(f"ad[{n}] AS field_{n}" for n in range(1, fields[0] + 1))
            each = f"unnest(string_split({quoted(name, chr(34))}, '{between}'))"
            unpacked = f"string_split({each}, '{within}')"
            query = f"SELECT {others}, {parts} FROM (SELECT *, {unpacked} AS ad FROM log)"
            yield (
                f"# NEEDED: the column {json.dumps(name)} packs the candidates. Unpack it with "
                "this line, and name its fields under [columns]."
            )
            yield f"# reshape = {json.dumps(query)}"
            return


def pricing_line(sample: Sample, guesses: Mapping[str, Guess]) -> str:
    for column in unused(sample, guesses):
        if pricing := column.pricing:
            return f'pricing = "{pricing}"  # CHECK: by the column {json.dumps(column.name)}'
    if "price" in guesses:
        return '# pricing = "gsp"'
    return (
        '# pricing = "first_price"  # CHECK: with no prices, second price ("gsp") is assumed. '
        "Header bids are usually first price"
    )


def _rest_of_key(sample: Sample, guesses: Mapping[str, Guess]) -> str | None:
    """Find a column that must join `auction_id` to tell auctions apart, or return None.

    It is named like an ad unit, or it removes most repeats of an ad or a position within an id.
    """
    ids, ads = guesses["auction_id"].cells, guesses.get("ad_id")
    splitting = {guesses[ours].theirs for ours in _MAY_SPLIT if ours in guesses}
    taken = {guess.theirs for guess in guesses.values()} - splitting
    position = guesses["position"].cells if "position" in guesses else None

    def clashes(key: pl.DataFrame) -> int:
        parts = [key.with_columns(cell=ads.cells)] if ads else []
        if position is not None:
            parts.append(key.with_columns(cell=position).filter(pl.col("cell") > 0))
        return sum(len(part) - part.n_unique() for part in parts)

    is_distinct = sample.cells.select(
        pl.struct(pl.all().cast(pl.String, strict=False)).is_first_distinct()
    ).to_series()
    alone, fits = pl.DataFrame({"id": ids, "copy": (~is_distinct).cum_sum() * ~is_distinct}), []
    before = clashes(alone)
    for name in (name for name in sample.cells.columns if name not in taken):
        cells, role = sample.text(name), role_of(name)
        key = alone.with_columns(part=cells)
        groups = key.filter(copy=0).n_unique()
        # A column that leaves each row alone, as a bid's own id does, makes no auctions.
        splits = (
            ids.n_unique() < groups <= _MOSTLY * int(is_distinct.sum()) and not cells.has_nulls()
        )
        mends = before > len(ids) / 20 and clashes(key) <= (1 - _MOSTLY) * before
        is_unit = role == Role.AD_UNIT
        has_one_page = position is not None and (position > 0).any() and not before
        is_other = (role is not None and not is_unit) or is_amount(name)
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.count() and not (is_unit or name in splitting or plain(name).endswith("id")):
            is_few = (
                numbers == numbers.floor()
            ).all() and numbers.n_unique() <= _MOST_NUMBERED_PARTS
            is_other |= not (is_few and "bid" in guesses)
        if (
            splits
            and not is_other
            and (mends or (is_unit and not has_one_page and name not in splitting))
        ):
            fits.append((not is_unit, name in splitting, groups, name))
    return min(fits)[-1] if fits else None
