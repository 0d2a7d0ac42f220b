"""What a fast kernel does not list goes to the general one, and is never ignored."""

from dataclasses import dataclass, fields, replace
from typing import Annotated

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Policy, allocate, replay
from replay.bidding.dynamics import Submarket, settle
from replay.engine import BidLandscape
from replay.kernels import policy_batch, reserve_grid
from replay.keys import Key
from replay.outcomes import METRICS, Amounts, by_metric
from replay.scoring import Terms
from tests.replay.markets import market

GRIDS = {
    "policy_batch": [{"exponent": step / 4} for step in range(5)],
    "reserve_grid": [{"reserve_price": step / 50} for step in range(24)],
}


@dataclass(frozen=True, kw_only=True)
class LeastQuality(Policy):
    """A key that no kernel has heard of. It shuts ads out by raising their reserves."""

    least_quality: Annotated[float, Key(least=0, most=1)] = 0.0

    def reserves(self, auctions):
        return np.where(auctions.quality < self.least_quality, 1e9, super().reserves(auctions))


@dataclass(frozen=True)
class TermsWithFee(Terms):
    fee: float = 0.0


class ChargesFee(Policy):
    """Sets a term that no fast kernel lists, with no key to give it away."""

    def terms(self, auctions, **options):
        return TermsWithFee(**vars(super().terms(auctions, **options)), fee=0.1)


@pytest.fixture(scope="module")
def case():
    return market(np.random.default_rng(0), "position")


def revenue(auctions, users, policy):
    page = allocate(auctions, policy, users)
    return page.clicks(auctions, users) @ page.price


@pytest.mark.parametrize("kernel", GRIDS)
def test_a_new_key_is_honoured_in_a_grid(case, kernel, kernels_used):
    unset, some, more = (
        [LeastQuality(slots=4, least_quality=least, **keys) for keys in GRIDS[kernel]]
        for least in (0.0, 0.2, 0.3)
    )
    without = replay(*case, unset).revenue
    assert kernels_used() == {kernel}
    assert (replay(*case, some).revenue != without).all()
    assert kernels_used() == {"general"}

    mixed = [policy for three in zip(unset, some, more, strict=True) for policy in three]
    assert_allclose(replay(*case, mixed).revenue, [revenue(*case, p) for p in mixed], rtol=1e-9)
    assert kernels_used() == {kernel, "general"}


@pytest.mark.parametrize("least", [-0.1, 1.5, np.nan])
def test_a_new_key_is_checked(least):
    with pytest.raises(ValueError, match="least_quality must be finite and at least 0 and at most"):
        LeastQuality(slots=1, least_quality=least)


@pytest.mark.parametrize("kernel", GRIDS)
def test_a_new_term_goes_to_the_general_kernel(case, kernel, kernels_used):
    replay(*case, [ChargesFee(slots=4, **keys) for keys in GRIDS[kernel]])
    assert kernels_used() == {"general"}


def test_the_landscape_refuses_a_new_term(case):
    auctions, users = case
    assert BidLandscape.supports(LeastQuality(slots=4, least_quality=0.2), auctions)
    ad = np.zeros(len(auctions.bid), np.int64)
    with pytest.raises(ValueError, match="terms that it knows"):
        BidLandscape(auctions, users, ChargesFee(slots=4), ad, auctions.bid, np.ones(1), bidders=1)


@pytest.mark.parametrize("kernel", GRIDS)
def test_a_further_metric_needs_no_change_to_a_kernel(case, kernel, kernels_used, monkeypatch):
    def further_amounts(auctions):
        return {"sales": Amounts(per_click=auctions.quality, per_showing=-auctions.bid)}

    monkeypatch.setattr("replay.outcomes.further_amounts", further_amounts)
    monkeypatch.setattr("replay.engine.known_metrics", lambda _: METRICS)
    (auctions, users), policies = case, [Policy(slots=4, **keys) for keys in GRIDS[kernel]]
    together = replay(auctions, users, policies)
    assert kernels_used() == {kernel}
    assert not together.conversions.any()
    for policy, total in zip(policies, together.sales, strict=True):
        page, count = allocate(auctions, policy, users), auctions.spread(auctions.weight)
        each = page.clicks(auctions, users) * auctions.quality - (page.position > 0) * auctions.bid
        alone = replay(auctions, users, [policy]).sales[0]
        assert [total, alone] == pytest.approx([each @ count] * 2, rel=1e-9)


@pytest.mark.parametrize("kernel", [policy_batch, reserve_grid])
def test_kernels_list_only_what_exists(kernel):
    assert {field.name for field in fields(Policy)} >= kernel.KEYS
    assert {field.name for field in fields(Terms)} >= kernel.TERMS


def test_a_key_that_one_fast_kernel_lacks_goes_to_the_other(case, kernels_used):
    auctions, users = case
    floored = replace(auctions, floor=np.full(len(auctions.bid), 0.2))
    policies = [Policy(slots=4, keep_floors=True, **keys) for keys in GRIDS["reserve_grid"]]
    expected = [revenue(floored, users, policy) for policy in policies]
    assert_allclose(replay(floored, users, policies).revenue, expected, rtol=1e-9)
    assert kernels_used() == {"policy_batch"}


def test_metrics_are_picked_by_name(case):
    auctions, users = case
    selling = replace(auctions, conversions=auctions.quality, conversion_value=auctions.value)
    totals = replay(selling, users, [Policy(slots=4)])
    for name in METRICS:
        assert by_metric(totals.array())[name] == getattr(totals, name)
    with pytest.raises(ValueError, match="not 3 rows"):
        by_metric(np.zeros((3, 2)))


class ShutsOutPoorAds(Policy):
    def terms(self, auctions, **options):
        terms = super().terms(auctions, **options)
        return replace(terms, bid=np.where(auctions.quality < 0.3, 0.0, terms.bid))


def test_rounds_of_responses_start_without_the_ads_that_a_policy_shuts_out(case):
    auctions, users = case
    ad, policy = np.arange(len(auctions.bid)), ShutsOutPoorAds(slots=4)
    launch_revenue, *_ = settle(
        [Submarket(auctions, users, policy, ad)], np.zeros(len(ad), bool)
    ).path[0]
    page = allocate(auctions, policy, users)
    expected = page.clicks(auctions, users) * auctions.spread(auctions.weight) @ page.price
    assert launch_revenue == pytest.approx(expected)
    assert launch_revenue != pytest.approx(replay(*case, [Policy(slots=4)]).revenue[0])
