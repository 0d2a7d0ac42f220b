"""Daily budgets of advertisers and campaigns, from the tables that the config names."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.fits.log.stored import LogSummary
from pipeline.logs.campaigns import read_campaigns
from pipeline.logs.lookups import BUDGETS, read_lookup
from pipeline.passes.batch import Batch
from pipeline.passes.stored_log import StoredLog
from pipeline.store.store import UNDATED
from pipeline.warnings.notice import Notice
from replay.arrays import Floats, Ints

_UNTIMED = (
    "The log has no timestamps, so each campaign's budget is taken to be for the whole log, and is "
    "spent on its auctions in a random order. Add timestamps if the log covers more or less than "
    "a day."
)
_DATED = " Budgets for a named day are left out."


@dataclass(frozen=True)
class _Limits:
    """The budgets of one kind of spender: advertisers, or campaigns."""

    table: pl.DataFrame
    """`number`, `budget`, and `day`, which is null for every day that has no row of its own."""
    count: int

    @classmethod
    def of(cls, table: pl.DataFrame | None, numbers: pl.DataFrame) -> Self:
        """Number the spenders of a table of budgets. `numbers` maps each id to its `number`."""
        schema = {"number": pl.Int64, "day": pl.String, "budget": pl.Float64}
        if table is None:
            return cls(pl.DataFrame(schema=schema), len(numbers))
        known = table.join(numbers, on=numbers.columns[0], maintain_order="left")
        return cls(known.select(pl.col(key).cast(to) for key, to in schema.items()), len(numbers))

    def on(self, day: str) -> Floats:
        budgets = np.full(self.count, np.inf)
        for applies in (pl.col("day").is_null(), pl.col("day") == day):
            rows = self.table.filter(applies)
            budgets[rows["number"].to_numpy()] = rows["budget"].fill_null(np.inf).to_numpy()
        return budgets

    @cached_property
    def limited(self) -> Ints:
        """The spenders that have a budget on any day."""
        return np.unique(self.table.drop_nulls("budget")["number"].to_numpy())

    def accounts(self, spender: Ints, first: int) -> Ints:
        """Number the limited spenders from `first`. All others, known or not, get 0."""
        account = np.zeros(self.count + 1, np.int64)
        account[self.limited] = first + np.arange(len(self.limited))
        return account[np.minimum(spender, self.count)]


@dataclass(frozen=True)
class Budgets:
    """What advertisers and campaigns may spend in a day."""

    advertisers: _Limits
    campaigns: _Limits
    warnings: list[Notice]

    @classmethod
    def read(cls, stored: StoredLog, log: LogSummary) -> Self | None:
        """Read `study.budgets` and `study.campaigns`. Return None if neither gives a budget."""
        settings, by_campaign = stored.settings.study, None
        path = settings.budgets and stored.table(settings.budgets)
        by_advertiser, warnings = _advertiser_table(path, log)
        if settings.campaigns:
            # The fit of strategies reports this table's warnings.
            by_campaign, _ = read_campaigns(
                stored.table(settings.campaigns), log.campaigns["campaign_id"]
            )
        numbers = log.table.select("advertiser_id", number="advertiser").unique("number")
        advertisers = _Limits.of(by_advertiser, numbers)
        campaigns = _Limits.of(
            by_campaign, log.campaigns.select("campaign_id", number=pl.int_range(pl.len()))
        )
        if not len(advertisers.limited) + len(campaigns.limited):
            return None
        if not log.has("timestamp"):
            text = _UNTIMED + _DATED * campaigns.table["day"].is_not_null().any()
            warnings.append(Notice("budgets-untimed", text))
        budgets = cls(advertisers, campaigns, warnings)
        bare = [day for day in log.days if day != UNDATED and np.isinf(budgets.on(day)).all()]
        if bare:
            warnings.append(
                Notice(
                    "budgets-miss-days",
                    f"No budget falls on {len(bare):,} of the log's {len(log.days):,} days, such "
                    f"as {bare[0]}, so nobody is limited on them. Check the dates in the table, "
                    "or leave day empty for a budget that holds on every day.",
                    days=len(bare),
                )
            )
        return budgets

    def of_advertisers(self, day: str) -> Floats:
        """Return the day's budget for each `advertiser` number, which is infinite for none."""
        return self.advertisers.on(day)

    def of_campaigns(self, day: str) -> Floats:
        """Return the day's budget for each row of the log's `campaigns`, or infinity for none."""
        return self.campaigns.on(day)

    def on(self, day: str) -> Floats:
        """Return what each account may spend on that day. Account 0 has no limit."""
        kinds = (self.advertisers, self.campaigns)
        return np.concatenate([[np.inf], *(kind.on(day)[kind.limited] for kind in kinds)])

    def accounts(self, batch: Batch) -> Ints:
        """Return the (candidate × payer) accounts, with a column for each of the `payers`."""
        accounts = {
            "advertiser": self.advertisers.accounts(batch.ints("advertiser"), 1),
            "campaign": self.campaigns.accounts(batch.bidder, 1 + len(self.advertisers.limited)),
        }
        return np.column_stack([accounts[payer] for payer in self.payers])

    @property
    def payers(self) -> list[str]:
        """The kinds of spender that have any budgets: "advertiser", "campaign" or both."""
        kinds = {"advertiser": self.advertisers, "campaign": self.campaigns}
        return [payer for payer, kind in kinds.items() if len(kind.limited)]


def _advertiser_table(
    path: str | None, log: LogSummary
) -> tuple[pl.DataFrame | None, list[Notice]]:
    if not path:
        return None, []
    if not log.has("timestamp"):
        raise InputError(
            "Budgets are spent in time order, and the log has no timestamps. Add them, "
            "or remove study.budgets."
        )
    table, warnings = read_lookup(path, BUDGETS, log.table["advertiser_id"])
    return table.with_columns(pl.col("day").dt.date()), warnings
