"""Catch files or days that write the same things differently: money, positions or ids.

Each part of the log is judged on a sample of its rows, against the parts that are most usual.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.schema import MONEY
from pipeline.warnings.notice import Notice

_CENTS = 30  # Amounts this many times apart may be in different units.
_MICROS = 3000  # Amounts this many times apart are taken to be in different units.
_ENOUGH = 20
_SHARED_ADS = 3
_PART = "part"
_ALLOW = "If the difference is real, set allow_drift = true under [input]."
_SAME_ID = (
    pl.col("id")
    .str.to_lowercase()
    .str.replace(r"\.0+$", "")
    .str.replace_all(r"[\W_]", "")
    .str.strip_chars_start("0")
)
_SAME_NAME = pl.col("id").str.to_lowercase().str.replace_all(r"[\s+]+|%20", " ")


@dataclass(frozen=True)
class Drift:
    text: str
    is_certain: bool = True


def require_no_drift(sample: pl.DataFrame, given: Input) -> list[Notice]:
    """Raise for what is surely drift, and return warnings of the rest.

    The sample has whole auctions, and each row has the name of its `part`.
    """
    if sample[_PART].n_unique() < 2:
        return []
    sample = _with_kind(sample)
    found = [*_units(sample), *_positions(sample), *_spellings(sample)]
    if not given.allow_drift and (drift := next((d for d in found if d.is_certain), None)):
        raise InputError(f"{drift.text} {_ALLOW}")
    return [Notice("drift", drift.text) for drift in found]


def mixed_units(sample: pl.DataFrame) -> list[Notice]:
    """Warn of a gap in bid sizes that suggests a change of unit within one file or day.

    It only warns, as a few bids may really be huge.
    """
    bids = _with_kind(sample).select(_PART, "kind", "bid").filter(pl.col("bid") > 0)
    steps = bids.sort("kind", "bid", _PART).with_columns(below=pl.col("bid").shift().over("kind"))
    gaps = steps.filter(pl.col("bid") > 1000 * pl.col("below"), pl.col("bid") > 1000)
    return [
        Notice(
            "drift",
            f"Some bids of {part} are {_amount(bid)} or more, and no other is over "
            f"{_amount(below)}. Check that they are in one unit and one currency.",
            bid=bid,
            next_highest=below,
        )
        for part, _, bid, below in gaps.head(1).rows()
    ]


def _with_kind(sample: pl.DataFrame) -> pl.DataFrame:
    """Add `kind`, the placement and bid unit, as only rows of one kind are compared."""
    kinds = [name for name in ("placement", "bid_unit") if name in sample]
    return sample.with_columns(kind=pl.concat_str(pl.lit(""), *kinds, ignore_nulls=True))


def _units(sample: pl.DataFrame) -> Iterator[Drift]:
    for name in (name for name in (*MONEY, "quality") if name in sample):
        ad = [column for column in ("keyword", "ad_id") if column in sample]
        rows = sample.select(_PART, "kind", *ad, amount=name).filter(pl.col("amount") > 0)
        amount = pl.col("amount")
        parts = rows.group_by("kind", _PART).agg(
            amount.median(), rows=pl.len(), is_whole=(amount == amount.round()).all()
        )
        for _, group in parts.sort("kind", "amount", _PART).group_by("kind", maintain_order=True):
            low, high = group.row(0, named=True), group.row(-1, named=True)
            if (ratio := high["amount"] / low["amount"]) < _CENTS:
                continue
            both = (
                rows.filter(part=each[_PART], kind=each["kind"]).group_by(ad).agg(amount.median())
                for each in (low, high)
            )
            shared = next(both).join(next(both), on=ad, nulls_equal=True)
            enough = min(low["rows"], high["rows"]) >= _ENOUGH
            is_certain = ratio > _MICROS or (enough and high["is_whole"] and not low["is_whole"])
            if len(shared) >= _SHARED_ADS:
                if shared.select((pl.col("amount_right") / amount).median()).item() < _CENTS:
                    continue
                is_certain |= enough
            if name not in ("bid", "price", "quality"):  # A floor may well be raised that much.
                is_certain = ratio > _MICROS
            if is_certain or enough:
                is_low = group["amount"] < (low["amount"] * high["amount"]) ** 0.5
                odd, usual = (high, low) if is_low.sum() >= (~is_low).sum() else (low, high)
                remedy = "Export them in one unit"
                remedy += ", or give some files their own units under [input.files]" * (
                    name != "quality"
                )
                yield Drift(
                    f"The {name} of {odd[_PART]} seems to be in another unit. It is usually "
                    f"{_amount(odd['amount'])} there, and {_amount(usual['amount'])} in "
                    f"{usual[_PART]}. {remedy}.",
                    is_certain,
                )
                return


def _positions(sample: pl.DataFrame) -> Iterator[Drift]:
    """Find a file or day that counts positions from another number than the others do.

    The signs are that its best ads have no slot, or that its top slot is always empty.
    """
    position, score = pl.col("position").fill_null(0), pl.lit(1.0)
    for name in {"bid", "quality"} & {*sample.columns}:
        score *= pl.col(name).fill_null(1.0)
    is_paid = pl.col("clicked") | (pl.col("price") > 0 if "price" in sample else False)
    pages = (
        sample.with_columns(score=score)
        .group_by("auction_hash")
        .agg(
            pl.col(_PART, "kind").first(),
            is_whole=pl.col(_PART).n_unique() == 1,
            has_ads=(position > 0).any(),
            deepest=position.max(),
            no_top=~(position == 1).any(),
            best_hidden=pl.col("score").filter(position <= 0).max()
            > pl.col("score").filter(position > 0).max().fill_null(0),
            hidden_paid=(is_paid & (position <= 0)).any(),
        )
    )
    has_ads, best_hidden = pl.col("has_ads"), pl.col("best_hidden").fill_null(False)
    parts = (
        pages.filter("is_whole", has_ads | pl.col("hidden_paid"))
        .group_by("kind", _PART)
        .agg(
            pl.max("deepest"),
            pages=pl.len(),
            no_top=(has_ads & pl.col("no_top")).mean(),
            best_hidden=best_hidden.mean(),
        )
    )
    parts = parts.filter(pl.col("pages") >= _ENOUGH // 2).sort("kind", _PART)
    signs = {"no_top": "No ad is in its top slot", "best_hidden": "Its best ads have no slot"}
    for sign, words in signs.items():
        pairs = parts.filter(pl.col(sign) > 0.9).join(
            parts.filter(pl.col(sign) < 0.3), on="kind", maintain_order="left_right"
        )
        if sign == "no_top":  # If its pages end no lower, its top ads are only missing.
            pairs = pairs.filter(pl.col("deepest") > pl.col("deepest_right"))
        if len(pairs):
            yield Drift(
                f"{pairs[_PART][0]} seems to count positions from another number than "
                f"{pairs[f'{_PART}_right'][0]} does. {words}. Export them alike, or give some "
                "files "
                "their own first_position under [input.files]."
            )
            return


def _spellings(sample: pl.DataFrame) -> Iterator[Drift]:
    """Find a part whose ids match the others' only without case, zeros and dashes."""
    forms = dict.fromkeys(("ad_id", "advertiser_id", "campaign_id"), _SAME_ID)
    for name, form in (forms | dict.fromkeys(("keyword", "placement"), _SAME_NAME)).items():
        if name not in sample:
            continue
        ids = sample.group_by(_PART, id=name).len().drop_nulls().with_columns(form=form)
        ids = ids.filter(pl.col("form") != "")
        if ids["id"].n_unique() == ids["form"].n_unique():
            continue
        # A part that has both spellings shows that they are two things.
        is_apart = (pl.len().over(_PART, "form") == 1).all().over("form")
        ids = ids.with_columns(
            is_apart=is_apart,
            uses=pl.len().over("id"),
            brevity=-pl.col("id").str.len_bytes().cast(pl.Int64),
        )
        usual = pl.col("id").sort_by("uses", "brevity", "id").last().over("form")
        ids = ids.with_columns(usual=usual, is_shared=pl.len().over("form") > 1)
        is_odd = pl.col("is_apart") & (pl.col("id") != pl.col("usual"))
        parts = (
            ids.sort("id")
            .group_by(_PART)
            .agg(
                pl.col("id", "usual").filter(is_odd).first(),
                odd=is_odd.sum(),
                shared=pl.col("is_shared").sum(),
                ids=pl.len(),
                rows=pl.col("len").sum(),
            )
        )
        odd = pl.col("odd")
        is_systematic = (
            (odd >= pl.col("shared") / 2)
            & (odd >= pl.col("ids") / 10)
            & ((odd >= _SHARED_ADS) | (odd == pl.col("ids")))
        )
        if len(
            parts := parts.filter(odd > 0, is_systematic, pl.col("rows") >= _ENOUGH).sort(_PART)
        ):
            part = parts.row(0, named=True)
            yield Drift(
                f"{part[_PART]} spells {name} in another way: it has {part['id'][:60]!r} where the "
                f"rest of the log has {part['usual'][:60]!r}. Export them alike."
            )
            return


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"
