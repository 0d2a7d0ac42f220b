"""The one resource: where the config is, and where results go."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import dagster as dg

from pipeline.market.design import Market
from pipeline.market.files import write_market
from pipeline.settings import Settings, load_settings
from pipeline.steps.study import Study
from pipeline.storage import Store


class Project(dg.ConfigurableResource):  # type: ignore[type-arg]
    config: str
    out: str
    reports_url: str | None = None

    def settings(self) -> Settings:
        """Read afresh, so that an edit to the config needs no restart."""
        return load_settings(Path(self.config))

    def study(self) -> Study:
        return Study(self.settings(), Store(Path(self.out) / "store"))

    @property
    def reports(self) -> Path:
        return Path(self.out) / "reports"


def demo_config(out: Path) -> Path:
    """The config of a simulated week that ended yesterday, made on first use."""
    config = out / "market" / "config.toml"
    if config.exists():
        return config
    return write_market(Market(last_day=datetime.now(UTC).date() - timedelta(1)), config.parent)
