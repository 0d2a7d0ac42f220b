"""Write guesses as a commented config."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from estimators.logged_rule.floors import floors_by_column
from pipeline.commands.init.columns import Guess
from pipeline.commands.init.meaning import input_lines, packed_queue_lines, pricing_line
from pipeline.commands.init.sample import Sample
from pipeline.config import Settings
from pipeline.config.addresses import split_local
from pipeline.config.bid_units import unit_in_name
from pipeline.config.input import PER_WHOLE, money_unit
from pipeline.errors import InputError
from pipeline.logs.assembly.positions import sign_of_counting_from_zero, signs_of_zero
from pipeline.logs.formats.header import plain
from pipeline.logs.parsing.cells import Parser
from pipeline.logs.parsing.log_file import LogFile
from pipeline.schema import AUCTION_LOG, COLUMNS, CONVERSIONS, MONEY, QUALIFIERS, SEVERAL

_MICROS = 10_000  # A typical bid of this many whole units is likelier to be in millionths.
_USUAL_HEADROOM = 5  # So a max_bid of 0.5 to 50 times the bid is in the bid's unit.
_CLOSING = """
[auction]
# The rule that produced the log. What is left out is inferred and reported.
{pricing}
# slots = 4
# exponent = 1.0
# reserve_price = 0.05
# For a formula of your own, in place of the exponent:
# score = "bid * quality * relevance ^ b"
# eligibility = "relevance >= bar"
# parameters = {{ b = "infer", bar = "infer" }}

[clicks]
# The click model. A file of clicks goes under [input], as clicks = ["..."].
# Needed only if the log has several slots and no clicks:
# position_effects = [1.0, 0.6, 0.4, 0.3]
"""


def draft(
    sample: Sample,
    guesses: Mapping[str, Guess],
    in_clicks: Mapping[str, Guess],
    settings: Settings,
    folder: Path,
) -> str:
    in_either = {**in_clicks, **guesses}
    lines = [
        *_comment(
            f"Guessed from the first {len(sample.cells):,} rows of {sample.file.name}. Check "
            "each line before you rely on a result."
        ),
        "",
        '[columns]  # ours = "theirs"',
        *["# The log has no header, so its columns are numbered from 1."]
        * (not sample.file.table.has_header),
        *_columns(sample, in_either),
        "",
        "[input]",
        *_sources(settings, folder),
        *([] if "bid" in guesses else packed_queue_lines(sample)),
        *_units(in_either),
        *_bid_unit(guesses),
        *_positions(guesses),
        *input_lines(sample, guesses),
        *_floors(sample, guesses),
        *_problems(sample, guesses, settings),
        '# time_zone = "Europe/Paris"  # Of times with no offset, and of days. Default: UTC.',
    ]
    return "\n".join(lines) + "\n" + _CLOSING.format(pricing=pricing_line(sample, guesses))


def _columns(sample: Sample, guesses: Mapping[str, Guess]) -> Iterator[str]:
    taken = {name for guess in guesses.values() for name in _parts(sample, guess)}
    unused = [name for name in sample.cells.columns if name not in taken]
    for ours, column in (COLUMNS | QUALIFIERS).items():
        if guess := guesses.get(ours):
            first, *others = map(_quoted, _parts(sample, guess))
            names = f"[{', '.join([first, *others])}]" if others else first
            yield f"{ours} = {names}  # " + _printable(
                f"{guess.basis}: {', '.join(guess.examples)}"
            )
        elif ours in AUCTION_LOG.required:
            yield f'# {ours} = "..."  # NEEDED, and not found: {column.meaning}'
        elif not column.must_be_named and any(
            plain(name) == plain(ours) and sample.examples(name) for name in unused
        ):
            unlike = {
                "placement": "the same within each auction",
                "position": "ranks",
                "price": "what winners paid",
            }
            wanted = unlike.get(ours, column.allowed)
            yield f'{ours} = ""  # CHECK: ignored, as its cells are not {wanted}'
        else:
            yield f'# {ours} = "..."  # not found: {column.meaning}'
    if unused:
        yield from _comment(f"Not used: {', '.join(unused[:100])}.")


def _parts(sample: Sample, guess: Guess) -> list[str]:
    return [guess.theirs] if guess.theirs in sample.cells else guess.theirs.split(SEVERAL)


def _sources(settings: Settings, folder: Path) -> Iterator[str]:
    def from_config(name: str) -> str:
        if (local := split_local(name)) is None or Path(local[0]).is_absolute():
            return name
        return os.path.relpath(Path(local[0]).resolve(), folder.resolve()) + local[1]

    given = settings.input
    for key, names in {"logs": given.logs, "clicks": given.clicks}.items():
        if names:
            yield f"{key} = [{', '.join(_quoted(from_config(name)) for name in names)}]"
    for key, setting in {"encoding": given.encoding, "sheet": given.sheet}.items():
        if setting:
            yield f"{key} = {_quoted(setting)}"


def _units(guesses: Mapping[str, Guess]) -> Iterator[str]:
    units = {}
    for name in (name for name in MONEY if name in guesses):
        amounts = guesses[name].cells.filter(guesses[name].cells > 0)
        is_large = (amounts >= _MICROS).sum() > len(amounts) / 2
        if named := re.search(r"micro|(?<!per)(?<!re)cent", guesses[name].theirs.lower()):
            units[name] = f"{named[0]}s"
        elif name == "max_bid" and "bid" in guesses:
            units |= _unit_of_ceiling(guesses, money_unit(units, "bid"))
        elif is_large and (amounts == amounts.floor()).all():
            units[name] = "micros"
    if "conversion_value" in guesses and money_unit(units, "conversion_value") != "whole":
        units.setdefault("conversion_value", "whole")
    if units:
        pairs = ", ".join(f'{name} = "{unit}"' for name, unit in units.items())
        yield f"units = {{ {pairs} }}  # CHECK: by their names or sizes"
    else:
        yield '# units = "cents"  # Or "micros". Default: amounts are taken as they are.'


def _unit_of_ceiling(guesses: Mapping[str, Guess], of_bid: str) -> dict[str, str]:
    """The unit that puts `max_bid` a little above the bid, unless that is the bid's own."""
    ratios = guesses["max_bid"].cells / guesses["bid"].cells
    ratios = ratios.filter(ratios.is_finite() & (ratios > 0))
    if not len(ratios):
        return {}
    per_whole = np.median(ratios.to_numpy()) * PER_WHOLE[of_bid] / _USUAL_HEADROOM
    unit = min(PER_WHOLE, key=lambda unit: abs(np.log(per_whole / PER_WHOLE[unit])))
    return {} if unit == of_bid else {"max_bid": unit}


