"""What a sample shows the need for: ids of several columns, a filter, rates and counts."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import polars as pl

from pipeline.commands.init.columns import Guess
from pipeline.commands.init.sample import Sample
from pipeline.logs.parsing.names import resemblance
from pipeline.logs.parsing.text_cells import joined
from pipeline.logs.parsing.unused import Role, role_of, surveyed
from pipeline.logs.provenance.unused import Unused, filter_on
from pipeline.schema import SEVERAL

_MOSTLY = 0.9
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
            is_plain = not re.search(r"(?i)sold|selected", column.name)  # Those may be of anything.
            is_winner = is_flag and is_plain and column.role in (Role.WINNER, Role.IMPRESSIONS)
            ours = "shown" if is_winner else None
        if ours and ours not in guesses and (cells := sample.read(column.name, ours)) is not None:
            guesses[ours] = Guess(
                column.name, "by its name, so CHECK", cells, sample.examples(column.name)
            )
    return guesses


def unused(sample: Sample, guesses: Mapping[str, Guess]) -> list[Unused]:
    taken = {part for guess in guesses.values() for part in guess.theirs.split(SEVERAL)}
    names = [name for name in sample.cells.columns if name not in taken and role_of(name)]
    auctions = (
        guesses["auction_id"].cells
        if "auction_id" in guesses
        else pl.int_range(len(sample.cells), eager=True)
    )
    seen = {name: surveyed(None, sample.text(name), auctions) for name in names}
    return [Unused(name, Counter(its.cells), its.varies_in_auctions) for name, its in seen.items()]


def input_lines(sample: Sample, guesses: Mapping[str, Guess]) -> Iterator[str]:
    statuses = (column for column in unused(sample, guesses) if column.role == Role.STATUS)
    if conditions := [json.loads(text) for column in statuses if (text := filter_on(column))]:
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
    """The column that splits an id into auctions, if it is named as one or mends what clashes."""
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
        is_other = (role is not None and not is_unit) or resemblance("bid", name) is not None
        if (
            splits
            and not is_other
            and (mends or (is_unit and not has_one_page and name not in splitting))
        ):
            fits.append((not is_unit, name in splitting, groups, name))
    return min(fits)[-1] if fits else None
