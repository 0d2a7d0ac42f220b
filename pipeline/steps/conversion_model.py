"""The step that says how often clicks convert, and for how much."""

from pipeline.fitted.conversions import ConversionFit
from pipeline.steps.catalogue import CATALOGUE
from pipeline.study.step import Step, Study


def conversion_model(study: Study) -> ConversionFit:
    """Conversions per click, calibrated on those that followed, and the sales that they bring."""
    log = study[CATALOGUE]
    return ConversionFit(metrics=["conversions", "sales"][: 1 + log.has("conversion_value")])


def _has_conversions(study: Study) -> bool:
    return any(map(study[CATALOGUE].has, ("conversion_rate", "converted", "conversion_value")))


CONVERSION_MODEL = Step(
    "conversion_model",
    "Calibrating conversions",
    conversion_model,
    ConversionFit,
    (CATALOGUE,),
    ("conversions",),
    _has_conversions,
)
