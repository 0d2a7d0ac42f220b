"""A step: one lazy result of the market, with the name under which a run stores it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic

from pipeline.fits.log.stored import LogSummary
from pipeline.passes.lazy import LazyResult
from pipeline.passes.result import R


@dataclass(frozen=True, eq=False)
class Step(Generic[R]):
    """One stage of a study, and one Dagster asset. It is computed from the steps it `needs`."""

    name: str
    lazy: LazyResult[R]
    needs: tuple["Step[Any]", ...] = ()
    reads: tuple[str, ...] = ()
    """The sections of the config that the step reads."""
    applies: Callable[[LogSummary], bool] | None = None
    """Whether the log has anything for it. If not, its result is empty, and need not be stored."""
    is_newer: bool = False
    """Whether a released version finished studies without it. In those, its result is empty."""

    def sections(self) -> set[str]:
        """The sections that its result depends on."""
        return {section for step in self.lineage() for section in step.reads}

    @property
    def reads_signals(self) -> bool:
        """Whether its result depends on the columns that any rule of the config ranks by."""
        return any(step.lazy.name in ("clicks", "conversions") for step in self.lineage())

    def lineage(self) -> list["Step[Any]"]:
        """The steps that lead to it, in an order in which they can run, and then itself."""
        return [*dict.fromkeys(step for need in self.needs for step in need.lineage()), self]
