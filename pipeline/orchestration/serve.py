"""`auction-replay ui`: Dagster's web server and daemon, and a server for the reports."""

import os
import re
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from pipeline.errors import InputError
from pipeline.orchestration import workers
from pipeline.orchestration.partitions import record_first_day
from pipeline.orchestration.project import Project, demo_config
from pipeline.store import atomic

HOST = "127.0.0.1"
_GRACE_SECONDS = 20
_WATCH_SECONDS = 5
_LOCATION = "auction-replay"
_SPECIAL = re.compile(r"[][*?#%]")
_INSTANCE = """\
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1  # Each run uses every core.
"""
_WORKSPACE = f"""\
load_from:
  - python_module:
      module_name: pipeline.orchestration.definitions
      location_name: {_LOCATION}
"""


def serve(config: Path | None, out: Path, port: int) -> int:
    """Run until told to stop, and return the exit status."""
    if not _is_free(port):
        raise InputError(f"Port {port} is in use. Choose another with --port.")
    out = out.resolve()
    config = (config or demo_config(out)).absolute()
    project = Project(config=str(config), out=str(out))
    first_day = _first_day(project)
    only_one = FileLock(out / ".ui.lock", timeout=0)
    try:
        only_one.acquire()
    except Timeout as error:
        raise InputError(
            f"A UI is already serving {out}. Stop it, or choose another --out."
        ) from error
    if first_day:
        record_first_day(project.store, first_day)
    project.exports.start_index()

    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop.set())

    with ExitStack() as running:
        home = running.enter_context(dagster_home(out / "dagster"))
        # Two processes that both create Dagster's database collide, so it is opened here first.
        instance = running.enter_context(dg.DagsterInstance.from_config(str(home)))
        # No worker is on its way yet, so a run that holds no lock died with the last server.
        _end_dead_runs(instance, out, start_seconds=0)
        reports = running.enter_context(_reports(out / "reports", port + 1))
        address = f"http://{HOST}:{port}"
        environment = os.environ | {
            "DAGSTER_HOME": str(home),
            "AUCTION_REPLAY_CONFIG": str(config),
            "AUCTION_REPLAY_OUT": str(out),
            "AUCTION_REPLAY_REPORTS_URL": os.environ.get("AUCTION_REPLAY_REPORTS_URL", reports),
            "AUCTION_REPLAY_DAGSTER_URL": os.environ.get("AUCTION_REPLAY_DAGSTER_URL", address),
        }
        start = partial(_process, environment=environment, home=home)
        daemon = running.enter_context(start("dagster-daemon", "run"))
        server = running.enter_context(start("dagster-webserver", "-h", HOST, "-p", str(port)))
        while _is_free(port) and server.poll() is None and not stop.wait(0.2):
            pass
        if server.poll() is None:
            print(f"The Dagster UI is at {address}. Ctrl-C stops it.")
            print(f"The reports are at {reports}/", flush=True)
        watched = time.monotonic()
        while not stop.wait(0.2):
            if server.poll() is not None or daemon.poll() is not None:
                print("Error: Dagster stopped. Its messages are above.", file=sys.stderr)
                return 1
            if time.monotonic() - watched > _WATCH_SECONDS:
                _end_dead_runs(instance, out)
                watched = time.monotonic()
    return 0


def _first_day(project: Project) -> str | None:
    """Find the log's first day before the server starts, where a mistake is easier to see."""
    try:
        return project.days().first()
    except InputError as error:
        if not project.store.days():
            raise
        # The stored days and their reports are still worth serving.
        print(f"Note: {error}", file=sys.stderr)
        return None


def _end_dead_runs(
    instance: dg.DagsterInstance, out: Path, start_seconds: float | None = None
) -> None:
    """Fail the runs whose worker is gone, as they would hold the queue even with no sensor."""
    try:
        runs = instance.get_run_records(dg.RunsFilter(statuses=workers.IN_PROGRESS))
        # The user may have added locations to the workspace, whose runs hold no lock of ours.
        ours = [
            record
            for record in runs
            if (origin := record.dagster_run.remote_job_origin) is None
            or origin.location_name == _LOCATION
        ]
        workers.end_dead_runs(instance, out, ours, start_seconds)
    except Exception as error:  # A full disk or a busy database must not stop the server.
        print(f"Note: cannot look for dead runs: {error}", file=sys.stderr)


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) != 0


@contextmanager
def dagster_home(home: Path) -> Iterator[Path]:
    """Make Dagster's home, and name it. Files there stay, as they may have been edited."""
    with atomic.staged(home) as staging:
        for name, text in {"dagster.yaml": _INSTANCE, "workspace.yaml": _WORKSPACE}.items():
            if not (home / name).exists():
                (staging / name).write_text(text, "utf-8")
    if not _SPECIAL.search(str(home)):
        yield home
        return
    # Dagster reads the path as a glob and as a URL, and would miss its settings in silence.
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, home.name)).symlink_to(home, target_is_directory=True)
        yield link


@contextmanager
def _process(
    script: str, *arguments: str, environment: dict[str, str], home: Path
) -> Iterator["subprocess.Popen[bytes]"]:
    installed = Path(sysconfig.get_path("scripts"), script)
    command = [str(installed) if installed.exists() else script, *arguments]
    # In its own session, so that Ctrl-C reaches it once, from us, and its children can be found.
    process = subprocess.Popen(
        [*command, "-w", "workspace.yaml", "--log-level", "warning"],
        cwd=home,
        env=environment,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        if sys.platform == "win32":
            process.kill()
        else:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def _reports(folder: Path, port: int) -> Iterator[str]:
    """Serve the reports, since a browser will not follow a link from the UI to a file."""
    handler = partial(_QuietHandler, directory=str(folder))
    with ThreadingHTTPServer(
        (HOST, port if port < 65536 and _is_free(port) else 0), handler
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}"
        finally:
            server.shutdown()
