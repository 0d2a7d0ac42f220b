"""Values from marginal costs, and the audit of quality scores."""

import numpy as np
import polars as pl
import pytest

from estimators.values.audit import audit_quality
from estimators.values.likely import likely_values
from estimators.values.marginal import BANDS, bid_bands, pool_curves, sum_curves
from replay import Auctions, Policy, Users
from tests.replay.markets import KINDS
from tests.replay.plain_market import Rule
from tests.replay.test_adaptive import VALUES, as_rows, keyword


def sums_of(auctions, users, policy, ad, bounding=None):
    mean_bid = np.bincount(ad, auctions.bid) / np.bincount(ad)
    return sum_curves(auctions, users, policy, bid_bands(ad, auctions.bid, mean_bid), bounding)


def values_of(bids, effects, bounding=None, **keys):
    """From (auction × ad) bids, ranked by bid."""
    bids = np.array(bids, float)
    count, ads = bids.shape

    def users(effects):
        return Users.position(np.ones(bids.size), effects)

    sums = sums_of(
        Auctions.of(bids.ravel(), sizes=[ads] * count),
        users(effects),
        Policy(slots=len(effects), **keys),
        np.tile(np.arange(ads), count),
        bounding and {figure: users(its) for figure, its in bounding.items()},
    )
    return pool_curves(sums, ads)


def against_uniform(bids, top=4.0):
    """One ad's bids, each against a rival who bids uniformly from 0 to `top`."""
    rival = (np.arange(4000) + 0.5) / 4000 * top
    return [[bid, other] for bid in bids for other in rival]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "rule",
    [Rule(), Rule(exponent=0.5), Rule(0.8, 0.4, "anchored"), Rule(pricing="first_price")],
    ids=str,
)
def test_best_responses_give_their_values_away(kind, rule):
    plain, policy, estimates = keyword(kind, 6000), Policy(slots=3, **vars(rule)), []
    for one, value in enumerate(VALUES):
        bids, tried = 0.6 * VALUES, np.linspace(0.01, value, 300)
        bids[one] = tried[plain.profits(rule, bids, one, tried).argmax()]
        auctions, users, ad = as_rows(plain, bids)
        estimates.append(pool_curves(sums_of(auctions, users, policy, ad), 6)[0].row(one)[:3])
    low, high, value = np.array(estimates, float).T
    # At first prices one ad does best at the reserve, where no lower bid can tell its value.
    assert np.isnan(value).sum() == (rule.pricing == "first_price")
    assert np.nanmedian(np.abs(value / VALUES - 1)) < 0.04
    assert (low <= VALUES).all()
    assert (high >= VALUES).all()


def test_second_prices_worked_by_hand():
    """Passing a rival who bids b adds half a click, and costs b."""
    estimates = values_of(against_uniform([1.0]), [1, 0.5])[0].row(0)
    assert estimates == pytest.approx((1.9, 2.1, 2.0, "marginal_cost"))


def test_first_prices_worked_by_hand():
    """Clicks go as b and cost as b², so the marginal cost is 2b."""
    estimates = values_of(against_uniform([1.0]), [1], pricing="first_price")[0].row(0)
    assert estimates == pytest.approx((1.9, 2.1, 2.0, "marginal_cost"))


def test_a_lower_bid_stops_at_the_reserve():
    at_reserve = values_of(against_uniform([1.0]), [1, 0.5], reserve_price=1.0)[0].row(0)
    assert at_reserve == pytest.approx((1.0, 1.1, None, "range"))
    # A rival under the reserve is out, so clicks still go as the bid.
    near = values_of(against_uniform([1.0]), [1], pricing="first_price", reserve_price=0.95)[0]
    assert near["value_low"][0] == pytest.approx(0.95 + 1.0)


def test_uncertainty_about_users_widens_the_bounds_and_leaves_the_value():
    bounding = {"value_low": [1, 0.4], "value_high": [1, 0.6]}
    estimates = values_of(against_uniform([1.0]), [1, 0.5], bounding)[0].row(0)
    assert estimates == pytest.approx((0.95 / 0.6, 1.05 / 0.4, 2.0, "marginal_cost"))


def test_each_bid_that_an_ad_has_held_gets_its_own_value():
    """With a reserve of 0.5, passing a rival who bids b costs b − 0.25 for half a click."""
    table, markups = values_of(against_uniform([1.0, 3.0]), [1, 0.5], reserve_price=0.5)
    assert markups.filter(pl.col("bid_band") < BANDS)["value"].to_list() == pytest.approx(
        [1.5, 5.5 / 3]
    )
    assert table["value"][0] == pytest.approx((1.5 + 5.5) / 2)


