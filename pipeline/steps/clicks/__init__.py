"""The click model: fitted where the log has clicks, and otherwise taken from what it does have."""

from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.clicks.fitting import fit_clicks
from pipeline.steps.clicks.given import given_clicks
from pipeline.steps.clicks.result import Clicks
from pipeline.steps.rule import LOGGED_RULE
from pipeline.steps.study import Step, Study

__all__ = ["CLICK_MODEL", "Clicks", "fit_clicks"]


def click_model(study: Study) -> Clicks:
    """Position effects × ad effects, or a cascade with abandonment, by maximum likelihood."""
    log, rule = study[CATALOGUE], study[LOGGED_RULE]
    if not log.has("clicked"):
        return given_clicks(study.settings, log, rule.rule.slots)
    return fit_clicks(study, log, rule)


CLICK_MODEL = Step(
    "click_model", "Fitting the click model", click_model, Clicks, (CATALOGUE, LOGGED_RULE)
)
