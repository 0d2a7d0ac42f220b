"""The config as a whole: its sections, and how it is read."""

import hashlib
import tomllib
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from estimators.clicks.registry import MODELS, ModelChoice
from pipeline.config.addresses import resolved, split_local
from pipeline.config.formulas import (
    BUILT_IN_SCORE,
    EXPRESSION_KEYS,
    INFER,
    check_formula,
    named_columns,
)
from pipeline.config.input import Input
from pipeline.config.operation import Cluster, Nightly, Report
from pipeline.config.policies import (
    BUILT_IN,
    Auction,
    PlacementSettings,
    PolicyGrid,
    PositionEffects,
    traits_of,
)
from pipeline.config.policy_keys import FORMULA_KEYS, TABLE_KEYS
from pipeline.config.responses import RESPONSES, Bidders, Response
from pipeline.config.section import Count, OneOrMore, Section, Share, Text, validate
from pipeline.errors import InputError, suggest
from pipeline.schema import COLUMNS, QUALIFIERS, SEVERAL
from replay.strategies.registry import STRATEGIES

MAX_POLICIES = 20_000
_ROUNDING = 0.0101

_Plugin = Annotated[str, Field(pattern=r"^.+:\w+$")]


def _their_names(given: Any) -> Any:
    """Check the keys, and spell a column's number, or a list of columns, as one string."""
    known, names = COLUMNS | QUALIFIERS, {}
    for ours, theirs in given.items() if isinstance(given, dict) else ():
        if ours not in known:
            raise ValueError(
                f'unknown column {ours!r}. Entries read ours = "theirs". {suggest(ours, known)}'
            )
        parts = theirs if isinstance(theirs, list) else [theirs]
        if not parts or any(type(part) not in (str, int) for part in parts):
            raise ValueError(f"{ours} should be a column's name or number, or a list of them")
        may_be_several = known[ours].kind in ("text", "time") and ours not in (
            "bid_unit",
            *QUALIFIERS,
        )
        if len(parts) > 1 and not (may_be_several and all(map(str, parts))):
            raise ValueError(f"{ours} should be one column. Only ids and times may be several")
        names[ours] = SEVERAL.join(map(str, parts))
    if names.get("weight") and names.get("sample_rate"):
        raise ValueError("sample_rate is the inverse of weight. Name only one of them")
    return names or given


class ClickSettings(Section):
    model: ModelChoice = "auto"
    position_effects: PositionEffects | None = None
    features: list[Text] = []
    signals: list[Text] = []

    @model_validator(mode="after")
    def _effects_fit_the_model(self) -> Self:
        if (
            self.position_effects
            and self.model in MODELS
            and not MODELS[self.model].has_position_effects
        ):
            raise ValueError(f"the {self.model} has no position_effects. Remove one of the two")
        return self

    @property
    def allows_continuation(self) -> bool:
        """Whether a model may be fitted that has each ad's chance that users read on."""
        return any(
            model.has_continuation and (model.has_position_effects or not self.position_effects)
            for name, model in MODELS.items()
            if self.model in ("auto", name)
        )


class ConversionSettings(Section):
    delay_days: Annotated[int, Field(ge=0)] | None = None


class ValueSettings(Section):
    method: Literal["auto", "sne", "marginal_cost"] = "auto"
    fit: Literal["bounds", "lower_bounds"] = "bounds"


_PROMISING, _ALONG_THE_FRONTIER = 12, 18


class StudySettings(Section):
    bidders: OneOrMore[Bidders] = [response.name for response in RESPONSES.values()]
    max_clicks_loss: Share = 0.05
    max_welfare_loss: Share = 0.05
    max_conversions_loss: Share | None = None
    max_sales_loss: Share | None = None
    max_launch_revenue_loss: Share = 0.05
    max_price_rise: Annotated[float, Field(ge=0)] | None = None
    min_revenue_gain: Share = 0.005
    never_react: Share = 0.0
    adaptive_policies: Count = _PROMISING
    frontier_policies: Annotated[int, Field(ge=0, strict=True)] | None = None
    adaptive_auctions: Count = 2000
    ranges: Literal["finalists", "all"] = "finalists"
    budgets: Text | None = None
    campaigns: Text | None = None
    strategies: dict[Text, Share] = {}
    slices: list[Text] = []
    seed: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _shares_add_up(self) -> Self:
        if self.strategies and abs((total := sum(self.strategies.values())) - 1) > _ROUNDING:
            raise ValueError(
                f"the shares of spend in strategies add up to {total:g}. Make them add up to 1"
            )
        return self

    @property
    def settled_policies(self) -> int:
        """How many of a grid's policies have their bids settled.

        A config that changes `adaptive_policies` gets no frontier policies unless it asks for them.
        """
        usual = _ALONG_THE_FRONTIER if self.adaptive_policies == _PROMISING else 0
        further = usual if self.frontier_policies is None else self.frontier_policies
        return self.adaptive_policies + further

    @property
    def responses(self) -> list[Response]:
        return [RESPONSES[name] for name in self.bidders]

    @property
    def limits(self) -> dict[str, float]:
        """The largest share of each metric that a recommended policy may lose."""
        limits = {
            "clicks": self.max_clicks_loss,
            "welfare": self.max_welfare_loss,
            "conversions": self.max_conversions_loss,
            "sales": self.max_sales_loss,
        }
        return {metric: loss for metric, loss in limits.items() if loss is not None}