def test_a_bid_held_only_briefly_takes_the_ads_usual_markup():
    _, markups = values_of([*against_uniform([1.0]), [2.0, 0.1]], [1, 0.5])
    assert markups.filter(pl.col("bid_band") < BANDS)["value"].to_list() == pytest.approx([2, 2])


def test_ads_that_never_change_slot_get_bounds_and_a_flag():
    table, _ = values_of([[50, 10, 1, 0.2, 0]] * 10, [1, 0.5], reserve_price=0.5)
    assert table["value"].is_null().all()
    assert table.drop("value").rows() == [
        pytest.approx(row)
        for row in [
            (50, None, "always_top"),
            (10, (50 - 0.5 * 1) / 0.5, "range"),
            (1, 50, "never_wins"),
            (0.2, 10, "never_wins"),
            (None, None, None),
        ]
    ]


def test_an_ad_under_the_reserve_never_wins_and_is_worth_less_than_it():
    table, _ = values_of([[5, 0.45]] * 10, [1, 0.5], reserve_price=0.5)
    assert table.row(1) == pytest.approx((0.45, 0.5, None, "never_wins"))


def test_slots_with_equal_attention_give_no_value():
    table, _ = values_of(against_uniform([1.0]), [0.7, 0.7])
    assert table.row(0)[:3] == (1.0, None, None)


@pytest.mark.parametrize("spread", [0.0, 2.0], ids=["alike keywords", "unlike keywords"])
def test_likely_values_are_as_often_over_the_truth_as_under_it(spread):
    rng, keyword_index = np.random.default_rng(0), np.arange(4000) // 8
    true = np.exp(rng.normal(0, spread, 500)[keyword_index] + rng.normal(0, 0.7, 4000))
    low = true / 8 ** rng.random(4000)
    ranged = np.arange(4000) % 8 == 0
    ads = pl.DataFrame(
        {
            "keyword_index": keyword_index,
            "bid": np.where(ranged, low, true / 1.4),
            "value_low": np.where(ranged, low, true),
            "value_high": np.where(ranged, 8 * low, true),
            "value": pl.Series(np.where(ranged, np.nan, true)).fill_nan(None),
        }
    )
    likely = likely_values(ads)
    assert likely[~ranged] == pytest.approx(true[~ranged])
    errors, at_middle = (np.log(guess / true)[ranged] for guess in (likely, low * 8**0.5))
    assert abs(np.median(errors)) < 0.1
    assert errors.std() < at_middle.std()
    assert np.isnan(likely_values(ads.head(4))).all()


def scored_ads(rng, ctr_slope, value_slope, ads=120):
    keyword = np.arange(ads) // 4
    log_ctr = rng.normal(-2.5, 0.5, ads)
    log_value = 0.4 * log_ctr + rng.normal(1, 0.6, ads)
    noise = rng.normal(0, 1, ads)[keyword] + rng.normal(0, 0.25, ads)
    return pl.DataFrame(
        {
            "keyword": keyword,
            "clicks": 100,
            "log_quality": ctr_slope * log_ctr + value_slope * log_value + noise,
            "ctr": np.exp(log_ctr),
            "value": np.exp(log_value),
        }
    )


@pytest.mark.parametrize(
    ("slopes", "follows"),
    [((1, 0), "click rate"), ((0, -1), "inverse of value"), ((1, -1), "both"), ((0, 0), "neither")],
)
def test_the_audit_finds_what_scores_follow_with_honest_errors(slopes, follows):
    rng = np.random.default_rng(0)
    audits = pl.DataFrame([audit_quality(scored_ads(rng, *slopes)) for _ in range(150)])
    assert (audits["follows"] == follows).all()
    for name, slope in zip(("ctr_slope", "value_slope"), slopes, strict=True):
        assert audits[name].mean() == pytest.approx(slope, abs=0.02)
        assert audits[f"{name}_se"].mean() == pytest.approx(audits[name].std(), rel=0.2)


def test_too_few_clicked_ads_give_no_audit():
    ads = scored_ads(np.random.default_rng(0), 1, 0)
    assert audit_quality(ads.head(12)) is None
    assert audit_quality(ads.with_columns(clicks=5)) is None
    assert audit_quality(ads.with_columns(value=1.0)) is None


def test_sums_with_and_without_bounding_users_can_be_joined():
    """A placement of one slot has no bounding users, and one of three has."""
    auctions, ad = Auctions.of([3.0, 2.0, 1.0], sizes=[3]), np.arange(3)
    users = Users.position(np.ones(3), [1.0, 0.5])
    plain, bounded = (
        sums_of(auctions, users, Policy(slots=2), ad, bounding)
        for bounding in ({}, {"value_low": users, "value_high": users})
    )
    assert plain.schema == bounded.schema
