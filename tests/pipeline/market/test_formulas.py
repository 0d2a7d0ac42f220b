"""A shop's own score, eligibility and parameters, against separate, plain code."""

import json
import re
from functools import cache

import numpy as np
import polars as pl
import pytest
import tomlkit

from pipeline.api import InputError, fit, load, study
from tests.benchmarks.formulas import CHALLENGERS, CHANGES, errors
from tests.pipeline.market.shops import QUICK, assert_same
from tests.pipeline.plain_formula import EFFECTS, FLOORS, PARAMETERS, SCORE, Shop, floors_table

SHOP = Shop(auctions=3000)
INFERRED = {"parameters": dict.fromkeys(PARAMETERS, "infer")}
SMALL = pl.DataFrame(
    {
        "auction_id": [1, 1, 1],
        "ad_id": [*"abc"],
        "bid": [4.0, 3.0, 1.0],
        "x": [0.25, 1.0, 4.0],
        "kind": ["new", "old", "old"],
    }
)


def codes(answer):
    return {warning.code for warning in answer.warnings}


@cache
def market():
    return SHOP.fit()


@cache
def small():
    return fit(SMALL, config={"auction": {"slots": 1}})


def known_clicks(shop, log, **auction):
    """A market whose clicks are given, so that its totals are exactly those of the plain code."""
    chances = shop.traffic["ctr"][shop.traffic["present"]]
    log = log.drop("clicked").with_columns(chance=chances)
    clicks = {"position_effects": EFFECTS[: shop.slots]}
    return shop.fit(log, columns={"quality": "chance"}, clicks=clicks, auction=auction)


def test_the_log_and_every_change_replay_exactly():
    exact = known_clicks(SHOP, SHOP.log())
    assert exact.rule.table.select("position_match", "price_match").row(0) == (1, 1)
    swept = {"b": [0.0, 1.0], "m": [0.0, 2.0], "bar": [0.2, 0.45]}
    higher = FLOORS + 0.2005
    policies = [{"parameters": swept}, {"by_segment": floors_table(higher)}]
    *rows, floored = exact.what_if(policies=policies).frontier.to_dicts()
    assert len(rows) == 9
    for row in rows:
        own = {name: row[f"parameter_{name}"] for name in PARAMETERS}
        assert own == json.loads(row["parameters"])
        assert [row["revenue"], row["clicks"]] == pytest.approx(SHOP.totals(**own)[:2], rel=1e-9)
    assert floored["revenue"] == pytest.approx(SHOP.totals(floors=higher)[0], rel=1e-9)


@pytest.mark.parametrize(
    ("score", "winner", "price"),
    [
        ("bid * x ^ k", "b", 2.0),
        ("x ^ k * BID::DOUBLE / 7", "b", 2.0),
        ("bid ^ 2 * x", "b", 2.0),
        ("pow(bid * sqrt(x), 1 + k)", "b", 2.0),
        ("(bid + 2 * k) * x", "c", 0.0),
        ("bid * (1 - k * x)", "a", 1.5 / 0.875),
        ("bid + k * ln(x) - -1", "a", 3 + np.log(2)),
        ("CASE WHEN kind = 'new' THEN bid / 2 + k ELSE bid END", "b", 2.5),
        ("if(x > k, bid, 2 * bid) * LEAST(x, k)", "a", 3.0),
        ("bid * ln(x * 4 * k * 2)", "b", np.log(16) / np.log(4)),
    ],
)
def test_every_way_of_writing_a_score(score, winner, price):
    keys = {"parameters": {"k": 0.5}} if re.search(r"\bk\b", score) else {}
    shown = small().what_if(score=score, **keys).rows().collect().row(-1, named=True)
    assert (shown["ad_id"], shown["price"]) == (winner, pytest.approx(price))


