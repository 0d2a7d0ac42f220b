"""Read back the truth that is saved beside a simulated market's logs."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import polars as pl

from pipeline.errors import InputError


@dataclass(frozen=True)
class Truth:
    ads: pl.DataFrame
    """`keyword`, `ad_id`, `true_value` and `true_ctr`."""
    figures: dict[str, float]
    """The true parameters of the distributions: `mu`, `sigma`, `a`, `b` and `spearman`."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            market = json.loads((folder / "market.json").read_bytes())
            ads = pl.read_json(folder / "ads.json").select(
                "keyword", "ad_id", true_value="value", true_ctr="ctr"
            )
            return cls(ads, market["value"] | market["relevance"] | market["copula"])
        except (OSError, ValueError, KeyError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"input.truth: {folder} is not the truth folder of a simulated market: "
                f"{error}. Remove the key."
            ) from error