def _bid_unit(guesses: Mapping[str, Guess]) -> Iterator[str]:
    name = guesses["bid"].theirs if "bid" in guesses else ""
    is_ad_manager = "auction_id" in guesses and plain(guesses["auction_id"].theirs) == "keypart"
    if unit := unit_in_name(name) or ("thousand" if name and is_ad_manager else None):
        yield (
            f'bid_unit = "{unit}"  # CHECK: by the name of the bid. Prices and '
            "reserves are then in this unit too"
        )
    else:
        yield '# bid_unit = "thousand"  # Or "impression" or "conversion". Default: "click".'


def _positions(guesses: Mapping[str, Guess]) -> Iterator[str]:
    if not guesses.keys() >= {"auction_id", "position"} or "shown" in guesses:
        return
    rows = pl.DataFrame({name: guess.cells for name, guess in guesses.items()})
    rows = rows.with_columns(
        auction="auction_id",
        clicked=pl.col("clicked").fill_null(False) if "clicked" in rows else False,
    )
    if sign := sign_of_counting_from_zero(signs_of_zero(rows)):
        yield f"first_position = 0  # CHECK: auctions have one ad at position 0, and {sign}"
    elif (rows["position"].fill_null(0) > 0).all():
        yield from _comment(
            "CHECK: every row has a position, so every ad counts as shown. If losers are ranked "
            'too, name the column that flags the winners: shown = "..." under [columns].'
        )


def _floors(sample: Sample, guesses: Mapping[str, Guess]) -> Iterator[str]:
    """Say which column decides the floors, and keep it for later questions."""
    if "reserve_price" not in guesses:
        return
    floors, taken = guesses["reserve_price"], {guess.theirs for guess in guesses.values()}
    others = [
        sample.text(name).alias(name) for name in sample.cells.columns if name != floors.theirs
    ]
    if (table := floors_by_column(floors.cells, pl.DataFrame(others))) is not None:
        name = table.columns[0]
        yield from _comment(
            f"The floor is constant within each {name}, so a policy's by_segment can be a table "
            f"of {name} and reserve_price."
        )
        yield from [f"keep = [{_quoted(name)}]"] * (name not in taken)


def _problems(sample: Sample, guesses: Mapping[str, Guess], settings: Settings) -> Iterator[str]:
    """Comments on whatever in the sample would stop a run."""
    file = LogFile(sample.file.table, AUCTION_LOG, {n: g.theirs for n, g in guesses.items()})
    try:
        rows = Parser(file, settings.input).parse(next(filter(len, file.batches())))
    except InputError as error:
        yield from _comment(f"NEEDED: {error}")
        return
    if len(bad := rows.drop_nulls("reason")):
        yield from _comment(
            f"CHECK: {len(bad):,} of {len(rows):,} rows are bad, such as row {bad['row'][0]}: "
            f"{bad['reason'][0]}"
        )
    if guesses.keys() >= {"auction_id", "ad_id"}:
        distinct = rows.drop("row", *CONVERSIONS, strict=False).unique()
        repeats = len(distinct) - distinct.n_unique(["auction_id", "ad_id"])
        if repeats > len(distinct) / 3:
            yield from _comment(
                f"NEEDED: {repeats:,} of {len(distinct):,} rows give an ad that their auction "
                "already has. If an id covers several auctions, list the columns that tell them "
                'apart, as in auction_id = ["request_id", "ad_unit"]. Drop such rows with '
                "repeated_bids only if you know that they revise one bid."
            )
        elif repeats:
            yield (
                f'# repeated_bids = "highest"  # Or "last". CHECK: {repeats:,} rows give an ad '
                "that their auction already has"
            )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    """Blank out control characters, as a line break would end a comment and start a setting."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> list[str]:
    lines = textwrap.wrap(_printable(text), 98, break_long_words=False, break_on_hyphens=False)
    return [f"# {line}" for line in lines]
