"""What all sections of the config share."""

from datetime import date
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from pipeline.errors import InputError, suggest

T = TypeVar("T")
OneOrMore = Annotated[
    list[T],
    BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
    Field(min_length=1),
]
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Text = Annotated[str, Field(min_length=1)]


def _day(given: object) -> str:
    """Normalise a TOML date, or a quoted one, to YYYY-MM-DD."""
    try:
        return str(date.fromisoformat(str(given)))
    except ValueError:
        raise ValueError(f"should be a day, such as 2026-01-31, not {str(given)!r}") from None


Day = Annotated[str, BeforeValidator(_day)]


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _no_unknown_key(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return given


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], document: dict[str, Any], origin: str) -> Model:
    """Raise an `InputError` with a line for each mistake."""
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
