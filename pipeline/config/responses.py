"""The ways in which bidders may respond to a new rule. Tables and configs hold their names."""

from dataclasses import dataclass
from typing import Literal

Bidders = Literal["fixed", "equilibrium", "adaptive"]


@dataclass(frozen=True)
class Response:
    name: Bidders
    label: str
    """Its heading in a report."""
    phrase: str
    """How a chart's title names it."""
    in_equilibrium: bool = False
    """Whether each auction is priced at its lowest equilibrium, from the bidders' values."""
    in_rounds: bool = False
    """Whether its bids must first be found, for each policy, by rounds of best responses."""

    @property
    def moves_bids(self) -> bool:
        return self.in_equilibrium or self.in_rounds

    @property
    def suffix(self) -> str:
        """The ending of its charts' names."""
        return f"_{self.name}" if self.moves_bids else ""


FIXED = Response("fixed", "Launch day", "on launch day, at the logged bids")
EQUILIBRIUM = Response(
    "equilibrium", "In equilibrium", "with bidders in equilibrium", in_equilibrium=True
)
ADAPTIVE = Response("adaptive", "After bids adapt", "after bids adapt", in_rounds=True)
RESPONSES: dict[str, Response] = {r.name: r for r in (FIXED, EQUILIBRIUM, ADAPTIVE)}
