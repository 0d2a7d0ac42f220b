"""One random log, written by many real writers, gives the same rows and the same study."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.pipeline.forms import HEADER
from tests.pipeline.studies import (
    Url,
    assert_same_numbers,
    ingested,
    save,
    simulate,
    stored_rows,
    studied,
)
from tests.pipeline.tables import KINDS
from tests.pipeline.writers import BINARY_WRITERS, COMPRESSIONS, TEXT_WRITERS

WRITERS = TEXT_WRITERS | BINARY_WRITERS
PIECES = ['"', "'", ",", ";", "|", "\t", "\n", "\\", " ", "é", "靴", "55", "NULL", "#", "=", "%"]
QUICK = "[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 0.3"


def random_log(seed):
    """Its keywords and ads hold every character that a writer must take care of."""
    random, log = np.random.default_rng(seed), simulate(auctions=40, seed=seed)[0].select(HEADER)

    def renamed(name):
        names = log[name].unique().sort()
        odd = [
            f"{n}{''.join(random.choice(PIECES, random.integers(5)))}x" for n in range(len(names))
        ]
        return pl.col(name).replace_strict(names, [f'{odd[0]} 55", "a\\b"', *odd[1:]])

    log = log.with_columns(
        *map(renamed, ("keyword", "ad_id")),
        pl.col("timestamp").dt.truncate("1s"),
        pl.col("bid", "quality", "price").round(6),
        pl.col("position").cast(pl.Int64).replace(0, None),
        auction_id=pl.col("auction_id").rank("dense").cast(pl.Int64) + 10**12,
        advertiser_id=pl.when(pl.col("advertiser_id").rank("dense") % 3 > 0).then(
            pl.col("advertiser_id").rank("dense").cast(pl.Int64)
        ),
    )
    return log.sample(fraction=1, shuffle=True, seed=seed).select(
        random.permutation(HEADER).tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_every_writer_gives_the_same_rows(tmp_path, seed):
    log, random = random_log(seed), np.random.default_rng(seed)
    expected = stored_rows(ingested(tmp_path, log))
    assert sorted(expected["keyword", "ad_id", "bid"].rows()) == sorted(
        log["keyword", "ad_id", "bid"].rows()
    )
    for name, write in WRITERS.items():
        suffix = random.choice(list(COMPRESSIONS))
        path = save(COMPRESSIONS[suffix](write(log)), tmp_path / name / f"part-0{suffix}")
        assert_frame_equal(stored_rows(ingested(path.parent, path)), expected, check_exact=True)


@pytest.mark.slow
def test_a_log_that_is_dealt_out_among_them_all_gives_the_same_study(tmp_path, new_table):
    log = random_log(3)
    expected = studied(tmp_path / "whole", log, QUICK)
    for number, (name, write) in enumerate(WRITERS.items()):
        # Each has the row whose quotes and backslashes show the dialect. Its copies count once.
        telling = log.filter(pl.col("keyword").str.contains('55", "', literal=True)).head(1)
        save(
            write(pl.concat([telling, log.gather_every(len(WRITERS), number)])),
            tmp_path / f"logs/{name}.gz",
        )
    assert_same_numbers(studied(tmp_path, tmp_path / "logs", QUICK), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_every_table_gives_the_same_rows(tmp_path, new_table, kind):
    log = random_log(4)
    rows = stored_rows(ingested(tmp_path / "table", Url(new_table(kind, log).address)))
    assert_frame_equal(rows, stored_rows(ingested(tmp_path / "file", log)), check_exact=True)


def test_postgresqls_own_text_format_gives_the_same_rows(tmp_path, new_table):
    log = random_log(5)
    connection = new_table("postgres", log).connect()
    with connection, connection.cursor().copy("COPY auctions TO STDOUT") as copy:
        text = "\t".join(log.columns).encode() + b"\n" + b"".join(copy)
    assert_frame_equal(
        stored_rows(ingested(tmp_path / "text", text)), stored_rows(ingested(tmp_path, log))
    )
