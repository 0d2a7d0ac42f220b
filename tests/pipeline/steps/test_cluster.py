"""A real Dask scheduler and two workers, on 127.0.0.1."""

import os
import signal
import socket
import threading
import time
from dataclasses import replace

import polars as pl
import pytest
import tomlkit
from distributed import Client, LocalCluster

from estimators.shards import on_threads
from pipeline.api import fit, load
from pipeline.commands.run import run_steps
from pipeline.config import Settings, load_settings
from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.sources.find import find_sources
from pipeline.logs.sources.workers import read_on_workers
from pipeline.passes.cluster import mapper_for
from pipeline.store.store import Store
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.forms import TYPED
from tests.pipeline.market.shops import ALL, assert_same, market_of, shop
from tests.pipeline.marketplaces.markets import everything, toml
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.plain_formula import FLOORS, Shop, floors_table
from tests.pipeline.studies import assert_same_numbers, save, simulate
from tests.pipeline.tables import KINDS
from tests.pipeline.writers import BINARY_WRITERS, TEXT_WRITERS

pytestmark = pytest.mark.slow

CONFIG = """
[input]
logs = "log.parquet"
[study]
budgets = "budgets.csv"
[[policies]]
exponent = 0.75
"""


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
    ) as started:
        yield started


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    log, ads = simulate(auctions=2000, days=4)
    save(log, folder / "log.parquet")
    save(f"advertiser_id,budget\n{ads['advertiser_id'][0]},1", folder / "budgets.csv")
    return run_steps(load_settings(save(CONFIG, folder / "config.toml")), folder / "store")


def on(cluster, local, folder):
    return run_steps(
        local.settings.changed("cluster", scheduler=cluster.scheduler_address), folder / "store"
    )


def tasks_run(cluster):
    return list(
        Client(cluster, set_as_default=False)
        .run(lambda dask_worker: dask_worker.state.executed_count)
        .values()
    )


def test_a_cluster_gives_the_local_result(cluster, local, tmp_path):
    assert_same_numbers(local, on(cluster, local, tmp_path))
    assert min(tasks_run(cluster)) > 50


def test_and_does_with_placements_campaigns_units_and_conversions(cluster, tmp_path):
    save(everything(1500, days=2, keywords=200).log(), tmp_path / "log.parquet")
    policy = {"reserve_price": 1.1, "placements": ["app"]}
    config = toml([policy], '[input]\nlogs = "log.parquet"', ["fixed", "adaptive"])
    local = run_steps(load_settings(save(config, tmp_path / "config.toml")), tmp_path / "local")
    assert set(local.impact.placements["placement"]) == {"web", "app"}
    assert_same_numbers(local, on(cluster, local, tmp_path))


def test_and_does_with_a_campaigns_table_and_a_strategy_of_ones_own(cluster, tmp_path):
    market = Autobidders("mixed", auctions=1500, days=2, campaign_count=20, keywords=10)
    table = market.campaigns()[3:].with_columns(pl.col("strategy").replace("manual", "mine"))
    save(market.log(), tmp_path / "log.parquet")
    save(table, tmp_path / "campaigns.csv")
    save("mine = lambda its: its.largest(its.value / 2 - its.cost)", tmp_path / "own.py")
    config = CONFIG.replace('budgets = "budgets.csv"', 'campaigns = "campaigns.csv"')
    config += '[strategies]\nmine = "own.py:mine"\n'
    local = run_steps(load_settings(save(config, tmp_path / "config.toml")), tmp_path / "local")
    assert local.strategies.spend_by_strategy["mine"] > 0
    assert local.strategies.has_unknown
    assert_same_numbers(local, on(cluster, local, tmp_path))


