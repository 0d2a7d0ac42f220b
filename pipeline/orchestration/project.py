"""The one resource: where the config is, where results go, and the study of one run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

import dagster as dg
from pydantic import PrivateAttr

from estimators.shards import Mapper
from pipeline.config import Settings, load_settings
from pipeline.errors import InputError
from pipeline.forks import require_polars_threads
from pipeline.nightly.days import Days
from pipeline.nightly.exports import Exports
from pipeline.nightly.window import current_window
from pipeline.orchestration import retries, workers
from pipeline.orchestration.names import Names
from pipeline.passes.cluster import mapper_for
from pipeline.steps.study import Study
from pipeline.store.manifest import Manifest
from pipeline.store.store import STORE, Store


class Project(dg.ConfigurableResource):  # type: ignore[type-arg]
    config: str
    out: str
    reports_url: str | None = None
    dagster_url: str | None = None
    _open: ExitStack = PrivateAttr(default_factory=ExitStack)
    _study: Study | None = PrivateAttr(default=None)

    @contextmanager
    def yield_for_execution(self, context: dg.InitResourceContext) -> Iterator[Self]:
        with plain_failure():
            require_polars_threads()
        run_id = context.run.run_id if context.run else "no-run"
        with workers.working(Path(self.out), run_id), ExitStack() as self._open:
            self._study = None
            yield self

    def settings(self) -> Settings:
        """Load the config on every call, so that an edit to it needs no restart."""
        return load_settings(Path(self.config))

    def loadable_settings(self) -> Settings:
        """The settings to define the study by. A broken config must not unload the alerts."""
        with suppress(InputError):
            return self.settings()
        with suppress(InputError, OSError, ValueError):
            return Manifest.require(self.store.folder).settings_at(self.store.folder)
        return Settings()

    def config_digest(self) -> str:
        try:
            return retries.config_digest(self.settings())
        except InputError as error:
            return retries.digest(str(error))

    @property
    def store(self) -> Store:
        return Store(Path(self.out) / STORE)

    @property
    def exports(self) -> Exports:
        return Exports(Path(self.out) / "reports")

    @property
    def tags(self) -> dict[str, str]:
        """The tags that mark the runs of this study's jobs, and no others."""
        return {retries.FOLDER: retries.digest(self.out)}

    def window(self) -> list[str]:
        settings = self.settings()
        return current_window(self.store, settings)

    def days(self) -> Days:
        return Days(self.settings(), self.store, Path(self.out), Path(self.config))

    def mapper(self) -> Mapper:
        return self._open.enter_context(
            mapper_for(self.settings().cluster.scheduler, Path(self.out))
        )

    def study(self) -> Study:
        """Return the study of the current window, which the steps of one run share."""
        if self._study is None:
            self._study = self._open.enter_context(
                Study(self.settings(), self.store, self.mapper(), self.window()).caching()
            )
        return self._study


def project_of(context: dg.AssetExecutionContext | dg.OpExecutionContext, names: Names) -> Project:
    project: Project = getattr(context.resources, names.resource)
    return project


@contextmanager
def plain_failure() -> Iterator[None]:
    """Show a mistake in the input as a message, with no traceback to dig through."""
    try:
        yield
    except InputError as error:
        raise dg.Failure(str(error), allow_retries=False) from None


def demo_config(out: Path) -> Path:
    """The config of a simulated week that ended yesterday, made on first use."""
    from pipeline.simulation.design import DEMO
    from pipeline.simulation.files import write_market

    config = out / "market" / "config.toml"
    if config.exists():
        return config
    yesterday = datetime.now(UTC).date() - timedelta(1)
    return write_market(replace(DEMO, last_day=yesterday), config.parent)
