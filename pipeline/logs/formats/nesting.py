"""Columns inside structs and lists, which are named by their path, as in `candidates.bid`."""

from collections.abc import Collection, Iterable

from pipeline.errors import InputError
from pipeline.logs.formats.table import RawTable
from pipeline.logs.source import Source
from pipeline.schema import MAX_DEPTH

NO_CANDIDATES = "auctions with an empty list of candidates were passed over."

Steps = tuple[str | None, ...]
"""The way to a cell: a name goes into a struct, and None into each item of a list."""


class Nested(RawTable):
    def __init__(self, file: Source, paths: Iterable[Steps]) -> None:
        super().__init__(file)
        named = [(".".join(filter(None, path)), path) for path in paths]
        self.header, self.paths = [name for name, _ in named], dict(named)

    def beside(self, names: Collection[str]) -> list[str]:
        ways = (_list_of(self.paths[name]) for name in names if name in self.paths)
        rows = max(ways, key=len, default=())
        lists = {name: _list_of(path) for name, path in self.paths.items()}
        return [name for name, way in lists.items() if rows[: len(way)] == way]

    def outer(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(str(self.paths[name][0]) for name in names))

    def locate(self, names: Iterable[str]) -> tuple[Steps, dict[str, Steps]]:
        """The way to the list whose items are the rows, if any, and the way to each column."""
        paths = {name: self.paths[name] for name in names}
        lists = {name: _list_of(path) for name, path in paths.items()}
        deepest = max(lists, key=lambda name: len(lists[name]), default="")
        for name, way in lists.items():
            if lists[deepest][: len(way)] != way:
                raise InputError(
                    f"{self.file.name}: {name!r} and {deepest!r} are in different lists. Keep "
                    "the candidates in one list, or export a row for each."
                )
        return lists.get(deepest, ()), paths


def _list_of(path: Steps) -> Steps:
    return path[: len(path) - path[::-1].index(None)] if None in path else ()


def require_shallow(file: Source, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"{file.name} is nested over {MAX_DEPTH} deep, which is the limit. Export only the "
            "columns that the study needs."
        )