def test_and_does_with_a_formula_and_settings_by_segment(cluster, tmp_path):
    shop = Shop(auctions=1500, keywords=12, users="cascade")
    save(shop.log(), tmp_path / "log.parquet")
    save(floors_table(FLOORS + 0.2).with_columns(slots=2, b=1.0)[:2], tmp_path / "floors.csv")
    policies = [{"parameters": {"b": [0, 0.25, 1, 2]}}, {"by_segment": "floors.csv"}]
    config = shop.config(input={"logs": "log.parquet"}, policies=policies)
    path = save(tomlkit.dumps(config), tmp_path / "config.toml")
    local = run_steps(load_settings(path), tmp_path / "local")
    assert local.frontier.table["revenue"].n_unique() == 18
    assert_same_numbers(local, on(cluster, local, tmp_path))


def read_with(mapper, address, folder):
    settings = Settings().changed("input", logs=[str(address)])
    days = ingest(settings, Store(folder), mapper=mapper, shard_rows=300)
    return [(day.day, day.digest, day.source.logs[0].notes) for day in days]


@pytest.mark.parametrize("kind", ["parquet", "csv", "delta", "iceberg", "sqlite"])
def test_workers_read_files_and_lake_tables_into_the_same_bytes(
    cluster, new_table, tmp_path, monkeypatch, kind
):
    log = simulate(auctions=600)[0].sort("timestamp")
    if kind in KINDS:
        table = new_table(kind, log[:1500])
        table.append(log[1500:])
        address = (
            table.table.metadata_location.removeprefix("file://")
            if kind == "iceberg"
            else table.address
        )
    else:
        address = save(log, tmp_path / f"log.{kind}")
    local = read_with(on_threads, address, tmp_path / "local")
    here, batches = [], Reader.batches
    monkeypatch.setattr(Reader, "batches", lambda self: here.append(self) or batches(self))
    with mapper_for(cluster.scheduler_address, tmp_path) as mapper:
        found = read_with(mapper, address, tmp_path / "spread")
    assert found == local
    assert bool(here) == (kind == "sqlite")


def test_workers_read_every_format(cluster, tmp_path, monkeypatch):
    for number, write in enumerate((TEXT_WRITERS | BINARY_WRITERS).values()):
        rows = simulate(auctions=3)[0].select(TYPED.columns).cast(TYPED.schema)
        rows = rows.with_columns(pl.col("auction_id") + f"-{number}")
        save(write(rows), tmp_path / "logs" / f"{number}.dat")
    local = read_with(on_threads, tmp_path / "logs" / "*.dat", tmp_path / "local")
    monkeypatch.delattr(Reader, "batches")
    with mapper_for(cluster.scheduler_address, tmp_path) as mapper:
        assert read_with(mapper, tmp_path / "logs" / "*.dat", tmp_path / "spread") == local


def test_what_a_worker_cannot_read_is_read_here(cluster, new_table, tmp_path):
    """The workers have no entry for the table's catalog, and then find another file."""
    address = new_table("iceberg", log := simulate(auctions=100)[0]).address
    [source] = find_sources([str(save(log, tmp_path / "log.csv"))], None, None)
    with mapper_for(cluster.scheduler_address, tmp_path) as mapper:
        assert read_with(mapper, address, tmp_path / "a") == read_with(
            on_threads, address, tmp_path / "b"
        )
        sources = [source, replace(source, size=1), replace(source, path="/absent")]
        readers = read_on_workers(mapper, lambda _: os.getpid(), sources, lambda its: [its])
        assert [pid == os.getpid() for pid in readers] == [False, True, True]
        with pytest.raises(InputError, match=r"bad.csv, row 2: .*negative"):
            read_with(mapper, save("auction_id,ad_id,bid\n1,a,-1", tmp_path / "bad.csv"), tmp_path)


