"""What lake tables and databases share: parts that are cut by time, and each part's version."""

import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pipeline.errors import InputError
from pipeline.logs.formats.table import RawTable
from pipeline.logs.source import Source


@dataclass(frozen=True)
class Span:
    """The rows whose `column` is from `start` up to `end`, which are in the column's own type."""

    column: str
    start: Any = None
    end: Any = None
    has_times: bool = True
    has_nulls: bool = False
    """Whether it takes in the rows that have a time, and those that have none."""


class Table(ABC):
    """A table, at the snapshot that it had when it was opened."""

    kind: str
    name: str
    snapshot: str
    secrets: Sequence[str] = ()
    is_portable = False
    """Whether another machine can open the same snapshot. A database's connection cannot move."""

    @abstractmethod
    def open(self, part: "TablePart") -> RawTable: ...

    @abstractmethod
    def extent(self, column: str) -> tuple[Any, Any]:
        """Bounds on a column's values, or two Nones if it has no value."""

    @abstractmethod
    def latest(self, column: str, before: Any) -> Any:
        """The column's greatest value under `before`, or None."""

    @abstractmethod
    def versions(self, spans: Sequence[Span | None], columns: Sequence[str]) -> list[str | None]:
        """For each span, a version that changes when these columns of its rows do.

        It is None for a span with no rows. The spans do not overlap, and a span of None is the
        whole table.
        """

    def whole(self) -> "TablePart":
        return TablePart(self.name, self.name, 0, self, self.snapshot)

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Turn whatever a library raises into an `InputError` that holds no password."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())
            for secret in sorted(filter(None, self.secrets), key=len, reverse=True):
                cause = cause.replace(" ".join(secret.split()), "***")
            cause = re.sub(r"\x1b\[[\d;]*m", "", cause)[:400].rstrip(".") or type(error).__name__
            refusal = InputError(f"The {self.kind} {self.name} cannot be read: {cause}.")
            try:
                raise refusal from None
            finally:  # Dagster shows an error's context, even when it is suppressed.
                refusal.__context__ = None


@dataclass(frozen=True)
class TablePart(Source):
    table: Table = field(compare=False, repr=False)
    state: str
    span: Span | None = None
    """None for the whole table."""

    @property
    def version(self) -> str:
        return self.state

    @property
    def snapshot(self) -> str:
        return self.table.snapshot

    @property
    def is_portable(self) -> bool:
        return self.table.is_portable


def require_extra(module: str, extra: str, what: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{what}, and reading it needs the package {module}. In auction-replay's folder, run "
            f"`pip install '.[{extra}]'`."
        ) from error
