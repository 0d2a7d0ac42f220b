"""`auction-replay ui`: Dagster's web server and daemon, and a server for the reports."""

import os
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from pipeline import publish
from pipeline.errors import InputError
from pipeline.orchestration.project import Project, demo_config

HOST = "127.0.0.1"
_GRACE_SECONDS = 20
_RUNNING = [dg.DagsterRunStatus[name] for name in ("STARTING", "STARTED", "CANCELING")]
_INSTANCE = """\
telemetry:
  enabled: false
nux:
  enabled: false
concurrency:
  runs:
    max_concurrent_runs: 1  # Each run uses every core.
"""
_WORKSPACE = """\
load_from:
  - python_module:
      module_name: pipeline.orchestration.definitions
      location_name: auction-replay
"""


def serve(config: Path | None, out: Path, port: int) -> int:
    """Run until told to stop, and return the exit status."""
    if not _is_free(port):
        raise InputError(f"Port {port} is in use. Choose another with --port.")
    out = out.resolve()
    config = (config or demo_config(out)).resolve()
    # A mistake shows better here than in Dagster's logs, and indexing the files may take a while.
    Project(config=str(config), out=str(out)).days().first()
    only_one = FileLock(out / ".ui.lock", timeout=0)
    try:
        only_one.acquire()
    except Timeout as error:
        raise InputError(
            f"A UI is already serving {out}. Stop it, or choose another --out."
        ) from error
    home = _dagster_home(out / "dagster")

    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop.set())

    with ExitStack() as running:
        environment = os.environ | {
            "DAGSTER_HOME": str(home),
            "DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS": "3600",  # The sensor reads new files' ids.
            "AUCTION_REPLAY_CONFIG": str(config),
            "AUCTION_REPLAY_OUT": str(out),
            "AUCTION_REPLAY_REPORTS_URL": running.enter_context(
                _reports(out / "reports", port + 1)
            ),
        }
        start = partial(_process, environment=environment, home=home)
        daemon = running.enter_context(start("dagster-daemon", "run"))
        server = running.enter_context(start("dagster-webserver", "-h", HOST, "-p", str(port)))
        while _is_free(port) and server.poll() is None and not stop.wait(0.2):
            pass
        if server.poll() is None:
            print(f"The Dagster UI is at http://{HOST}:{port}. Ctrl-C stops it.", flush=True)
        while not stop.wait(0.2):
            if server.poll() is not None or daemon.poll() is not None:
                print("Error: Dagster stopped. Its messages are above.", file=sys.stderr)
                return 1
    return 0


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) != 0


def _dagster_home(home: Path) -> Path:
    """Files that are there already stay, as the user may have edited them."""
    with publish.staged(home) as staging:
        for name, text in {"dagster.yaml": _INSTANCE, "workspace.yaml": _WORKSPACE}.items():
            if not (home / name).exists():
                (staging / name).write_text(text, "utf-8")
    # Two processes that both create Dagster's database collide, so it is made here.
    with dg.DagsterInstance.from_config(str(home)) as instance:
        # A run that died with the machine would hold the queue's one place for ever.
        for run in instance.get_runs(dg.RunsFilter(statuses=_RUNNING)):
            instance.report_run_failed(run, "It was still running when the server stopped.")
    return home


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
