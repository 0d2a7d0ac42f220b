"""The alerts sensor in real Dagster, posting to a server on this machine."""

import json
import threading
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dagster as dg
import pytest

from pipeline.nightly import alerts, webhook
from pipeline.nightly.alerts import Alerts, FailedRun
from pipeline.orchestration import workers
from pipeline.orchestration.alerts import alerts_sensor
from pipeline.orchestration.definitions import build_definitions
from pipeline.orchestration.project import Project
from pipeline.store.documents import write_document
from pipeline.store.store import UNDATED
from tests.pipeline.nightly.test_history import CHANGE
from tests.pipeline.nightly.test_rewrites import Export, days, hours
from tests.pipeline.studies import TWO_SLOTS, WORKED, contents, save

SECRET = "T0K3N-of-the-hook"


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.times.append(time.monotonic())
        if self.server.status is None:
            self.server.released.wait(10)
            return
        if self.server.status == 200 and self.headers["Content-Type"] == "application/json":
            self.server.texts.append(body["text"])
        self.send_response(self.server.status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hook(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.status, server.texts, server.released = 200, [], threading.Event()
        server.times, server.retry_after = [], "soon"
        server.url = f"http://127.0.0.1:{server.server_port}/{SECRET}"
        monkeypatch.setenv(webhook.URL_VARIABLE, server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


class Watch:
    """A study's folder and its sensor, whose cursor passes from tick to tick."""

    def __init__(self, folder, instance, hook, **addresses):
        self.config, self.out = save("", folder / "config.toml"), folder / "out"
        self.instance, self.hook, self.cursor = instance, hook, None
        project = Project(config=str(self.config), out=str(self.out), **addresses)
        self.tags = project.tags
        self.sensor = alerts_sensor(project, name="us_alerts", job_name="study", study="us")

    def tick(self):
        """The messages that arrive."""
        with dg.build_sensor_context(instance=self.instance, cursor=self.cursor) as context:
            tick = self.sensor.evaluate_tick(context)
        self.cursor, self.said = tick.cursor, tick.skip_message
        assert SECRET not in f"{self.cursor} {self.said}"
        texts, self.hook.texts = self.hook.texts, []
        return texts

    def run(self, error=None, job="study", day=None, ours=True):
        @dg.op
        def work():
            if error:
                raise error

        dg.GraphDefinition(job, node_defs=[work]).to_job(
            tags=self.tags if ours else {}
        ).execute_in_process(
            {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
            instance=self.instance,
            raise_on_error=False,
            tags={f"dagster/asset_partition_range_{end}": day for end in ("start", "end") if day},
        )

    def report(self, days_old, **keys):
        """Leave a history as a run would have, with only the fields that every history has."""
        day, reports = str(datetime.now(UTC).date() - timedelta(days_old)), self.out / "reports"
        unknown = dict.fromkeys(["launch_lift", "settled_lift", "fidelity"])
        night = {"date": day, "first_day": day, "auctions": 1, "advice": "A", "simulated": True}
        write_document(reports / "history.json", {"nights": [night | unknown | keys]})
        (reports / day).mkdir(exist_ok=True)
        (reports / "latest").unlink(missing_ok=True)
        (reports / "latest").symlink_to(day)
        return day


@pytest.fixture
def watch(tmp_path, hook, monkeypatch):
    monkeypatch.setattr(alerts, "_PAUSE", timedelta(seconds=0.01))
    with dg.DagsterInstance.ephemeral() as instance:
        yield Watch(tmp_path, instance, hook)


@pytest.mark.slow
def test_the_real_study_reports_its_failure_and_its_move(tmp_path, hook):
    (tmp_path / "home").mkdir()
    quiet = {"telemetry": {"enabled": False}}
    with dg.DagsterInstance.local_temp(str(tmp_path / "home"), overrides=quiet) as instance:
        watch = Watch(tmp_path, instance, hook)
        log = save(WORKED, tmp_path / "log.csv")
        save(f"[input]\nlogs = 'log.csv'\n{TWO_SLOTS}{CHANGE}", watch.config)
        job = build_definitions(watch.config, watch.out).resolve_job_def("study")
        watch.report(0, first_day=UNDATED, config={})
        assert watch.tick() == []

        assert job.execute_in_process(instance=instance).success
        [moved] = watch.tick()
        assert "The recommendation has moved" in moved
        assert "The config changed: " in moved

        save(WORKED.replace("bid", "offer"), log)
        assert not job.execute_in_process(instance=instance, raise_on_error=False).success
        [failed] = watch.tick()
        assert failed.startswith("auction-replay, study us: Run ")
        assert "log.csv" in failed
        assert "Traceback" not in failed
        assert watch.tick() == []
    assert not any(SECRET.encode() in content for content in contents(tmp_path).values())


def test_a_failure_is_sent_once_however_often_it_is_retried(watch):
    watch.tick()
    watch.run(dg.Failure("A trial."), job="what_if")
    watch.run(dg.Failure("A job of the same name elsewhere."), ours=False)
    for _ in range(2):
        watch.run(dg.Failure("No log."), day="2026-01-07")
    [text] = watch.tick()
    assert text.endswith("for 2026-01-07 failed. No log.")
    watch.run(dg.Failure("No log."), day="2026-01-07")
    assert watch.tick() == []

    watch.run(dg.Failure("No log."), day="2026-01-08")
    watch.run(OSError("Disk full"), day="2026-01-08")
    watch.run()
    watch.run(OSError("Disk full"), day="2026-01-08")
    assert [text.split("failed. ")[1] for text in watch.tick()] == [
        "No log.",
        *["OSError: Disk full"] * 2,
    ]


def test_a_failure_that_lasts_is_sent_again_the_next_night():
    start = datetime(2026, 1, 7, 4, tzinfo=UTC)
    state = Alerts(since=start)
    for hour in (0, 1, 8, 24):
        state.note_failure(FailedRun(f"at-{hour}", start + timedelta(hours=hour), "", "X", None))
    assert state.waiting == ["Run at-0 failed. X", "Run at-24 failed. X"]


@pytest.mark.parametrize("message", [None, workers.GONE], ids=["Dagster's", "ours"])
def test_a_run_whose_worker_died_is_a_failure_in_plain_words(watch, message):
    watch.tick()
    run = watch.instance.add_run(
        dg.DagsterRun("study", tags=watch.tags, status=dg.DagsterRunStatus.STARTED)
    )
    watch.instance.report_run_failed(run, message)
    [text] = watch.tick()
    assert "failed. Its process was killed before it finished" in text


def test_switching_alerts_on_replays_nothing(watch, hook, monkeypatch):
    for advice in "BC":
        monkeypatch.delenv(webhook.URL_VARIABLE)
        assert watch.tick() == []
        assert "Alerts are off" in watch.said
        watch.run(dg.Failure(advice))
        watch.report(1, advice=advice, moved_from="A")
        monkeypatch.setenv(webhook.URL_VARIABLE, hook.url)
        assert watch.tick() + watch.tick() == []
    watch.report(1, advice="D", moved_from="C")
    [text] = watch.tick() + watch.tick()
    assert "it is now D, and was C" in text


def test_a_stale_report_is_sent_once_with_no_run(watch):
    watch.report(2)
    assert watch.tick() == []
    day = watch.report(3)
    [text] = watch.tick() + watch.tick()
    assert f"The report is stale. The newest day, {day}, was 3 days old" in text

    save("[nightly]\nstale_after_days = 5", watch.config)
    watch.report(5)
    assert watch.tick() == []
    watch.report(9, first_day=UNDATED)
    assert watch.tick() == []


def test_a_study_that_never_reports_is_given_time_and_then_sent(watch):
    assert watch.tick() == []
    state = Alerts.model_validate_json(watch.cursor)
    state.since -= timedelta(days=2, minutes=1)
    watch.cursor = state.model_dump_json()
    [text] = watch.tick() + watch.tick()
    assert "There is no report" in text


def test_a_broken_config_or_history_does_not_stop_alerts(watch):
    save("[nightly", watch.config)
    watch.report(3)
    assert len(watch.tick()) == 1
    save("{", watch.out / "reports/history.json")
    watch.run(dg.Failure("Broken."))
    assert len(watch.tick()) == 1
    assert "history.json is damaged" in watch.said


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (500, "status 500"),
        (302, "status 302"),
        (None, "did not answer"),
        ("down", "could not be reached"),
        ("spaced", "could not be reached"),
        ("file", "must start with https://"),
    ],
)
def test_an_alert_waits_until_the_webhook_accepts_it(watch, hook, monkeypatch, capfd, fault, said):
    watch.tick()
    watch.run(dg.Failure("First."))
    watch.run(dg.Failure("Second."))
    unready = ThreadingHTTPServer(("127.0.0.1", 0), Receiver, bind_and_activate=False)
    with unready, monkeypatch.context() as patch:
        unready.server_bind()
        urls = {
            "down": f"http://127.0.0.1:{unready.server_port}/{SECRET}",
            "spaced": f"{hook.url} x",
            "file": (watch.out / SECRET).as_uri(),
        }
        patch.setenv(webhook.URL_VARIABLE, urls.get(fault, hook.url))
        patch.setattr(webhook, "TIMEOUT_SECONDS", 0.2 if fault is None else 4)
        hook.status = 200 if fault in urls else fault
        assert watch.tick() == []
    assert said in watch.said
    assert SECRET not in "".join(capfd.readouterr())
    hook.status = 200
    assert [text.split()[-1] for text in watch.tick() + watch.tick()] == ["First.", "Second."]


def test_users_text_stays_text(watch, hook):
    watch.tick()
    watch.run(dg.Failure(f"<!channel> & @here\n{hook.url} {'x' * 50_000}"))
    [text] = watch.tick()
    assert "&lt;!channel&gt; &amp; @\u200bhere AUCTION_REPLAY_WEBHOOK_URL x" in text
    assert len(text) < 2000


def test_a_message_is_short_enough_once_it_is_escaped_and_keeps_its_links(watch, tmp_path, hook):
    addresses = {"dagster_url": "https://dagster.example.com", "reports_url": "https://example.com"}
    watch = Watch(tmp_path, watch.instance, hook, **addresses)
    day = watch.report(1)
    watch.tick()
    watch.run(dg.Failure("<&> @here " * 600))
    [text] = watch.tick()
    assert len(text) < 2000
    assert text.splitlines()[1:] == [
        f"The run: https://dagster.example.com/runs/{watch.instance.get_run_ids()[0]}",
        f"The latest report: https://example.com/{day}/report.html",
    ]


def test_posts_are_a_second_apart(hook):
    state = Alerts(since=datetime.now(UTC), waiting=["One.", "Two."])
    assert state.send(hook.url, "us") == (2, None)
    assert hook.times[1] - hook.times[0] >= 1


@pytest.mark.parametrize("as_date", [False, True])
def test_nothing_is_posted_before_retry_after_has_passed(watch, hook, as_date):
    then = datetime.now(UTC) + timedelta(seconds=600)
    hook.status, hook.retry_after = 429, format_datetime(then, usegmt=True) if as_date else "600"
    watch.tick()
    watch.run(dg.Failure("First."))
    watch.tick()
    hook.status = 200
    assert (watch.tick(), len(hook.times)) == ([], 1)
    assert "asked for a pause" in watch.said

    state = Alerts.model_validate_json(watch.cursor)
    assert abs(state.not_before - then) < timedelta(seconds=60)
    state.not_before -= timedelta(seconds=660)
    watch.cursor = state.model_dump_json()
    assert len(watch.tick()) == 1


def test_a_fall_in_a_stored_day_is_sent_once_with_its_file(watch, tmp_path):
    export = Export(tmp_path)
    export.night(days(0))
    watch.tick()
    export.night(hours(0, 16))
    [text] = watch.tick() + watch.tick()
    assert "2026-03-01 from 24 auctions to 16" in text
    assert "export.csv" in text
