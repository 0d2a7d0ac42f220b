"""The click model: fitted where the log has clicks, and otherwise taken from what it does have."""

from pipeline.fitted.clicks import ClickFit
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.fitting import fit_clicks
from pipeline.steps.click_model.given import given_clicks
from pipeline.steps.logged_rule.step import LOGGED_RULE
from pipeline.study.step import Step, Study


def click_model(study: Study) -> ClickFit:
    """Position effects × ad effects, or a cascade with abandonment, by maximum likelihood."""
    log, rule = study[CATALOGUE], study[LOGGED_RULE]
    if not log.has("clicked"):
        return given_clicks(study.settings, log, [each.rule.slots for each in rule.each])
    return fit_clicks(study, log, rule)


CLICK_MODEL = Step(
    "click_model", "Fitting the click model", click_model, ClickFit, (CATALOGUE, LOGGED_RULE)
)
