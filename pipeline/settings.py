"""The config file."""

import math
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from pipeline.errors import InputError, suggest
from pipeline.logs.schema import COLUMNS, MAX_SLOTS
from replay.rankers import RANKERS

BASELINE = "logged"
MAX_POLICIES = 20_000


def _known_ranker(name: str) -> str:
    if name not in RANKERS:
        raise ValueError(f"unknown ranker {name!r}. {suggest(name, RANKERS)}")
    return name


def _known_column(name: str) -> str:
    if name not in COLUMNS:
        raise ValueError(f'unknown column. Entries read ours = "theirs". {suggest(name, COLUMNS)}')
    return name


def _known_zone(name: str) -> str:
    if name != "UTC" and name not in available_timezones():
        raise ValueError(f"unknown time zone {name!r}. Use a name such as 'Europe/Paris'")
    return name


T = TypeVar("T")
OneOrMore = Annotated[
    list[T],
    BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    Field(min_length=1),
]
RankerName = Annotated[str, AfterValidator(_known_ranker)]
Exponent = Annotated[float, Field(ge=-10, le=10)]
Reserve = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _no_unknown_key(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return given


class Input(Section):
    logs: OneOrMore[str] | None = None
    clicks: OneOrMore[str] | None = None
    repeated_bids: Literal["error", "highest", "last"] = "error"
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    simulated: bool = False


class Auction(Section):
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] | None = None
    ranker: RankerName | None = None
    pricing: Literal["gsp"] | None = None
    exponent: Exponent | None = None
    reserve_price: Reserve | None = None
    reserve_score: Reserve | None = None


class Clicks(Section):
    model: Literal["auto", "position", "cascade"] = "auto"
    position_effects: OneOrMore[Annotated[float, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _effects_fit_the_model(self) -> Self:
        if self.model == "cascade" and self.position_effects:
            raise ValueError("the cascade has no position_effects. Remove one of the two")
        return self


class Values(Section):
    method: Literal["auto", "sne"] = "auto"


class StudyLimits(Section):
    bidders: OneOrMore[Literal["fixed"]] = ["fixed"]
    max_clicks_loss: Share = 0.05
    max_welfare_loss: Share = 0.05
    seed: Annotated[int, Field(ge=0)] = 0


class PolicyGrid(Section):
    """The logged rule with these keys changed, in every combination."""

    name: Annotated[str, Field(min_length=1)] | None = None
    ranker: OneOrMore[RankerName] | None = None
    pricing: OneOrMore[Literal["gsp"]] | None = None
    exponent: OneOrMore[Exponent] | None = None
    reserve_price: OneOrMore[Reserve] | None = None
    reserve_score: OneOrMore[Reserve] | None = None

    @model_validator(mode="after")
    def _not_the_baseline(self) -> Self:
        if self.name == BASELINE:
            raise ValueError(f"the name {BASELINE!r} is kept for the baseline. Choose another")
        return self

    def changes(self) -> dict[str, list[Any]]:
        return self.model_dump(exclude={"name"}, exclude_none=True)


class Settings(Section):
    columns: dict[Annotated[str, AfterValidator(_known_column)], str] = {}
    input: Input = Input()
    auction: Auction = Auction()
    clicks: Clicks = Clicks()
    values: Values = Values()
    study: StudyLimits = StudyLimits()
    policies: list[PolicyGrid] = []

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        count = sum(math.prod(map(len, grid.changes().values())) for grid in self.policies)
        if count > MAX_POLICIES:
            raise ValueError(f"the grids make {count:,} policies. Cut them to {MAX_POLICIES:,}")
        return self

    def changed(self, section: str, **keys: object) -> Self:
        """A copy with some keys of one section replaced. A key given as None stays as it was."""
        given = {key: value for key, value in keys.items() if value is not None}
        document = self.model_dump(exclude_none=True)
        return _validate(type(self), document | {section: document[section] | given}, "the options")


def load_settings(path: Path | None) -> Settings:
    """Read a config. The logs that it names are relative to its own folder."""
    if path is None:
        return Settings()
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from error
    settings = _validate(Settings, document, str(path))
    for key in ("logs", "clicks"):
        if patterns := getattr(settings.input, key):
            absolute = [str(path.resolve().parent / Path(name).expanduser()) for name in patterns]
            settings = settings.changed("input", **{key: absolute})
    return settings


Model = TypeVar("Model", bound=BaseModel)


def _validate(model: type[Model], document: dict[str, Any], origin: str) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            parts = (f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
            key = "".join(parts).removeprefix(".").removesuffix(".[key]").removesuffix("[1]")
            message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
            if problem["type"] != "value_error":
                message += f", not {problem['input']!r}"
            lines.append(": ".join(filter(None, [origin, key, message])))
        raise InputError("\n".join(lines)) from error
