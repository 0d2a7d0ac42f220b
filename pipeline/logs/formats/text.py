"""Bytes to text: encodings and line ends."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice

from pipeline.errors import InputError
from pipeline.logs.formats.compression import unpacked
from pipeline.logs.formats.table import Hints, damaged, mostly_blank
from pipeline.logs.source import SourceFile
from pipeline.schema import MAX_LINE_CHARS
from pipeline.warnings.notice import Notice

_BLOCK_BYTES = 8 << 20
_HEAD_BYTES = 1 << 18
_SHORTEST_ROW = 3  # In characters. A large block of shorter lines is taken to be mostly blank rows.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Other code pages, read as Windows-1252, give runs of accents, or signs that prose seldom has.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[¤¦¨¬¯\xb8¶ƒˆ\u02dc†‡\ufffd]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_CONTROL = re.compile(rb"[\x00\x02-\x08\x0e-\x1a\x1c-\x1e]")


class Text:
    def __init__(self, file: SourceFile, hints: Hints) -> None:
        self.file, self.hints = file, hints
        self.notes: list[Notice] = []
        with closing(self.blocks(_HEAD_BYTES)) as blocks:
            self.head = "".join(islice(blocks, 2))

    def blocks(self, size: int = _BLOCK_BYTES) -> Generator[str, None, None]:
        """Whole lines, ended by \\n. Only the file's last line may lack its end."""
        newlines, rest = io.IncrementalNewlineDecoder(None, translate=True), ""
        for piece in self._decoded(size):
            text = rest + newlines.decode(piece)
            cut = text.rfind("\n") + 1
            rest = text[cut:]
            if max(len(rest), text.find("\n")) > MAX_LINE_CHARS:
                raise InputError(
                    f"{self.file.name} has a line of over {MAX_LINE_CHARS:,} characters, which "
                    "is the limit. Export it with a line for each row."
                )
            if cut > _HEAD_BYTES and text.count("\n") > cut / _SHORTEST_ROW:
                raise mostly_blank(self.file)
            if cut:
                yield text[:cut]
        if rest := rest + newlines.decode("", final=True):
            yield rest

    def _decoded(self, size: int) -> Iterator[str]:
        with unpacked(self.file) as stream:
            block, line = stream.read(size), 1
            encoding = _marked(block) or self.hints.encoding
            if not (encoding or "").startswith(("utf-16", "utf-32")) and _is_binary(block):
                raise damaged(self.file, "it is neither text nor any other known format")
            decoder = None
            while block:
                following = stream.read(size)
                # ASCII says nothing of the encoding, so the first other byte decides it.
                if decoder is None and (encoding or not block.isascii()):
                    encoding = encoding or self._guess(block, last=not following)
                    decoder = codecs.getincrementaldecoder(encoding)()
                try:
                    text = decoder.decode(block, not following) if decoder else block.decode()
                except UnicodeDecodeError as error:
                    line += error.object[: error.start].count(b"\n")
                    raise self._unreadable(line, str(encoding)) from error
                yield text
                block, line = following, line + text.count("\n")

    def _guess(self, block: bytes, *, last: bool) -> str:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(block, last)
        except UnicodeDecodeError:
            if not (
                _UTF8_LETTER.search(block) or _NOT_WESTERN.search(block.decode("cp1252", "replace"))
            ):
                note = f"not UTF-8, so read as Windows-1252. If that is wrong, {self._remedy}."
                self.notes += [Notice("file-note", note)] * (note not in self.notes)
                return "cp1252"
        return "utf-8"

    @property
    def _remedy(self) -> str:
        return "set encoding under [input]" if self.hints.configured else "save it as UTF-8"

    def _unreadable(self, line: int, encoding: str) -> InputError:
        return InputError(
            f"{self.file.name}, line {line} cannot be read as {encoding.upper()}. If the file "
            f"has another encoding, {self._remedy}. If not, it is damaged: export it again."
        )


def _is_binary(start: bytes) -> bool:
    return len(_CONTROL.findall(start[:4096])) > max(8, len(start[:4096]) / 20)


def _marked(start: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that UTF-16's zero bytes do."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    zeros = (start[:8:2].count(0), start[1:8:2].count(0))
    return {(0, 4): "utf-16-le", (4, 0): "utf-16-be"}.get(zeros)
