"""Real writers, each with its options. A writer takes a frame, and returns the file's bytes."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tempfile
import zlib
from functools import partial
from pathlib import Path

import cramjam
import duckdb
import fastavro
import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv
from pyarrow import feather, orc, parquet

from tests.pipeline.forms import json_lines, workbook, written

_AVRO_TYPES = {pl.String: "string", pl.Float64: "double", pl.Int64: "long", pl.Boolean: "boolean"}


def arrow(log):
    return log.to_arrow(compat_level=pl.CompatLevel.oldest())


def by_python(log, null="", **options):
    text = io.StringIO()
    rows = ([null if cell is None else cell for cell in row] for row in log.rows())
    csv.writer(text, **options).writerows([log.columns, *rows])
    return text.getvalue().encode()


def by_duckdb(log, options):
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as connection:
        connection.register("log", arrow(log))
        connection.execute(f"COPY log TO '{folder}/log' ({options})")
        return Path(folder, "log").read_bytes()


def by_pandas(log, method, **options):
    return written(partial(getattr(log.to_pandas(), method), **options))


def avro_type(dtype, name="row"):
    if isinstance(dtype, pl.Struct):
        fields = [
            {"name": f.name, "type": ["null", avro_type(f.dtype, f.name)]} for f in dtype.fields
        ]
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(dtype, pl.List):
        return {"type": "array", "items": avro_type(dtype.inner, name)}
    return _AVRO_TYPES.get(dtype) or {"type": "long", "logicalType": "timestamp-micros"}


def by_fastavro(log, codec="null"):
    schema = avro_type(pl.Struct(log.schema))
    return written(lambda file: fastavro.writer(file, schema, log.to_dicts(), codec))


def by_openpyxl(log):
    naive = log.with_columns(pl.col(pl.Datetime).dt.replace_time_zone(None))
    return workbook(log=[log.columns, *naive.rows()])


def by_pyarrow(write, log, **options):
    return written(partial(write, arrow(log), **options))


def hadoop(compress, content):
    """Blocks of two pieces each, as Hadoop's BlockCompressorStream writes a large record."""
    parts = []
    for block in (content[start : start + 300] for start in range(0, len(content), 300)):
        pieces = [bytes(compress(piece)) for piece in (block[:200], block[200:]) if piece]
        parts += [len(block).to_bytes(4), *(len(piece).to_bytes(4) + piece for piece in pieces)]
    return b"".join(parts)


TEXT_WRITERS = {
    "polars": lambda log: log.write_csv().encode(),
    "polars, all quoted": lambda log: log.write_csv(separator="\t", quote_style="always").encode(),
    "polars, decimal comma": lambda log: log.write_csv(separator=";", decimal_comma=True).encode(),
    "python": by_python,
    "python, tabs": partial(by_python, delimiter="\t", null="\\N"),
    "python, escaped quotes": partial(
        by_python, doublequote=False, escapechar="\\", quoting=csv.QUOTE_NONNUMERIC
    ),
    "python, no quotes": partial(by_python, escapechar="\\", quoting=csv.QUOTE_NONE),
    "pandas": partial(by_pandas, method="to_csv"),
    "pandas, UTF-16": partial(by_pandas, method="to_csv", sep="|", encoding="utf-16", index=False),
    "pandas, JSON": partial(by_pandas, method="to_json", orient="records", date_format="iso"),
    "pyarrow": partial(by_pyarrow, arrow_csv.write_csv),
    "duckdb": partial(by_duckdb, options="FORMAT csv, NULLSTR '\\N'"),
    "duckdb, backslashes": partial(by_duckdb, options="FORMAT csv, ESCAPE '\\'"),
    "duckdb, JSON": partial(by_duckdb, options="FORMAT json"),
    "JSON Lines": lambda log: json_lines(log).encode(),
    "JSON array": lambda log: json.dumps(json.loads(log.write_json()), indent=1).encode(),
}
BINARY_WRITERS = {
    "polars Parquet": lambda log: written(log.write_parquet),
    "polars Arrow": lambda log: written(log.write_ipc_stream),
    "polars Avro": lambda log: written(
        partial(
            log.with_columns(pl.col(pl.Datetime).dt.replace_time_zone(None)).write_avro, name="row"
        )
    ),
    "pyarrow Parquet": partial(by_pyarrow, parquet.write_table, flavor="spark", row_group_size=7),
    "pyarrow Feather": partial(by_pyarrow, feather.write_feather, compression="zstd"),
    "pyarrow ORC": partial(by_pyarrow, orc.write_table),
    "pyarrow ORC, zlib": partial(by_pyarrow, orc.write_table, compression="zlib"),
    "pandas Parquet": partial(by_pandas, method="to_parquet", compression="brotli"),
    "duckdb Parquet": partial(by_duckdb, options="FORMAT parquet, PARQUET_VERSION v2"),
    **{
        f"Avro, {codec}": partial(by_fastavro, codec=codec)
        for codec in ("deflate", "snappy", "zstandard")
    },
    "openpyxl": by_openpyxl,
}
COMPRESSIONS = {
    "": bytes,
    ".gz": gzip.compress,
    ".gz.gz": lambda content: gzip.compress(gzip.compress(content)),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".deflate": zlib.compress,
    ".br": partial(pa.compress, codec="brotli", asbytes=True),
    ".zst": lambda content: b"P*M\x18\4\0\0\0skip" + pa.compress(content, "zstd", asbytes=True),
    ".snappy": partial(hadoop, cramjam.snappy.compress_raw),
    ".lz4": partial(hadoop, partial(cramjam.lz4.compress_block, store_size=False)),
}
