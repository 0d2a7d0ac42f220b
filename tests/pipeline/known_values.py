"""Simulated logs whose truth is known, and how far a study of them is from it."""

from dataclasses import asdict

import numpy as np
import polars as pl

from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import (
    ADAPTIVE_BIDS,
    CATALOGUE,
    DISTRIBUTIONS,
    REPLAYS,
    SENSITIVITY,
    VALUE_BOUNDS,
)
from tests.pipeline.studies import ingested, run_steps_of
from tests.replay.plain_market import Keyword, Rule

POLICIES = {
    "squashing": Rule(exponent=0.5),
    "reserve": Rule(reserve_price=1.0),
    "anchoring": Rule(reserve_price=1.0, ranker="anchored"),
}


def study_to(last, folder, log, config="", **keys):
    """Run a step, and only those that it needs."""
    return run_steps_of(ingested(folder, log, config, **keys), last.lineage())


def config_of(policies, study='bidders = ["fixed", "adaptive"]'):
    lines = ["[study]", study]
    for name, rule in policies.items():
        keys = {"name": name, **asdict(rule)}
        lines += ["[[policies]]", *(f"{key} = {setting!r}" for key, setting in keys.items())]
    return "\n".join(lines)


def log_of(market, ads):
    return pl.concat(run_auctions(market, ads, day) for day in draw_traffic(market, ads))


class PlainMarket:
    """A simulated market whose bids are settled by `tests.replay.plain_market`."""

    def __init__(self, **keys):
        self.market = market = MarketDesign(bidders="shaded", **keys)
        ads = draw_ads(market)
        self.keywords = _keywords(market, ads)
        self.bids = [its["bid"].to_numpy() for its in ads.partition_by("keyword")]
        self.logged = Rule(pricing=market.rule.pricing)
        self.bids = self.settled(self.logged)
        self.ads = ads.with_columns(bid=np.concatenate(self.bids))

    def log(self):
        """Bids are in cents, and never over the value."""
        cents = pl.min_horizontal((pl.col("bid") * 100).round(), (pl.col("value") * 100).floor())
        return log_of(self.market, self.ads.with_columns(bid=cents / 100))

    def settled(self, rule):
        return [k.settle(rule, bids) for k, bids in zip(self.keywords, self.bids, strict=True)]

    def revenue(self, rule, bids):
        return sum(
            k.outcome(rule, its)[1].sum() for k, its in zip(self.keywords, bids, strict=True)
        )

    def lift(self, rule):
        return self.revenue(rule, self.settled(rule)) / self.revenue(self.logged, self.bids) - 1


def _keywords(market, ads):
    rows = pl.concat(
        pl.DataFrame(
            {
                "keyword": ads["keyword_number"].gather(day.ad),
                "auction": day.auctions.spread(np.arange(len(day.auctions))) + day.first_auction,
                "ad": day.ad,
                "present": 1.0,
                "quality": day.auctions.quality,
                "ctr": day.users.ctr,
                "continuation": day.users.continuation,
            }
        )
        for day in draw_traffic(market, ads)
    )
    keywords = []
    for number in range(market.keywords):
        its, own = rows.filter(keyword=number), np.flatnonzero(ads["keyword_number"] == number)
        auctions, auction = np.unique(its["auction"], return_inverse=True)
        table = np.ones((4, len(auctions), len(own)))
        table[0] = 0
        table[:, auction, its["ad"].to_numpy() - own[0]] = its[:, 3:].to_numpy().T
        value = ads["value"].to_numpy()[own]
        keywords.append(Keyword(table[0] > 0, *table[1:], value, market.position_effects()))
    return keywords


def against_truth(study, ads):
    """Each ad's estimates, with `true_value`, its relative `error`, and whether it is `within`."""
    found = study[CATALOGUE].table.hstack(study[VALUE_BOUNDS].table)
    true = pl.col("true_value")
    return found.join(ads.select("ad_id", true_value="value"), on="ad_id").with_columns(
        error=pl.coalesce("value", "value_low") / true - 1,
        within=true.is_between(
            pl.col("value_low") * (1 - 1e-9), pl.col("value_high").fill_null(np.inf) * (1 + 1e-9)
        ),
    )


def sne_errors(folder, **keys):
    """For a log in which every auction is in its lowest SNE."""
    market = MarketDesign(bidders="sne", **keys)
    ads = draw_ads(market)
    config = config_of({"squashing": POLICIES["squashing"]}, 'bidders = ["equilibrium"]')
    study = study_to(REPLAYS, folder, log_of(market, ads), config)
    found, replays, fit = against_truth(study, ads), study[REPLAYS], study[DISTRIBUTIONS]
    revenue = replays.table.filter(number=0, bidders="equilibrium")["revenue"].item()
    return {
        "method": study[VALUE_BOUNDS].method,
        "ads": len(found),
        "all within": found["within"].mean(),
        **_value_errors(found),
        "revenue": revenue / replays.observed_revenue - 1,
        "mu": fit.value.mu - market.value.mu,
        "sigma": fit.value.sigma - market.value.sigma,
        "spearman": fit.copula.spearman - market.copula.spearman,
    }


def standing_errors(folder, policies=POLICIES, explain=False, **keys):
    """For a log of standing bids that are best responses.

    To `explain` the errors, it adds those with the true values given, and how far the truth is
    outside the lifts at the low, estimated and high values.
    """
    truth = PlainMarket(**keys)
    log, config = truth.log(), config_of(policies)
    study = study_to(SENSITIVITY if explain else ADAPTIVE_BIDS, folder, log, config)
    if explain:
        (folder / "told").mkdir()
        valued = log.join(truth.ads.select("ad_id", "value"), on="ad_id")
        told = study_to(ADAPTIVE_BIDS, folder / "told", valued, config)[ADAPTIVE_BIDS].table
    found = against_truth(study, truth.ads)
    errors = {"method": study[VALUE_BOUNDS].method, "all within": found["within"].mean()}
    for number, (name, rule) in enumerate(policies.items(), 1):
        lift = errors[f"{name} truth"] = truth.lift(rule)
        for bidders, step in (("fixed", REPLAYS), ("adaptive", ADAPTIVE_BIDS)):
            row = study[step].table.filter(number=number, bidders=bidders)
            errors[f"{name} {bidders}"] = row["revenue_lift"].item() - lift
        if explain:
            errors[f"{name} true values"] = told.filter(number=number)["revenue_lift"].item() - lift
            ends = study[SENSITIVITY].table.filter(number=number, bidders="adaptive")[
                "revenue_lift"
            ]
            errors[f"{name} outside"] = max(ends.min() - lift, lift - ends.max(), 0.0)
    return errors | _value_errors(found)


def shaded_errors(folder, **keys):
    """For a log in which each ad bids a fixed, random share of its value."""
    market = MarketDesign(bidders="shaded", **keys)
    ads = draw_ads(market)
    study = study_to(VALUE_BOUNDS, folder, log_of(market, ads))
    return {"method": study[VALUE_BOUNDS].method, **_value_errors(against_truth(study, ads))}


def _value_errors(ads):
    """Of the ads that were shown 500 times."""
    ads = ads.filter(pl.col("impressions") >= 500)
    return ads.select(
        error=pl.col("error").abs().median(),
        bias=pl.col("error").median(),
        bid_error=(pl.col("bid") / pl.col("true_value") - 1).abs().median(),
        within=pl.col("within").mean(),
        width=(pl.col("value_high") / pl.col("value_low")).median(),
    ).row(0, named=True)
