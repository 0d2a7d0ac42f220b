"""What a ranker is, and the traits that tell its callers how to treat it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.keys import DeclaredKey, declared_keys
from replay.outcomes import Allocation
from replay.scoring import Pricing, Scoring, Terms
from replay.users import Users

_UNPROVEN = (
    "These are the truthful payments, which are those of the lowest SNE if scores are "
    "straight lines in the bid and any reserve is anchored."
)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What callers need to know about a ranker, so that none of them compares its name."""

    label: str | None = None
    """How reports name it in a sentence. By default it is "<name> ranking"."""
    uses_quality: bool = True
    """Whether the policy's `quality` and `exponent` apply. If not, it ranks by the click model.

    Its scores are then in other units, so it does not inherit the logged `reserve_score`.
    """
    plain: bool = False
    """Whether the weight is exactly quality to the exponent, as in the rules that logs follow."""
    needs_continuation: bool = False
    """Whether it ranks by the chance that users read on, which only cascade users have."""
    launchable: bool = True
    """False if it needs advertisers' true values. It is then a ceiling, and never recommended."""
    pricing: Pricing | None = None
    """The only pricing that it works with, or None if it works with any."""
    caveat: str | None = _UNPROVEN
    """What to tell users of its GSP equilibrium, or None if the theory of the lowest SNE holds."""
    configure: "Callable[..., Ranker] | None" = None
    """Makes the ranker from settings of its own. Its parameters become keys of `[[policies]]`."""
    from_distributions: "Callable[..., Ranker] | None" = None
    """Makes the ranker from the distributions of value and relevance, and their correlation."""

    whole_page: ClassVar[bool] = False
    """Whether it chooses the page as a whole, and so has no scores to compare."""

    @property
    def settings(self) -> tuple[DeclaredKey, ...]:
        """The policy keys that belong to this ranker alone: the parameters of `configure`.

        >>> [key.name for key in click_efficiency().settings]
        ['utility', 'assume']
        """
        return declared_keys(self.configure) if self.configure else ()


@dataclass(frozen=True)
class Ranker(Traits):
    """A rule that shows the candidates with the highest scores.

    Attributes:
        name: What configs and messages call it.
        scoring: Takes the `Auctions`, the forecast `Users` and the policy's exponent, which is a
            number or a (candidate) array. It returns positive (candidate) weights, or a `Scoring`.
        anchored: Whether the per-click reserve is taken off the bid before it is weighted.

    It also takes these keywords, which `Traits` explains: `label`, `uses_quality`, `plain`,
    `needs_continuation`, `launchable`, `pricing`, `caveat`, `configure` and `from_distributions`.

    >>> by_ctr = Ranker("by_ctr", lambda auctions, users, exponent: users.ctr, uses_quality=False)
    >>> users = Users.position([0.1, 0.4], [1])
    >>> allocate(Auctions.of([3, 2]), Policy(slots=1, ranker=by_ctr), users).position.tolist()
    [0, 1]
    """

    name: str
    scoring: Callable[[Auctions, Users, float | Floats], Floats | Scoring]
    anchored: bool = False


@dataclass(frozen=True)
class PageMechanism(Traits):
    """A rule that chooses the page as a whole and sets its own prices, so it names a `pricing`."""

    name: str
    assign: Callable[[Terms, Users], Allocation]

    whole_page: ClassVar[bool] = True
