"""What a study's definitions are called, so that several studies can share one Dagster."""

import re
from dataclasses import dataclass

import dagster as dg

from pipeline.errors import InputError


@dataclass(frozen=True)
class Names:
    study: str | None = None

    def __post_init__(self) -> None:
        # Dagster joins a key's parts with two underscores to name its op.
        if self.study is not None and not (
            isinstance(self.study, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", self.study)
        ):
            raise InputError(
                f"{self.study!r} cannot be a study's name. Start with a letter, and use letters, "
                "digits and single underscores between them, as in 'us_search'."
            )

    def key(self, asset: str) -> dg.AssetKey:
        return dg.AssetKey([self.study, asset] if self.study else [asset])

    def of(self, definition: str) -> str:
        """The name of a job, schedule, sensor, op, group or resource."""
        return f"{self.study}_{definition}" if self.study else definition

    @property
    def resource(self) -> str:
        return self.of("project")