class Settings(Section):
    columns: Annotated[dict[str, str], BeforeValidator(_their_names)] = {}
    input: Input = Input()
    auction: Auction = Auction()
    placements: dict[str, PlacementSettings] = {}
    clicks: ClickSettings = ClickSettings()
    conversions: ConversionSettings = ConversionSettings()
    values: ValueSettings = ValueSettings()
    study: StudySettings = StudySettings()
    report: Report = Report()
    nightly: Nightly = Nightly()
    cluster: Cluster = Cluster()
    rankers: dict[Text, _Plugin] = {}
    strategies: dict[Text, _Plugin] = {}
    policies: list[PolicyGrid] = []

    @model_validator(mode="after")
    def _strategies_are_known(self) -> Self:
        if taken := self.strategies.keys() & STRATEGIES:
            raise ValueError(f"strategies: {min(taken)!r} is built in. Choose another name")
        known = [*STRATEGIES, *self.strategies]
        for name in self.study.strategies:
            if name not in known:
                raise ValueError(
                    f"study.strategies: unknown strategy {name!r}. {suggest(name, known)}"
                )
        return self

    @model_validator(mode="after")
    def _policies_make_sense(self) -> Self:
        if (count := sum(grid.count() for grid in self.policies)) > MAX_POLICIES:
            raise ValueError(f"the grids make {count:,} policies. Cut them to {MAX_POLICIES:,}")
        if taken := self.rankers.keys() & BUILT_IN:
            raise ValueError(f"rankers: {min(taken)!r} is built in. Choose another name")
        known = [*BUILT_IN, *self.rankers]
        for number, grid in enumerate(self.policies, 1):
            for name in grid.ranker or []:
                if name not in known:
                    raise ValueError(
                        f"policies[{number}]: unknown ranker {name!r}. {suggest(name, known)}"
                    )
            if grid.needs_continuation and not self.clicks.allows_continuation:
                raise ValueError(
                    f"policies[{number}] ranks by the chance that users read on past each "
                    "ad, and the position model under [clicks] has none. Use the cascade, "
                    "or another ranker"
                )
        return self

    @model_validator(mode="after")
    def _formulas_make_sense(self) -> Self:
        for place, rule in self.rules():
            given = rule.get("parameters", {})
            changed = [name for name in given if given[name] == INFER and "policies[" not in place]
            changed += [name for name in given if isinstance(given[name], list)]
            try:
                check_formula(rule, changed, self.columns, PolicyGrid.model_fields)
            except ValueError as error:
                raise ValueError(f"{place}: {error}") from error
        return self

    def rule_of(self, placement: str) -> dict[str, Any]:
        """The keys that the config gives for a placement's logged rule."""
        own = self.placements.get(placement, PlacementSettings())
        keys = own.model_dump(exclude={"position_effects"}, exclude_none=True)
        return _overlaid(self.auction.model_dump(exclude_none=True), keys)

    def rules(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each place in the config that gives a rule, with all the keys that it then has.

        A grid gives one for each of its expressions and tables, on each placement that it changes.
        """
        logged = {"auction": self.rule_of("")} | {
            f"placements.{name}": self.rule_of(name) for name in self.placements
        }
        yield from logged.items()
        for number, grid in enumerate(self.policies, 1):
            given = grid.model_dump(include={*FORMULA_KEYS, *BUILT_IN_SCORE}, exclude_none=True)
            lists = {
                key: given.pop(key) for key in (*EXPRESSION_KEYS, "by_segment") if key in given
            }
            bases = map(self.rule_of, grid.placements) if grid.placements else logged.values()
            for base, *chosen in product(bases, *lists.values()):
                base = {key: base[key] for key in (*EXPRESSION_KEYS, "parameters") if key in base}
                if not any(traits_of(name, {}).plain for name in grid.ranker or ["score"]):
                    base.pop("score", None)
                keys = given | dict(zip(lists, chosen, strict=True))
                yield f"policies[{number}]", _overlaid(base, keys)

    def parameters(self) -> list[str]:
        """The names of the parameters of every rule."""
        return sorted({name for _, rule in self.rules() for name in rule.get("parameters", ())})

    def signals(self) -> list[str]:
        """The columns that the models of clicks and conversions are to be calibrated on."""
        named = [name for _, rule in self.rules() for _, name in named_columns(rule)]
        return list(dict.fromkeys([*self.clicks.signals, *named, *self.qualities()]))

    def position_effects_of(self, placement: str) -> list[float] | None:
        own = self.placements.get(placement, PlacementSettings())
        return own.position_effects or self.clicks.position_effects

    def qualities(self) -> list[str]:
        """The log's columns that policies rank by."""
        named = {name for grid in self.policies for name in grid.quality or []}
        return sorted(named - {"logged", "fitted"})

    def fingerprint(self, sections: Collection[str]) -> list[Any]:
        """These sections' settings, with digests of the files they name, to key stored results."""
        # Defaults are left out, so that a release with a new key does not outdate stored results.
        document = self.model_dump(include=set(sections), exclude_defaults=True)

        def digest(name: str) -> str:
            path = Path(name)
            return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else name

        return [
            _with_paths(document, digest),
            self.input.top_candidates if "auction" in sections else None,
            *([] if self.input.bid_unit == "click" else [self.input.bid_unit]),
            *["slots_as_shown"] * self.input.slots_as_shown,
        ]

    def with_paths(self, change: Callable[[str], str]) -> Self:
        return self.model_validate(_with_paths(self.model_dump(exclude_defaults=True), change))

    def tables(self) -> list[str]:
        """The budgets, campaigns, credits and settings by segment that the config names."""
        return self._paths({"study", "policies", "auction", "placements"})

    def missing_files(self, sections: Collection[str]) -> list[str]:
        """The tables and plug-ins that these sections name, and that are no longer there."""
        names = self._paths(set(sections) - {"input"})
        return [name for name in names if split_local(name) and not Path(name).exists()]

    def _paths(self, sections: set[str]) -> list[str]:
        names: list[str] = []

        def note(name: str) -> str:
            names.append(name)
            return name

        _with_paths(self.model_dump(include=sections), note)
        return names

    def changed(self, section: str, **keys: object) -> Self:
        """A copy with some keys of one section replaced. A key given as None stays as it was."""
        given = {key: value for key, value in keys.items() if value is not None}
        return self.replaced(**{section: self.model_dump(exclude_none=True)[section] | given})

    def replaced(self, **sections: object) -> Self:
        """A copy with whole sections replaced."""
        return validate(type(self), self.model_dump(exclude_none=True) | sections, "the options")


def _overlaid(rule: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    """A rule with these keys. The parameters that they do not name stay as they were."""
    parameters = rule.get("parameters", {}) | keys.get("parameters", {})
    return rule | keys | ({"parameters": parameters} if parameters else {})


def load_settings(path: Path | None) -> Settings:
    """Read a config. The files that it names are relative to its own folder."""
    if path is None:
        return Settings()
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the config: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from error
    return settings_from(document, path.resolve().parent, str(path))


def settings_from(document: dict[str, Any], folder: Path, origin: str) -> Settings:
    tidy = validate(Settings, document, origin).model_dump(exclude_none=True)
    return validate(Settings, _with_paths(tidy, partial(resolved, folder=folder)), origin)


def _with_paths(document: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Change, in place, every path in a dumped config."""
    path_keys = [(document.get("input", {}), key) for key in ("logs", "clicks", "truth")]
    path_keys += [(document.get("study", {}), key) for key in ("budgets", "campaigns")]
    rules = [document.get("auction", {}), *document.get("placements", {}).values()]
    path_keys += product([*rules, *document.get("policies", [])], TABLE_KEYS)
    for section, key in path_keys:
        if given := section.get(key):
            section[key] = change(given) if isinstance(given, str) else list(map(change, given))
    for plugins in (document.get("rankers", {}), document.get("strategies", {})):
        for name, target in plugins.items():
            source, _, function = target.rpartition(":")
            if source.endswith(".py"):
                plugins[name] = f"{change(source)}:{function}"
    return document