def test_a_least_score_is_in_the_formulas_own_units():
    shown = small().what_if(score="bid ^ 2", reserve_score=12.25).rows().collect()
    assert shown["price"][-1] == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"score": "LEAST(bid, 50) * x"},
            r"policies\[1\]: .*least\(bid, 50\) is not linear.*Write",
        ),
        ({"score": "bid ^ 2 + x"}, "adds a term to a power of the bid"),
        ({"score": "x / bid"}, "is not linear"),
        ({"score": "bid ^ x"}, "is not linear"),
        ({"score": "CASE WHEN bid > 1 THEN bid ELSE 0 END"}, "is not linear"),
        ({"score": "x"}, "does not name the bid"),
        ({"score": "bid ^ k", "parameters": {"k": -1}}, "must rise with the bid"),
        ({"score": "bid * xx"}, "no column 'xx'.*under parameters"),
        ({"score": "bid * kind"}, "cannot be used"),
        ({"score": "bid * sum(x)"}, "looks across rows"),
        ({"score": "bid * (SELECT 1 FROM read_text('x'))"}, "cannot be used"),
        ({"score": "bid * position"}, "known only after"),
        ({"score": "-bid * x"}, "gives no row a score"),
        ({"score": "bid * x", "exponent": 0.5}, "exponent is a setting of the built-in score"),
        ({"score": "bid * x", "ranker": "markov"}, "has its own score"),
        ({"score": "bid * x", "parameters": {"x": 1}}, "name of a column"),
        ({"score": "bid * slots", "parameters": {"slots": 1}}, "a column's or a key's name"),
        ({"score": "bid * k", "parameters": {"k": 1, "kk": 2}}, "names the parameter 'kk'"),
        ({"score": "bid * k", "parameters": {"k": "infer"}}, "should be a valid number"),
        ({"eligibility": "bid > 1"}, "names the bid"),
        ({"eligibility": "x + 1"}, "should be a condition"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place_and_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        small().what_if(**keys)


def test_a_file_keeps_the_columns_that_a_formula_names(tmp_path):
    SMALL.write_csv(path := tmp_path / "log.csv")
    rule = {"slots": 1, "score": "bid * X ^ k", "parameters": {"k": 0.5}}
    fit(path, config={"auction": rule}).save(tmp_path / "saved")
    answer = load(tmp_path / "saved").what_if(parameters={"k": 0})
    assert answer.frontier["revenue"].to_list() == pytest.approx([2, 3])
    with pytest.raises(InputError, match=r"no column 'y'.*auction\.score.*under parameters"):
        fit(path, config={"auction": {"score": "bid * y"}})
    with pytest.raises(InputError, match="exponent is a setting of the built-in score"):
        load(tmp_path / "saved").what_if(exponent=0.5)


@pytest.mark.parametrize("cell", [None, float("nan"), float("inf"), 0.0, -1.0])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_rows_with_no_score_are_counted_and_do_not_compete(tmp_path, cell, suffix):
    log, path = SMALL.with_columns(x=pl.Series([1.0, cell, 2.0])), tmp_path / f"log.{suffix}"
    getattr(log, f"write_{suffix}")(path)
    answer = fit(path, config={"auction": {"slots": 1, "score": "bid * sqrt(x)"}}).what_if(slots=1)
    assert answer.frontier["revenue"][0] == pytest.approx(2**0.5)
    [warning] = [each for each in answer.warnings if each.code == "unranked-rows"]
    assert warning.figures["rows"] == 1


@pytest.mark.parametrize("evidence", ["cents", "order", "score", "one slot", "first price"])
def test_parameters_are_recovered_unaided(evidence):
    shop = Shop(seed=3, auctions=3000, slots=1 if evidence == "one slot" else 3)
    log = shop.log().with_columns(pl.col("price").round(2), pl.col("total") * 1000)
    if evidence == "first price":
        log = log.with_columns(price=pl.when(pl.col("position") > 0).then("bid"))
    columns = {"score": {"score": "total"}, "order": {"price": ""}}.get(evidence)
    rule = shop.fit(log, auction=INFERRED, columns=columns).rule.summary()
    found = rule["inferred_parameters"]
    for name, true in PARAMETERS.items():
        assert found[name]["value"] == pytest.approx(true, abs=0.01)
        assert found[name]["low"] - 1e-3 <= true <= found[name]["high"] + 1e-3
    bases = {"score": "scores", "order": "order", "first price": "order"}
    assert found["b"]["basis"] == bases.get(evidence, "prices")
    assert rule["fidelity"]["position_match"] > 0.999


def test_parameters_need_not_be_round_and_an_increment_is_found_beside_them():
    odd = {"a": 0.7371, "b": -0.219, "m": 13.7}
    log = SHOP.log(**odd)
    dearer = pl.min_horizontal(pl.col("price") + 0.01 * (pl.col("price") > pl.col("floor")), "bid")
    log = log.with_columns(price=pl.when(pl.col("position") > 0).then(dearer))
    rule = SHOP.fit(log, auction=INFERRED).rule.summary()["logged_rule"]
    assert {name: rule["parameters"][name] for name in odd} == pytest.approx(odd, rel=1e-3)


@pytest.mark.parametrize(
    ("score", "more", "loose"),
    [
        (SCORE.replace("relevance ^ b", "relevance ^ b * twin ^ d"), ["d"], "b and d apart"),
        (f"d * ({SCORE})", ["d"], "tell d:"),
    ],
)
@pytest.mark.parametrize("columns", [None, {"price": ""}])
def test_it_says_which_parameters_the_log_cannot_tell(score, more, loose, columns):
    log = SHOP.log().with_columns(pl.col("price").round(2), twin=pl.col("relevance") ** 2)
    parameters = PARAMETERS | dict.fromkeys(["a", "b", *more], "infer")
    fitted = SHOP.fit(log, auction={"score": score, "parameters": parameters}, columns=columns)
    rule = fitted.rule.summary()
    assert any(loose in text for text in rule["warnings"])
    assert rule["logged_rule"]["parameters"]["a"] == pytest.approx(0.8, abs=0.01)
    assert rule["fidelity"]["position_match"] > 0.995


def test_a_log_with_no_outcomes_cannot_give_parameters():
    rule = {"score": "bid * x ^ k", "parameters": {"k": "infer"}}
    with pytest.raises(InputError, match="auction: the log cannot tell k"):
        fit(SMALL, config={"auction": rule})


def test_a_formula_that_lacks_a_term_is_shown_to_be_wrong():
    parameters = {name: PARAMETERS[name] for name in ("a", "b", "c", "bar")}
    rule = {"score": SCORE.partition(" + ")[0], "parameters": parameters}
    wrong = SHOP.fit(auction=rule, columns={"score": "total"})
    worst = wrong.rule.summary()["score_rows"][0]
    assert worst["logged_score"] > 1.1 * worst["formula"]
    assert {"poor-fidelity", "score-differs"} <= codes(wrong.what_if(slots=2))


@pytest.mark.parametrize("dropped_in", ["toys", None])
def test_a_lower_bar_needs_rows_under_todays_in_that_segment(dropped_in):
    shop = Shop(auctions=3000, keywords=200)
    is_cut = (pl.col("category") == dropped_in) if dropped_in else pl.lit(True)
    fitted = shop.fit(shop.log().filter(~(is_cut & (pl.col("relevance") < 0.3))))
    tables = [pl.DataFrame({"category": [name], "bar": [0.29]}) for name in ("toys", "home")]
    others = [{"parameters": {"bar": [0.2, 0.4]}}, {"eligibility": "true"}]
    frontier = fitted.what_if(policies=[{"by_segment": tables}, *others]).frontier
    assert frontier["supported"].to_list() == [True, False, bool(dropped_in), False, True, False]
    assert "for their relevance" in frontier["unsupported_reason"][1]


def test_a_question_that_ranks_by_a_new_column_is_warned_and_moves_no_baseline():
    before = market().what_if(parameters={"b": 1})
    rival = market().what_if(score=SCORE.replace("pctr", "better"))
    [warning] = [each for each in rival.warnings if each.code == "uncalibrated-signal"]
    assert (warning.impact, '["better"]' in warning.text) == ("high", True)
    assert "uncalibrated-signal" not in codes(before)
    assert rival.frontier["clicks"][0] == before.frontier["clicks"][0]


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_lifts_are_near_the_truth(users):
    rows = pl.DataFrame(errors(Shop(auctions=120_000, users=users), CHANGES | CHALLENGERS))
    assert rows["error"].abs().max() < 1
    assert rows["true"].abs().max() > 5


@pytest.mark.slow
def test_a_better_click_model_is_seen_to_be_better_with_campaigns_and_conversions():
    shop = Shop(auctions=100_000, keywords=400)
    log = shop.log().with_columns(pl.col("ad_id") % 90, campaign_id=pl.col("ad_id") % 30)
    fitted = shop.fit(log, clicks={"signals": ["better", "worse"]}, columns={"converted": "orders"})
    answer = fitted.what_if(
        policies=[{"score": SCORE.replace("pctr", "better")}, {"parameters": {"b": 1.5}}]
    )
    _, rival, relevant = answer.frontier.to_dicts()
    assert rival["clicks_lift"] == pytest.approx(shop.lifts(model="better")["clicks"], abs=0.007)
    assert relevant["conversions_lift"] == pytest.approx(
        shop.lifts(b=1.5)["conversions"], abs=0.015
    )
    scores = answer.click_scores.sort("rescaled_log_loss")
    assert scores["score", "number"].rows() == [("better", 1), ("pctr", 0), ("worse", None)]
    assert scores["calibration"][0] == pytest.approx(1, abs=0.05)

    shown = answer.rows().filter(number=1).collect()
    never = log.group_by(pl.col("keyword", "ad_id").cast(pl.String)).agg(
        never=pl.max("position") == 0
    )
    share = shown.join(never, on=["keyword", "ad_id"])["never"].mean()
    assert scores["never_shown_share"][0] == pytest.approx(share, abs=0.004)
    assert share > 0


@pytest.mark.slow
def test_in_equilibrium_the_bounds_hold_the_true_values():
    shop = Shop(auctions=4000, bidding="equilibrium")
    clicks = {"position_effects": EFFECTS[:3]}
    values = shop.fit(shop.log(np.zeros(4)), clicks=clicks, values={"method": "sne"}).values
    ads = values.table.with_columns(
        true=shop.truth["value"].ravel()[values.table["ad_id"].cast(int)]
    )
    bounded = ads.drop_nulls(["sne_low", "sne_high"])
    assert values.summary()["sne_share"] == pytest.approx(1)
    assert len(bounded) > 150
    assert bounded["true"].is_between(bounded["sne_low"] - 1e-6, bounded["sne_high"] + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("bidders", ["fixed", "equilibrium", "adaptive"])
def test_a_formula_for_the_built_in_score_gives_its_numbers(bidders):
    shop = Shop(auctions=2000, keywords=8, users="cascade")
    log = shop.log(b=0, c=0, bar=0).with_columns(score_bonus=pl.col("pctr") * pl.col("margin"))
    common = {
        "columns": {"quality": "pctr", "reserve_price": "floor"},
        "clicks": {"signals": ["score_bonus"]},
    }
    own = {"score": "bid * quality ^ a + m * score_bonus", "parameters": {"a": 0.8, "m": 0.6}}
    one = fit(log, config=common | {"auction": own}).what_if(
        parameters={"a": [0.4, 1], "m": [0, 1]}, bidders=bidders
    )
    other = fit(log, config=common).what_if(exponent=[0.4, 1], bonus_weight=[0, 1], bidders=bidders)
    lifts = pl.col("^(revenue|clicks|welfare)(_lift.*)?$")
    assert_same(one.frontier.select(lifts), other.frontier.select(lifts))


@pytest.mark.slow
def test_the_default_study_moves_the_users_own_parameters(tmp_path, cli):
    SHOP.log().write_parquet(path := tmp_path / "log.parquet")
    config = SHOP.config(clicks={"signals": ["better"]}, study={"bidders": "fixed"}, **QUICK)
    results = study(path, config=config, out=tmp_path / "out")
    assert {*PARAMETERS, "reserve price", "better"} <= {*results.frontier["policy"]}
    assert results.frontier["exponent"].unique().to_list() == [1]
    assert results.summary["logged_rule"]["parameters"] == PARAMETERS
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(text in page for text in ("Changing only b<", "b: 0.75", "Which click score is"))
    assert (tmp_path / "out" / "click_scores.csv").exists()

    done = cli("explain", "7", "--out", tmp_path / "out", "--set", "parameters.b=2")
    assert (done.status, "b = 2" in done.out, "relevance" in done.out) == (0, True, True)
    refused = cli("explain", "7", "--out", tmp_path / "out", "--set", "exponent=2")
    assert "built-in score" in refused.err


@pytest.mark.slow
def test_a_backtest_infers_the_treatments_parameters(tmp_path, cli):
    control, treated = Shop(auctions=20_000).log(), Shop(auctions=20_001).log(b=1.5)
    treated = treated.with_columns(pl.col("auction_id") + 10**6, arm=pl.lit("B"))
    pl.concat([control.with_columns(arm=pl.lit("A")), treated]).write_parquet(
        tmp_path / "log.parquet"
    )
    (tmp_path / "config.toml").write_text(tomlkit.dumps(SHOP.config(study={"bidders": "fixed"})))
    arms = ("--experiment", "arm", "--treatment", "B", "--config", tmp_path / "config.toml")
    done = cli("backtest", tmp_path / "log.parquet", *arms, "--out", tmp_path / "out")
    assert "a = 0.8, b = 1.5, bar = 0.3" in done.out
    predicted = pl.read_csv(tmp_path / "out" / "backtest.csv").row(1, named=True)
    assert predicted["lift"] == pytest.approx(Shop().lifts(b=1.5)["revenue"], abs=0.01)
