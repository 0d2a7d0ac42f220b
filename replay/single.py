"""Run auctions under one policy, with any ranker and settings."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from replay.auctions import Auctions
from replay.kernels.general import Charge, rank_and_price
from replay.outcomes import Allocation
from replay.policy import Policy
from replay.rankers.base import PageMechanism, Ranker, Scoring
from replay.users import Users

Bidders = Literal["fixed", "equilibrium"]


def charge_for(policy: Policy, bidders: Bidders) -> Charge:
    if bidders not in get_args(Bidders):
        raise ValueError(f"unknown bidders {bidders!r}; choose from {', '.join(get_args(Bidders))}")
    return "vcg" if bidders == "equilibrium" else policy.pricing


def has_highest_sne(policy: Policy, bidders: Bidders) -> bool:
    return bidders == "equilibrium" and policy.pricing == "gsp" and isinstance(policy.rule, Ranker)


def run(
    auctions: Auctions,
    users: Users,
    policy: Policy,
    bidders: Bidders,
    charge: Charge,
    scoring: Scoring | None = None,
) -> Allocation:
    terms = policy.terms(auctions, at_values=bidders == "equilibrium")
    if isinstance(policy.rule, PageMechanism):
        page = policy.rule.assign(terms, auctions.forecast or users)
    else:
        page = rank_and_price(terms, scoring or policy.scoring(auctions, users), users, charge)
    price = page.price if charge == "first_price" else terms.billing.rounded(page.price)
    # Adding 0 turns the −0 of rounding up into 0.
    return replace(page, price=np.minimum(price, terms.bid) * terms.credit + 0.0)
