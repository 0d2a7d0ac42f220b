"""How a format declares itself: its name, how to recognise it, and how to open it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from pipeline.logs.formats.compression import unpacked
from pipeline.logs.formats.table import Hints, RawTable, empty
from pipeline.logs.formats.text import Text
from pipeline.logs.source import SourceFile


@dataclass(frozen=True)
class Probe:
    """A file whose format is being decided."""

    file: SourceFile
    hints: Hints

    @cached_property
    def start(self) -> bytes:
        """Its first bytes, once it is decompressed."""
        with unpacked(self.file) as stream:
            return bytes(stream.read(1 << 16))

    @cached_property
    def text(self) -> Text:
        """The file as text, decoded once for all the formats that ask."""
        text = Text(self.file, self.hints)
        if not text.head.strip():
            raise empty(self.file)
        return text


@dataclass(frozen=True, kw_only=True)
class Format:
    """One format of file. It is read once it is listed in `detect.FORMATS`."""

    name: str
    """What messages call it."""
    suffixes: tuple[str, ...]
    """A file in a log's folder that has one of these is part of the log, whatever it holds."""
    magic: tuple[bytes, ...] = ()
    """A file that starts with one of these, once it is decompressed, has this format."""
    claims: Callable[[Probe], bool] = lambda probe: False
    """Whether a file has this format even though it does not start with the `magic`."""
    open: Callable[[Probe], RawTable]
