"""A marketplace with everything, through the commands, the report and every table."""

from dataclasses import replace

import polars as pl
import pytest

from pipeline.api import study
from tests.pipeline.marketplaces.markets import EFFECTS, everything, toml
from tests.pipeline.plain_auction import Rule
from tests.pipeline.plain_marketplace import APP, WEB, Marketplace
from tests.pipeline.studies import EXACT, NO_PICTURES, assert_same_numbers, save, studied, summary

pytestmark = pytest.mark.slow

POLICY = {"name": "dearer app", "reserve_price": 1.1, "placements": ["app"]}
HOSTILE = "=app<script>alert(1)</script>"


@pytest.fixture(scope="module")
def market():
    return everything(12_000)


@pytest.fixture(scope="module")
def out(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("everything")
    config = save(
        toml([POLICY], NO_PICTURES, ["fixed", "equilibrium", "adaptive"]), folder / "c.toml"
    )
    study(market.log(), config=config, out=folder / "out")
    return folder / "out"


def table(out, name):
    return pl.read_parquet(out / f"{name}.parquet").filter(bidders="fixed")


def test_the_summary_has_each_placement(out):
    found = summary(out)
    web, app = (found["placements"][name] for name in ("web", "app"))
    assert found["logged_rule"] == web["logged_rule"]
    assert (app["logged_rule"]["slots"], app["logged_rule"]["exponent"]) == (2, 0.7)
    assert app["fidelity"] == EXACT
    assert app["position_effects"] == pytest.approx(APP.effects, abs=0.12)
    assert found["replayed"]["revenue"] == pytest.approx(found["observed"]["revenue"], rel=0.05)


def test_placements_campaigns_and_advertisers_add_up_to_the_frontier(out):
    logged, policy = table(out, "frontier").to_dicts()
    placements, slices = table(out, "placements"), table(out, "slices")
    for metric in ("revenue", "clicks", "conversions", "sales"):
        spent = "spend" if metric == "revenue" else metric
        parts = [(table(out, name), spent) for name in ("campaigns", "advertisers")]
        parts += [(slices.filter(slice=name), metric) for name in ("placement", "bid_unit")]
        for part, column in [(placements, metric), *parts]:
            assert part[column].sum() == pytest.approx(policy[metric], rel=1e-9)
            assert part[f"{column}_logged"].sum() == pytest.approx(logged[metric], rel=1e-9)
    web, app = placements.to_dicts()
    assert web["revenue_lift_low"] == web["revenue_lift_high"] == pytest.approx(0, abs=1e-12)
    assert app["clicks_lift_low"] < app["clicks_lift"] < app["clicks_lift_high"] < 0
    row = table(out, "advertisers").sort("spend").row(-1, named=True)
    assert row["cost_per_conversion"] == pytest.approx(row["spend"] / row["conversions"])
    assert row["return_on_spend"] == pytest.approx(row["sales"] / row["spend"])


def test_explain_shows_the_placements_rule_and_prices_in_their_units(market, out, cli):
    log = market.log()
    won = log.filter(placement="app", bid_unit="thousand", position=1).row(0, named=True)
    shown = cli("explain", won["auction_id"], "--out", out, "--policy", "dearer app").out
    assert "Placement: app" in shown
    assert "B: score ranking with exponent 0.7, reserve price 1.1" in shown
    line = next(line for line in shown.splitlines() if won["ad_id"] in line)
    assert line.split()[1] == "thousand"
    assert line.split().count(f"{won['price']:.4g}") >= 2
    assert cli("explain", won["auction_id"], "--out", out, "--bidders", "adaptive").status == 0
    assert "no placement 'tv'" in cli("explain", 1, "--out", out, "--set", "placements=tv").err


def test_the_report_shows_placements_and_conversions(tmp_path, market, browser):
    log = market.log().head(30_000).with_columns(pl.col("placement").replace("app", HOSTILE))
    config = {"policies": [{"bonus_weight": [0.0, 0.5, 2.0]}, {"exponent": 0.5}]}
    study(log, config=config | {"study": {"bidders": "fixed"}}, out=tmp_path)
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.on("dialog", errors.append)
    page.goto((tmp_path / "report.html").as_uri())
    for chart in ("explorer-chart", "bonus_weight"):
        page.locator(f"#{chart} svg").first.wait_for()
    page.get_by_label("Across").select_option("sales")
    page.wait_for_selector("#explorer-chart >> text=Change in sales")
    text = page.inner_text("main")
    assert errors == []
    assert all(words in text for words in (HOSTILE, "How clicks convert", "return on spend"))
    assert "reserve prices are per click. The table is of" in text
    cut_off = "tables => tables.filter(t => t.scrollWidth > t.clientWidth).length"
    assert page.locator(".scroll").evaluate_all(cut_off) == 0
    assert f"'{HOSTILE}" in (tmp_path / "placements.csv").read_text()


def test_numbers_do_not_depend_on_row_order_or_shards(tmp_path):
    log, config = everything(3000).log(), toml([POLICY], bidders=["fixed", "adaptive"])
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    assert_same_numbers(
        studied(tmp_path / "a", log, config),
        studied(tmp_path / "b", shuffled, config, shard_rows=1500),
    )


def test_a_limit_on_conversions_vetoes_a_policy(tmp_path):
    log = Marketplace(auctions=6000, conversions=True).log(clicks=False)
    before = "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.35]"
    loose = "max_clicks_loss = 0.5\nmax_welfare_loss = 0.5\n"
    free = studied(tmp_path / "a", log, toml([{"exponent": 0.3}], before, study=loose))
    assert free.recommendation.change
    lost = -free.frontier.table["conversions_lift"][1]
    limit = f"{loose}max_conversions_loss = {lost / 2:.4f}"
    limited = studied(tmp_path / "b", log, toml([{"exponent": 0.3}], before, study=limit))
    assert not limited.recommendation.change
    assert "% of conversions" in limited.recommendation.text


@pytest.mark.parametrize("app_scale", [1, 5])
def test_a_setting_for_each_placement_is_given_only_where_it_is_better(tmp_path, app_scale):
    alike = replace(WEB, rule=Rule(reserve_price=0.0))
    market = Marketplace(
        auctions=20_000, placements={"web": alike, "app": replace(alike, share=0.4)}
    )
    scale = pl.when(placement="app").then(app_scale).otherwise(1)
    log = market.log(clicks=False).with_columns(pl.col("bid", "price") * scale)
    config = toml([{"exponent": 1.0}], "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.35]")
    found = studied(tmp_path, log, config).placements
    if app_scale == 1:
        assert found.gains[0].revenue_lift < 0.01
    else:
        web, app = found.table["reserve_price"]
        assert app > 3 * web
        assert found.gains[0].revenue_lift_low > 0.01


def test_budgets_are_spent_across_placements_and_units(tmp_path):
    market = everything(1500, days=1)
    log = market.log(clicks=False).with_columns(advertiser_id="campaign_id")
    free = studied(tmp_path / "a", log, toml([POLICY], EFFECTS)).impact.advertisers
    budgets = free.select("advertiser_id", budget=pl.col("spend_logged") / 2)
    limit = f"budgets = {str(save(budgets, tmp_path / 'budgets.csv'))!r}"
    capped = studied(tmp_path / "b", log, toml([POLICY], EFFECTS, study=limit))
    spent = capped.impact.advertisers.join(budgets, on="advertiser_id").filter(pl.col("budget") > 3)
    assert len(spent) > 10
    assert (spent["spend_logged"] - spent["budget"]).is_between(0, 1.5).all()
    total = capped.impact.placements["revenue"].sum()
    assert total == pytest.approx(capped.frontier.table["revenue"][1], rel=1e-9)


def test_backtest_infers_and_predicts_a_change_on_one_placement(tmp_path, cli):
    control = everything(15_000)
    app = control.placements["app"]
    dearer = replace(app, rule=replace(app.rule, reserve_price=1.6, bonus_weight=0.5))
    treatment = replace(control, placements=control.placements | {"app": dearer})
    arms = [
        market.log().filter(pl.col("auction_id") % 2 == odd).with_columns(arm=pl.lit(arm))
        for odd, (arm, market) in enumerate([("control", control), ("treatment", treatment)])
    ]
    config = save('[study]\nbidders = "fixed"', tmp_path / "c.toml")
    path = save(pl.concat(arms), tmp_path / "log.parquet")
    ran = cli("backtest", path, "--experiment", "arm", "--config", config, "--out", tmp_path / "o")
    assert "reserve price 1.6 and bonus weight 0.5 on app alone" in ran.out
    found = pl.read_parquet(tmp_path / "o" / "backtest.parquet")
    assert set(found["metric"]) == {"revenue", "clicks", "conversions", "sales"}
    before, after = (market.totals()["all"] for market in (control, treatment))
    for row in found.filter(pl.col("metric").is_in(["revenue", "clicks"])).to_dicts():
        margin = 2 * (row["lift_high"] - row["lift"])
        truth = after[row["metric"]] / before[row["metric"]] - 1
        assert row["lift"] == pytest.approx(truth, abs=margin)
