"""The click models. The config's choices, the stored fits and the selection derive from these."""

from typing import TYPE_CHECKING, Literal

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.model import ClickModel
from estimators.clicks.position import PositionModel

MODELS: dict[str, type[ClickModel]] = {model.name: model for model in (PositionModel, CascadeModel)}
"""By name. The first is the default, which is used where the log cannot tell them apart."""

if TYPE_CHECKING:
    ModelName = str
    ModelChoice = str
else:
    ModelName = Literal[*MODELS]
    ModelChoice = Literal["auto", *MODELS]
