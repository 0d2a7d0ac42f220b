"""What must hold of a step's result before a night's report may rest on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pipeline.fits.clicks.diagnosis import GOOD_CALIBRATION
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.values.stored import ValueFit
from pipeline.formatting import share
from pipeline.nightly.exports import Exports
from pipeline.steps.order import CATALOGUE, CLICK_MODEL, LOGGED_RULE, VALUE_BOUNDS
from pipeline.steps.step import Step
from pipeline.steps.study import Study

_MOST_DEVIATION = 0.05


@dataclass(frozen=True)
class Verdict:
    outcome: Literal["pass", "warn", "block"]
    text: str
    figures: Mapping[str, float | None] = field(default_factory=dict)
    """What was measured, to be plotted over time."""

    def with_warnings(self, warnings: Sequence[str]) -> "Verdict":
        if not warnings:
            return self
        if self.outcome == "pass":
            return Verdict("warn", " ".join(warnings), self.figures)
        return Verdict(self.outcome, " ".join([self.text, *warnings]), self.figures)


@dataclass(frozen=True)
class Check:
    step: Step[Any]
    judge: Callable[[Any, Study, Exports], Verdict]
    can_block: bool = False


def window_coverage(log: LogSummary, study: Study, exports: Exports) -> Verdict:
    """Every day of the window has auctions. Too few stop the run."""
    window, least = study.window or log.days, study.settings.nightly.min_coverage
    missing = [day for day in window if day not in log.days]
    text = f"{len(log.days)} of {len(window)} days have auctions."
    figures = {"coverage": len(log.days) / len(window)}
    if not missing:
        return Verdict("pass", text, figures)
    text += f" Missing: {', '.join(missing)}."
    if len(log.days) < least * len(window):
        return Verdict("block", f"{text} Supply them, or lower nightly.min_coverage.", figures)
    return Verdict("warn", text, figures)


def fidelity(rule: LoggedRule, study: Study, exports: Exports) -> Verdict:
    """The logged rule reproduces the log. If it stops doing so, the last good report stays."""
    least, history = study.settings.nightly.min_fidelity, exports.history()
    if rule.fidelity is None:
        unchecked = "The log has neither positions nor prices to check."
        return Verdict("warn", rule.warnings[0] if rule.poor_fidelity() else unchecked)
    text = (
        f"The rule reproduces {share(rule.position_match)} of positions and "
        f"{share(rule.price_match)} of prices."
    )
    if rule.impression_ratio is not None:
        text += f" It shows {rule.impression_ratio:.2f} times as many ads as the log."
    figures = {"fidelity": rule.fidelity, **rule.matches()}
    # With no good report to protect, a poor one is still the best way to see what is wrong.
    if history and rule.fidelity < least <= (history[-1].fidelity or 0):
        return Verdict(
            "block",
            (
                f"{rule.warnings[0] if rule.warnings else text} To go on regardless, lower "
                "nightly.min_fidelity."
            ),
            figures,
        )
    return Verdict("warn" if rule.poor_fidelity() else "pass", text, figures)


def calibration(clicks: ClickFit, study: Study, exports: Exports) -> Verdict:
    """On held-out pages, clicks fall where the model says."""
    if (error := clicks.calibration_error) is None:
        return Verdict(
            "warn" if clicks.fitted else "pass", "There are no held-out clicks to check."
        )
    return Verdict(
        "pass" if error <= GOOD_CALIBRATION else "warn",
        f"{share(error)} of held-out clicks are misplaced, beyond chance.",
        {"calibration_error": error},
    )


def convergence(clicks: ClickFit, study: Study, exports: Exports) -> Verdict:
    """The click fit reached its optimum."""
    return (
        Verdict("pass", "Converged.", {"converged": 1})
        if clicks.converged
        else Verdict("warn", "The fit did not converge.", {"converged": 0})
    )


def sne_deviation(values: ValueFit, study: Study, exports: Exports) -> Verdict:
    """Bids are within 5% of a symmetric Nash equilibrium, on average."""
    if values.mean_deviation is None:
        return Verdict("pass", "No auction has two second prices to compare.")
    text = (
        f"Making every auction an equilibrium moves scores by {share(values.mean_deviation)} on "
        "average."
    )
    return Verdict(
        "pass" if values.mean_deviation <= _MOST_DEVIATION else "warn",
        text,
        {"mean_deviation": values.mean_deviation},
    )


CHECKS = (
    Check(CATALOGUE, window_coverage, can_block=True),
    Check(LOGGED_RULE, fidelity, can_block=True),
    Check(CLICK_MODEL, calibration),
    Check(CLICK_MODEL, convergence),
    Check(VALUE_BOUNDS, sne_deviation),
)
