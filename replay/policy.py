"""An auction rule: who is shown, in what order, and at what price."""

import math
from dataclasses import dataclass

from replay.rankers import RANKERS


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A ranker and its settings. A `reserve_price` of None keeps each candidate's logged floor."""

    slots: int
    ranker: str = "score"
    pricing: str = "gsp"
    exponent: float = 1.0
    reserve_price: float | None = None
    reserve_score: float = 0.0

    def __post_init__(self) -> None:
        if self.ranker not in RANKERS:
            raise ValueError(f"unknown ranker {self.ranker!r}; choose from {', '.join(RANKERS)}")
        if self.pricing != "gsp":
            raise ValueError(f"unknown pricing {self.pricing!r}; choose gsp")
        if self.slots < 1:
            raise ValueError("a page needs at least one slot")
        if not math.isfinite(self.exponent):
            raise ValueError("the exponent must be finite")
        if not all(0 <= r < math.inf for r in (self.reserve_price or 0.0, self.reserve_score)):
            raise ValueError("reserves must be finite and not negative")
