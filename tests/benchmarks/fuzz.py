"""Fuzz the readers: python -m tests.benchmarks.fuzz SECONDS [SEED].

A spoilt file must give rows or an `InputError`, and a well-written one must give its cells back.
Each kind of failure is printed once, and its file is kept in out/fuzz.
"""

import csv
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import polars as pl

from pipeline.commands.init.write import write_starter
from pipeline.errors import InputError
from tests.pipeline.forms import NESTED, TYPED, json_lines
from tests.pipeline.studies import ingested, save, stored_rows
from tests.pipeline.writers import BINARY_WRITERS, COMPRESSIONS, TEXT_WRITERS, by_python

LOG = TYPED.with_columns(status=pl.lit("ok"), shown=pl.col("position") > 0, currency=pl.lit("USD"))
TOKENS = [*"\"',;|\t\n\r\\ .-+:0{}[]%\0\x01é", "\\N", '""', "1e999", ".0", "NaN", "null", "9" * 30]
WORDS = [
    *("bid", "status", "timestamp", "clicked", "'ok'", "''", "'2026-01-02'", "1", "1e9", "true"),
    *("=", "<", "<>", "+", "/", "||", "(", ")", ",", "AND", "NOT", "IN", "IS", "NULL", "LIKE"),
    *("BETWEEN", "CAST(", "AS DATE)", "AS INT)", "lower(", "COALESCE(", "INTERVAL", "[", "]", "."),
]
DIRECTIVES = [*("%Y", "%m", "%d", "%H", "%M", "%S", "%f", "%z", "%s", "%j", "%p", "%I"), *"-: TZ.%"]
WRITTEN = [
    {},
    {"delimiter": "\t"},
    {"delimiter": "|", "quoting": csv.QUOTE_ALL},
    {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_NONNUMERIC},
]


def spoilt(content, draw):
    content = bytearray(content)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(content) + 1)
        new = draw.choice(
            [draw.choice(TOKENS).encode(), draw.randbytes(1), b"", content[:at][-40:]]
        )
        content[at : at + draw.choice([0, 1, 1, 8])] = new
    return bytes(content)


def trial(draw, seeds):
    """Return a file's name, its content, a config, and the keywords that it must give."""
    kind = draw.choice(["bytes"] * 5 + ["where", "time", "cells"])
    if kind == "bytes":
        suffix = draw.choice([""] * 20 + list(COMPRESSIONS))
        return f"log{suffix}", spoilt(COMPRESSIONS[suffix](draw.choice(seeds)), draw), "", None
    if kind == "cells":
        cells = [
            f"a{''.join(draw.choices(TOKENS[:6] + TOKENS[8:11], k=draw.randrange(4)))}z"
            for _ in range(5)
        ]
        log = pl.DataFrame({"auction_id": range(5), "keyword": cells, "ad_id": "a", "bid": 1})
        options = draw.choice(WRITTEN)
        # With no escaped quote, nothing shows that its backslashes are escapes.
        is_open = "escapechar" in options and '"' not in "".join(cells)
        return "log", by_python(log, **options), "", None if is_open else cells
    key, parts = ("where", WORDS) if kind == "where" else ("time_format", DIRECTIVES)
    text = (" " * (kind == "where")).join(draw.choices(parts, k=draw.randint(1, 6)))
    return "log", draw.choice(seeds), f'[input]\n{key} = "{text}"', None


def main(seconds, seed=0):
    draw, failures, trials, refused = random.Random(seed), Counter(), 0, 0
    seeds = [write(LOG) for write in (TEXT_WRITERS | BINARY_WRITERS).values()]
    seeds += [json_lines(NESTED).encode(), LOG.write_csv(include_header=False).encode()]
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        name, content, config, cells = trial(draw, seeds)
        trials += 1
        with tempfile.TemporaryDirectory() as folder:
            path = save(content, Path(folder, name))
            try:
                if not (config or cells) and draw.random() < 0.2:
                    write_starter([str(path)], [], Path(folder, "config.toml"), None, None)
                rows = stored_rows(ingested(Path(folder), path, config))
                assert cells in (None, rows["keyword"].to_list()), (
                    cells,
                    rows["keyword"].to_list(),
                )
            except KeyboardInterrupt:
                raise
            except BaseException as error:  # A Rust panic is no `Exception`.
                is_refusal = isinstance(error, InputError) or "validation error" in str(error)
                if is_refusal and not cells:
                    refused += 1
                    continue
                frames = [
                    f
                    for f in traceback.extract_tb(error.__traceback__)
                    if ".venv" not in f.filename
                ]
                place = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}"
                key = f"{type(error).__name__} at {place}"
                failures[key] += 1
                if failures[key] == 1:
                    kept = save(content, Path("out/fuzz", f"{seed}-{trials}-{name}"))
                    print(key, repr(config), kept, str(error)[:200], flush=True)
    print(f"{trials:,} trials, of which {refused:,} were refused. Failures: {dict(failures)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
