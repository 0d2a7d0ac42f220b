"""A fitted market, and the one way in which anything asks it a question."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.config import Settings
from pipeline.config.document import settings_from
from pipeline.config.responses import ADAPTIVE, FIXED, Bidders
from pipeline.errors import InputError
from pipeline.evaluation.choice.decision import Decision
from pipeline.evaluation.landscape import bid_landscape, landscape_policies
from pipeline.evaluation.launch.memo import Memo
from pipeline.evaluation.other_markets import other_markets
from pipeline.evaluation.policies.grid import Named
from pipeline.fits.fits import Fits
from pipeline.forks import require_polars_threads
from pipeline.logs.frames import as_in_toml
from pipeline.market import fit_views
from pipeline.market.answer import Answer
from pipeline.market.fit_views import FitView
from pipeline.market.saving import save_fits
from pipeline.market.workspace import lasting_folder
from pipeline.passes.lazy import Find
from pipeline.paths import user_path

_MULTIPLIERS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0)


class Market:
    """A log with what was learned from it. `fit` and `load` make one; docs/market.md has more.

    Each fit is made when a question first needs it, and is then kept. No question changes the
    market, and one that is interrupted leaves it as it was.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": [1, 1], "ad_id": ["a", "b"], "bid": [3.0, 1.0]})
        >>> market = fit(log)
        >>> market.what_if(reserve_price=[1.5, 2]).frontier["revenue"].to_list()
        [1.0, 1.5, 2.0]
    """

    def __init__(self, fits: Fits) -> None:
        self._fits = fits
        self._by_study = {_study_key(fits.settings): (fits, Memo())}

    @property
    def rule(self) -> FitView:
        """The logged rule: a row for each placement, with how much of the log it reproduces."""
        return fit_views.rule(self._fits)

    @property
    def clicks(self) -> FitView:
        """The click model: a row for each ad, with its click chance and its abandonment."""
        return fit_views.clicks(self._fits)

    @property
    def values(self) -> FitView:
        """Values per click: a row for each ad, with its bounds and those of Varian's SNE."""
        return fit_views.values(self._fits)

    @property
    def distributions(self) -> FitView:
        """The distributions of values and relevance: a row for each keyword with enough ads."""
        return fit_views.distributions(self._fits)

    def what_if(
        self,
        *,
        bidders: Bidders | Sequence[Bidders] = FIXED.name,
        policies: Sequence[Mapping[str, Any]] | None = None,
        **keys: Any,
    ) -> Answer:
        """Ask what another rule, or another market, would bring over the logged one.

        Args:
            bidders: "fixed" for launch day, "equilibrium" or "adaptive" once bids have settled,
                or a list of those.
            policies: Several named policies, each a dictionary of `keys`.
            **keys: Any keys of `[[policies]]`, such as `reserve_price` or `without`. Lists make a
                grid, and a frame will do for a table. With no keys and no `policies`, the question
                is the config's policies, or else the default sweep.

        Raises:
            InputError: If a key, a column or an expression cannot be used on this market.
        """
        require_polars_threads()
        if keys and policies is not None:
            raise InputError(f"what_if takes either policies or keys. Move {min(keys)} into them.")
        document = self._fits.settings.model_dump(exclude_none=True)
        document["study"]["bidders"] = bidders
        if is_named := bool(keys) or policies is not None:
            if not (asked := [keys] if keys else policies):
                raise InputError("what_if: policies is empty. Give one or more, or leave it out.")
            document["policies"] = asked
        document = as_in_toml(document, lasting_folder, "what_if")
        decision = ask(self, settings_from(document, Path.cwd(), "what_if"), settles_all=is_named)
        _ = decision.policies  # A mistake should show at the call that made it.
        return Answer(decision)

    def landscape(
        self,
        *,
        campaign_id: str | int | None = None,
        advertiser_id: str | int | None = None,
        multipliers: Sequence[float] = _MULTIPLIERS,
    ) -> pl.DataFrame:
        """Give one campaign's or advertiser's totals at multiples of its bids.

        Everyone else bids as logged, and budgets cap the spend.

        Returns:
            A row for each `multiplier`, with the expected `impressions`, `clicks` and `spend`,
            `conversions` and `sales` if the log has them, and whether the log `supported` it.
        """
        require_polars_threads()
        ids = {"campaign_id": campaign_id, "advertiser_id": advertiser_id}
        given = [(column, str(name)) for column, name in ids.items() if name is not None]
        if len(given) != 1:
            raise InputError("landscape needs either campaign_id or advertiser_id.")
        scales = as_in_toml(multipliers, lasting_folder)
        named = landscape_policies(self._fits, *given[0], scales)
        launch_day = self._fits.settings.changed("study", bidders=[FIXED.name])
        return bid_landscape(ask(self, launch_day, named), *given[0], scales)

    def monte_carlo(
        self,
        *,
        candidates: int | Sequence[int] | None = None,
        slots: int | Sequence[int] | None = None,
        spearman: float | Sequence[float] | None = None,
    ) -> pl.DataFrame:
        """Ask about thicker or thinner markets, of bidders drawn from the fitted distributions.

        Args:
            candidates: How many ads bid in every auction. By default, as many as in the log.
            slots: How many ads a page can show. By default, as many as under the logged rule.
            spearman: The correlation of value and relevance in every keyword, from −1 to 1. By
                default each keyword has its fitted one.

        Returns:
            The columns of `monte_carlo.csv`, for every combination of those. Each lift is over
            exponent 1 with no reserve, in the same market.
        """
        require_polars_threads()
        asked = {"candidates": candidates, "slots": slots, "spearman": spearman}
        return other_markets(self._fits, as_in_toml(asked, lasting_folder))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the fits, the auctions and the config to `folder/fit`, for `load` to open."""
        require_polars_threads()
        save_fits(self._fits, user_path(folder))

    def __repr__(self) -> str:
        log, rule = self._fits.log, self._fits.rule.rule
        return (
            f"<Market of {log.auctions:,} auctions and {len(log.table):,} ads: {rule.describe()}>"
        )


def ask(
    market: Market,
    settings: Settings,
    named: Sequence[Named] | None = None,
    *,
    settles_all: bool = False,
    find: Find | None = None,
) -> Decision:
    """Put a question to a market. Nothing is worked out until a part of the answer is read.

    The question is the `[[policies]]` of the settings, or else the `named` ones, under their
    `[study]`. `find` gives the parts of the answer that are already known.
    """
    if (key := _study_key(settings)) not in market._by_study:
        market._by_study[key] = market._fits.under(settings), Memo()
    fits, memo = market._by_study[key]
    return Decision(fits, settings, memo, named, settles_all, progress=fits.progress, find=find)


def _study_key(settings: Settings) -> tuple[str, bool]:
    """What the fit of strategies depends on. Only adaptive bidders need several worlds."""
    study = settings.study
    return study.model_dump_json(exclude={"bidders"}), ADAPTIVE in study.responses
