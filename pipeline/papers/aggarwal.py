"""Aggarwal et al., "Sponsored Search Auctions with Markovian Users": Example 1."""

from typing import NamedTuple

import numpy as np

from pipeline.papers.exhibit import Exhibit, FigureTable, Paper, listed
from replay import Auctions, Policy, Users, allocate

_ECPM = np.array([1, 2, 0.85])
_CONTINUATION = [0.75, 0.2, 0.8]
# The example gives only bid × click chance, and nothing depends on the split.
_CTR = np.full(3, 0.1)


class Page(NamedTuple):
    ads: tuple[int, ...]
    welfare: float
    revenue: float


def page(policy: Policy) -> Page:
    auctions, users = Auctions.of(_ECPM / _CTR, _CTR), Users.cascade(_CTR, _CONTINUATION)
    shown = allocate(auctions, policy, users)
    clicks = shown.clicks(auctions, users)
    ads = tuple(int(row) + 1 for row in shown.order if row >= 0)
    return Page(ads, float(clicks @ auctions.value), float(clicks @ shown.price))


def reproduce() -> Paper:
    two, three = (page(Policy(slots=slots, ranker="markov", pricing="vcg")) for slots in (2, 3))
    cases = [
        ("Two slots, by b·c", page(Policy(slots=2)), (2, 1), "2.20"),
        (
            "Two slots, by b·c/(1 − q)",
            page(Policy(slots=2, ranker="click_efficiency")),
            (3, 1),
            "1.65",
        ),
        ("Two slots, optimal", two, (1, 2), "2.50"),
        ("Three slots, optimal", three, (3, 1, 2), "not printed"),
    ]
    example = Exhibit(
        title="Example 1: neither simple ranking finds the best page",
        theirs="Both simple rankings miss the best pair. The ad that is left out of two slots "
        "takes the top of three.",
        ours=f"{sum(ours.ads == ads for _, ours, ads, _ in cases)} of {len(cases)} pages are the "
        f"paper's. VCG prices, which it does not work out here, bring in {two.revenue:.2f} from "
        f"two slots and {three.revenue:.2f} from three.",
        table=FigureTable(
            ["Assignment", "Ads, paper", "Ads, ours", "Worth, paper", "Worth, ours"],
            [
                [name, listed(ads), listed(ours.ads), printed, f"{ours.welfare:.2f}"]
                for name, ours, ads, printed in cases
            ],
        ),
    )
    return Paper(
        authors="Aggarwal et al.",
        title="Sponsored Search Auctions with Markovian Users",
        setting=f"Three ads have bid × click chance b·c = {listed(map('{:g}'.format, _ECPM))}, and "
        f"users read on past them with chance q = {listed(_CONTINUATION)}.",
        exhibits=[example],
    )
