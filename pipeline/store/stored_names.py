"""Columns and keys that the stored format spells otherwise than the code does."""

from typing import Any, TypeVar

import polars as pl

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)

STORED_COLUMNS = {"auction_hash": "lot", "keyword_index": "market", "bid_band": "stint"}
_STORED_KEYS = {"selection": "choosing", "holdout": "quoting", "coverage_loss": "casualties"}
_CODE_COLUMNS = {stored: name for name, stored in STORED_COLUMNS.items()}
_CODE_KEYS = {stored: name for name, stored in _STORED_KEYS.items()}


def table_to_store(table: pl.DataFrame) -> pl.DataFrame:
    return table.rename(STORED_COLUMNS, strict=False)


def table_from_store(table: Frame) -> Frame:
    return table.rename(_CODE_COLUMNS, strict=False)


def record_to_store(record: dict[str, Any]) -> dict[str, Any]:
    return _renamed(record, _STORED_KEYS)


def record_from_store(record: dict[str, Any]) -> dict[str, Any]:
    return _renamed(record, _CODE_KEYS)


def _renamed(record: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {
        names.get(key, key): _renamed(field, names) if isinstance(field, dict) else field
        for key, field in record.items()
    }
