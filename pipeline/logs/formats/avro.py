"""Avro container files."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from pipeline.logs.formats.compression import unpacked
from pipeline.logs.formats.format import Format
from pipeline.logs.formats.nesting import Steps, require_shallow
from pipeline.logs.formats.records import Records
from pipeline.logs.formats.table import damaged
from pipeline.logs.source import SourceFile

_BATCH_ROWS = 20_000


class Avro(Records):
    file: SourceFile

    def __init__(self, file: SourceFile) -> None:
        self.file, self.named = file, dict[str, Any]()
        with self._open() as reader:
            schema = reader.writer_schema
        super().__init__(file, dict.fromkeys(self._paths(schema, ())))

    def _records(self) -> Iterator[tuple[list[int], list[Any]]]:
        with self._open() as reader:
            row = 1
            while records := list(islice(reader, _BATCH_ROWS)):
                yield list(range(row, row := row + len(records))), records

    def _paths(self, schema: Any, path: Steps) -> Iterator[Steps]:
        require_shallow(self.file, len(path))
        if isinstance(schema, list):  # A union, which is how a field is made optional.
            for choice in (choice for choice in schema if choice != "null"):
                yield from self._paths(choice, path)
            return
        schema = self.named.get(schema, {}) if isinstance(schema, str) else schema
        if schema.get("type") == "record":
            self.named[schema["name"]] = schema
            for field in schema["fields"]:
                yield from self._paths(field["type"], (*path, field["name"]))
        elif schema.get("type") == "array":
            inner = list(self._paths(schema["items"], (*path, None)))
            yield from [path] if inner == [(*path, None)] else inner
        else:
            yield path

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import fastavro

        try:
            with unpacked(self.file) as stream:
                yield fastavro.reader(stream)
        except Exception as error:  # Damage shows as almost any error.
            raise damaged(self.file, str(error) or "its Avro blocks are not whole") from error


AVRO = Format(
    name="Avro",
    suffixes=(".avro",),
    magic=(b"Obj\x01",),
    claims=lambda probe: probe.file.suffix == ".avro",
    open=lambda probe: Avro(probe.file),
)
