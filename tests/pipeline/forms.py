"""One small log, and ways to write it again."""

import csv
import io
import json
from datetime import datetime

import openpyxl
import polars as pl

CLEAN = """\
auction_id,timestamp,keyword,ad_id,advertiser_id,bid,quality,position,price,clicked
007,2026-01-02T09:30:00Z,café crème,18446744073709551617,Müller,1250.5,0.1,1,4.8,true
007,2026-01-02T09:30:00Z,café crème,NA,Acme,2.4,0.25,2,1.95,false
007,2026-01-02T09:30:00Z,café crème,null,Zed,1.3,0.123456789012,,,false
7,2026-01-13T19:05:10Z,null,a,Müller,0.75,0.125,1,0.7,false
7,2026-01-13T19:05:10Z,null,b,Zed,0.5,0.07,,,false
"""
HEADER = CLEAN.partition("\n")[0].split(",")
NUMBERS = ["bid", "quality", "price"]
TEXT = pl.read_csv(CLEAN.encode(), infer_schema=False)
TYPED = TEXT.with_columns(
    pl.col("timestamp").str.to_datetime(time_zone="UTC"),
    pl.col(NUMBERS).cast(pl.Float64),
    pl.col("position").cast(pl.Int64),
    pl.col("clicked") == "true",
)
PER_AUCTION = ["auction_id", "timestamp", "keyword"]
NESTED = TYPED.group_by(PER_AUCTION, maintain_order=True).agg(
    candidates=pl.struct(pl.exclude(PER_AUCTION))
)


def respelt(separator=",", **spellings):
    """The clean log, with a function applied to each cell of the named columns."""
    rows = [
        [spellings.get(name, str)(cell or "") for name, cell in row.items()]
        for row in TEXT.to_dicts()
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([HEADER, *rows])
    return text.getvalue()


def numbers(spell, separator=",", names=NUMBERS):
    return respelt(separator, **dict.fromkeys(names, lambda cell: cell and spell(cell)))


def times(spell):
    return respelt(timestamp=lambda cell: spell(datetime.fromisoformat(cell)))


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def json_lines(log):
    """With nulls left out, as warehouses write it."""
    rows = json.loads(
        log.write_json(), object_hook=lambda row: {k: v for k, v in row.items() if v is not None}
    )
    return "".join(json.dumps(row) + "\n" for row in rows)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


SHEET = [HEADER, *TYPED.with_columns(pl.col("timestamp").dt.replace_time_zone(None)).rows()]