@pytest.mark.parametrize("is_up", [True, False])
def test_a_night_is_read_on_the_cluster_and_is_kept_without_it(
    cluster, tmp_path, monkeypatch, is_up
):
    monkeypatch.setattr("pipeline.passes.cluster._CONNECT_SECONDS", 5 if is_up else 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = cluster.scheduler_address if is_up else f"127.0.0.1:{deaf.getsockname()[1]}"
        feed, before = Feed(tmp_path, f"[cluster]\nscheduler = '{address}'"), tasks_run(cluster)
        feed.put("logs/1.csv", auctions(range(50), "2026-03-01"))
        assert feed.refresh("2026-03-01").outcome == "pass"
    assert feed.sizes() == {"2026-03-01": (50, 0)}
    assert (sum(tasks_run(cluster)) - sum(before) >= 4) == is_up


def test_a_study_is_the_same_if_a_worker_is_killed_midway(cluster, local, tmp_path):
    victim, scheduler = cluster.workers[0].process.process, cluster.scheduler
    start, killed = scheduler.n_tasks, threading.Event()

    def kill_when_busy():
        while scheduler.n_tasks < start + 40 or not any(
            w.processing for w in list(scheduler.workers.values()) if w.name == 0
        ):
            time.sleep(0.001)
        os.kill(victim.pid, signal.SIGKILL)
        killed.set()

    threading.Thread(target=kill_when_busy, daemon=True).start()
    found = on(cluster, local, tmp_path)
    assert killed.is_set()
    assert_same_numbers(local, found)


def test_an_unreachable_scheduler_is_a_clear_error(cli, local, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = cli(
            "run", *local.settings.input.logs, "--scheduler", address, "--out", tmp_path / "out"
        )
    assert done.status == 2
    assert f"Cannot reach a Dask scheduler at {address}" in done.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("lose", "cause"),
    [(lambda its: its.scale(0), "has had no worker"), (LocalCluster.close, "has gone")],
)
def test_losing_the_cluster_midway_is_a_clear_error(tmp_path, monkeypatch, lose, cause):
    monkeypatch.setattr("pipeline.passes.cluster._WORKER_SECONDS", 1)
    keys = {"dashboard_address": None, "worker_dashboard_address": None, "host": "127.0.0.1"}
    keys["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **keys) as own,
        mapper_for(own.scheduler_address, tmp_path) as mapper,
    ):
        results = mapper(time.sleep, [0.1] * 100)
        next(results)
        lose(own)
        with pytest.raises(InputError, match=cause):
            list(results)


def test_a_task_s_own_error_is_not_blamed_on_the_cluster(cluster, tmp_path):
    def time_out(_):
        raise TimeoutError("of the task")

    with (
        mapper_for(cluster.scheduler_address, tmp_path) as mapper,
        pytest.raises(TimeoutError, match="of the task"),
    ):
        list(mapper(time_out, [1]))


def test_a_large_function_reaches_the_workers_and_leaves_no_file(cluster, tmp_path):
    table = bytes(range(256)) * 10_000
    with mapper_for(cluster.scheduler_address, tmp_path) as mapper:
        assert list(mapper(lambda index: table[index], [3, 300, 7])) == [3, 44, 7]
    assert list(tmp_path.iterdir()) == []


def test_a_market_answers_alike_on_a_cluster(cluster, tmp_path):
    (log, config), address = shop("autobidders"), cluster.scheduler_address
    question = {"policies": [{"exponent": 0.5}, {"without": "category = 'toys'"}], "bidders": ALL}
    local = market_of("autobidders").what_if(**question)
    fitted = fit(log, config=config | {"cluster": {"scheduler": address}}, out=tmp_path)
    for market in (fitted, load(tmp_path, scheduler=address)):
        before, answer = sum(tasks_run(cluster)), market.what_if(**question)
        assert_same(answer.frontier, local.frontier)
        assert_same(answer.by("category"), local.by("category"))
        assert_same(answer.rows().collect(), local.rows().collect())
        assert market.landscape(campaign_id=log["campaign_id"][0])["spend"].max() > 0
        assert sum(tasks_run(cluster)) > before + 20
