"""Every chart that a study's findings allow, by name."""

from pipeline.report.charts import fits, frontier
from pipeline.report.charts.style import Chart, Spec, specify
from pipeline.report.findings import Findings


def gallery(found: Findings) -> dict[str, Spec]:
    table, best, limits = found.frontier.table, found.frontier.recommendation, found.settings.study
    ads, fitted = found.ads(), found.distributions
    charts: dict[str, Chart | None] = {
        "revenue_clicks": frontier.tradeoff(table, "clicks", limits.max_clicks_loss, best),
        "revenue_welfare": frontier.tradeoff(table, "welfare", limits.max_welfare_loss, best),
        "exponent": frontier.sweep(table, "exponent"),
        "reserve_price": frontier.sweep(table, "reserve_price"),
    }
    if found.clicks.name == "position" and len(found.clicks.position_effects) > 1:
        charts["position_effects"] = fits.position_effects(found.clicks.position_effects)
    if len(leaving := ads["abandonment"].drop_nulls()):
        charts["abandonment"] = fits.abandonment(leaving.to_numpy())
    if fitted.value:
        charts["values"] = fits.values(ads["value"].drop_nulls().to_numpy(), fitted.value)
    if fitted.relevance:
        charts["relevance"] = fits.relevance(ads["ctr"].drop_nulls().to_numpy(), fitted.relevance)
    if fitted.copula:
        charts["copula"] = fits.value_against_relevance(ads)
    return {name: specify(chart) for name, chart in charts.items() if chart is not None}
