"""Decompress a file as it is read."""

import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import Any

import cramjam
import pyarrow as pa

from pipeline.logs.source import SourceFile

ERRORS = (EOFError, zlib.error, lzma.LZMAError, cramjam.DecompressionError)
"""The errors that a damaged file raises, apart from pyarrow's."""

_CHUNK_BYTES = 1 << 20
_MOST_LAYERS = 2  # An object store may compress a file that already is.
_LARGEST_BLOCK = 1 << 26
_ARROW_CODECS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd opens with a frame to skip.
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "lz4": rb"\x04\x22\x4d\x18",
}


@contextmanager
def unpacked(file: SourceFile) -> Iterator[Any]:
    """The file's content. It is seekable only if the file is not compressed."""
    with ExitStack() as stack:
        stream, suffix = stack.enter_context(file.open()), PurePath(file.name).suffix.lower()
        start = stream.read(10)
        stream.seek(0)
        for _ in range(_MOST_LAYERS):
            if (chunks := _decompressed(stream, start, suffix)) is None:
                break
            stream, suffix = io.BufferedReader(_Chunks(chunks)), ""
            start = stream.peek(10)
        yield stream


def seekable(file: SourceFile) -> pa.NativeFile:
    """The file's content for a reader that jumps about, in memory if it is compressed."""
    with unpacked(file) as stream:
        return file.open() if stream.seekable() else pa.BufferReader(stream.read())


def _decompressed(stream: Any, start: bytes, suffix: str) -> Iterator[bytes] | None:
    for codec, magic in _ARROW_CODECS.items():
        if re.match(magic, start):
            return _chunks_of(pa.CompressedInputStream(stream, codec))
    if start.startswith(b"\xfd7zXZ\0"):
        return _chunks_of(lzma.LZMAFile(stream))
    if start.startswith(b"x\x9c") or (suffix in (".deflate", ".zz") and start.startswith(b"x")):
        return _inflated(stream)
    # The rest have no magic bytes.
    if suffix == ".br":
        return _chunks_of(pa.CompressedInputStream(stream, "brotli"))
    if suffix in (".snappy", ".lz4") and int.from_bytes(start[:4]) <= _LARGEST_BLOCK:
        is_lz4 = suffix == ".lz4"
        into = cramjam.lz4.decompress_block_into if is_lz4 else cramjam.snappy.decompress_raw_into
        return _hadoop_blocks(stream, into)
    return None


def _chunks_of(stream: Any) -> Iterator[bytes]:
    while chunk := stream.read(_CHUNK_BYTES):
        yield chunk


def _inflated(stream: Any) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while packed := inflater.unconsumed_tail or inflater.unused_data or stream.read(_CHUNK_BYTES):
        if inflater.eof:  # Files may have been joined.
            inflater = zlib.decompressobj()
        yield inflater.decompress(packed, _CHUNK_BYTES)
    yield inflater.flush()
    if not inflater.eof:
        raise EOFError("its compressed data ends early")


def _hadoop_blocks(stream: Any, decompress_into: Callable[..., int]) -> Iterator[bytes]:
    """Decompress Hadoop's blocks: each has its size, then pieces that have their own sizes."""

    def exactly(size: int) -> bytes:
        if size > _LARGEST_BLOCK or len(read := stream.read(size)) < size:
            raise EOFError("its compressed data ends early")
        return bytes(read)

    while first := stream.read(1):
        if (left := int.from_bytes(first + exactly(3))) > _LARGEST_BLOCK:
            raise EOFError("it is not in the blocks that Hadoop writes")
        while left:
            piece = bytearray(left)
            size = decompress_into(exactly(int.from_bytes(exactly(4))), piece)
            yield bytes(piece[:size])
            left -= size


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.chunks, self.held = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.held = self.held or memoryview(next(self.chunks, b""))
        size = min(len(buffer), len(self.held))
        buffer[:size], self.held = self.held[:size], self.held[size:]
        return size
