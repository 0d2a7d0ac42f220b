"""Apply the columns that say how to read a row: whether it competed, and its currency."""

import polars as pl

from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.parsing import currency
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.text_cells import NULL_WORDS
from pipeline.logs.parsing.unused import IS_SHUT_OUT, Role, role_of
from pipeline.schema import MONEY, SHUT_OUT

APPLIED = ("eligible", "sample_rate", *currency.COLUMNS)
"""The qualifier columns that are dropped once they have been applied."""


def qualified(rows: pl.DataFrame, file: LogFile, given: Input) -> pl.DataFrame:
    if "sample_rate" in rows:
        rows = rows.with_columns(weight=1 / pl.col("sample_rate"))
    if any(name in rows for name in ("eligible", *SHUT_OUT)):
        rows = _eligible(rows, file)
    if given.exchange_rates and "currency" in rows:
        rows = currency.converted(rows, file, given)
    elif given.exchange_rates and any(name in rows for name in MONEY):
        file.table.note("it has no currency column, so exchange_rates did not convert its money.")
    _note_null_words(rows, file)
    return rows


def require_one_impression_each(file: LogFile, given: Input) -> None:
    """Refuse counts of clicks beside unused counts of impressions. Call it once all is read."""
    if "impressions" in file.columns:
        del file.counts["counted_clicks"]
    counted = (
        name
        for name in file.unused
        if role_of(name) == Role.IMPRESSIONS and name not in given.ignore
    )
    several = (name for name in counted if file.unused[name].cells.keys() - {"", "0", "1"})
    if file.counts["counted_clicks"] and (name := next(several, None)):
        raise InputError(
            f"{file.name}: {file.label('clicked')} counts clicks, and {name!r} counts impressions, "
            f'so a row seems to stand for several. Set impressions = "{name}" under [columns]. If '
            "each row is one impression, list that column under ignore in [input]."
        )


def _eligible(rows: pl.DataFrame, file: LogFile) -> pl.DataFrame:
    """Leave out the rows that did not compete, unless capped. One that was shown is bad."""
    was_shown, reason = pl.lit(False), pl.col("reason")
    if "shown" in rows:
        was_shown = pl.col("shown").fill_null(False)
    elif "position" in rows:
        was_shown = pl.col("position").fill_null(0) > 0
    is_out = {name: pl.col(name).eq_missing(True) for name in SHUT_OUT if name in rows}
    if "eligible" in rows:
        stays = pl.any_horizontal(was_shown, *is_out.values(), pl.col("eligible").fill_null(True))
        file.counts["ineligible_rows"] += rows.select((~stays).sum()).item()
        file.counts["dropped_capped_rows"] += rows.select((~stays & IS_SHUT_OUT).sum()).item()
        if rows["eligible"].count():
            file.counts["unsaid_eligibility"] += rows["eligible"].null_count()
        rows, is_out["eligible"] = rows.filter(stays), pl.col("eligible").eq_missing(False)
    for name, holds in is_out.items():
        why = (
            f"{file.label(name)} is {str(name != 'eligible').lower()}, yet the ad was shown. If "
            'its position is only a rank, name the column that flags the winners: shown = "..." '
            "under [columns]."
        )
        reason = reason.fill_null(pl.when(holds & was_shown).then(pl.lit(why)))
    return rows.with_columns(reason)


def _note_null_words(rows: pl.DataFrame, file: LogFile) -> None:
    """Note an advertiser or campaign id such as NULL, whose ads would all count as one owner's."""
    spellings = [spelt for word in NULL_WORDS for spelt in (word, word.upper(), word.title())]
    for name in ("advertiser_id", "campaign_id"):
        if name in rows and len(words := rows[name].filter(rows[name].is_in([*spellings, "NaN"]))):
            file.table.note(
                f"{words.min()!r} in {file.label(name)} was read as a name. If it means that there "
                "is none, list it under null_values in [input].",
                "null-word",
            )
