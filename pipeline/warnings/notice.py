"""A warning, with the code and the figures that it was given where it was made."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer, model_validator
from pydantic_core import core_schema

OTHER = "other"
"""The code of a warning that a release stored as text alone."""

_CODES = "notice_codes"


class Notice(str):
    """The text of a warning, which also has a `code` from `kinds.toml` and its `figures`.

    It is text wherever text is expected, so outputs list their warnings as strings.
    """

    code: str
    figures: dict[str, float]

    def __new__(cls, code: str, text: str, /, **figures: float) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        # NumPy's numbers would not go into JSON.
        notice.figures = {
            name: figure.item() if hasattr(figure, "item") else figure
            for name, figure in figures.items()
        }
        return notice

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, float]]:
        return (self.code, str(self)), self.figures

    def reworded(self, text: str) -> "Notice":
        return Notice(self.code, text, **self.figures)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda given: given if isinstance(given, cls) else cls(OTHER, given),
            serialization=core_schema.plain_serializer_function_ser_schema(str),
        )


class WithNotices(BaseModel):
    """A stored record whose lists of notices keep their codes and figures.

    The lists are stored as text, as they always were, with one further key that maps each text to
    its code and figures. A record that was stored without that key gets the code `OTHER`.
    """

    @model_serializer(mode="wrap")
    def _with_codes(self, serialize: SerializerFunctionWrapHandler) -> Any:
        document = serialize(self)
        codes = {
            str(notice): {"code": notice.code, "figures": notice.figures}
            for name in self._notice_fields()
            if name in document
            for notice in getattr(self, name)
        }
        return document | {_CODES: codes} if codes else document

    @model_validator(mode="before")
    @classmethod
    def _from_codes(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and (codes := given.get(_CODES))):
            return given
        notices = {text: Notice(it["code"], text, **it["figures"]) for text, it in codes.items()}
        return given | {
            name: [notices.get(text, text) for text in given.get(name, ())]
            for name in cls._notice_fields()
        }

    @classmethod
    def _notice_fields(cls) -> Iterator[str]:
        return (n for n, field in cls.model_fields.items() if field.annotation == list[Notice])
