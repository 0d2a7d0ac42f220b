"""Turn off Altair's schema validation for our charts, and leave it on for any other code.

Validation takes seconds for a report, so the tests run it instead.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import cast

from altair.utils import schemapi

from estimators.host_settings import SharedChange

_is_ours = ContextVar("is_ours", default=False)


@dataclass(frozen=True)
class _OffForUs:
    """Replaces Altair's global validation flag, and reads as False only inside `unvalidated`."""

    was_on: bool

    def __bool__(self) -> bool:
        return self.was_on and not _is_ours.get()


_SWITCH = SharedChange(lambda: schemapi.debug_mode(cast(bool, _OffForUs(schemapi.DEBUG_MODE))))


@contextmanager
def unvalidated() -> Iterator[None]:
    token = _is_ours.set(True)
    try:
        with _SWITCH:
            yield
    finally:
        _is_ours.reset(token)
