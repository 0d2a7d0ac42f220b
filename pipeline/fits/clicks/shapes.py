"""What the config and the log say of each placement's position effects, before they are fitted."""

from estimators.clicks.model import PlacementShape
from estimators.clicks.registry import MODELS
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fits.clicks.usable import placements_without_clicks
from pipeline.fits.log.stored import LogSummary, PlacementSummary


def own_effects(settings: Settings, placement: PlacementSummary) -> list[float] | None:
    """The position effects under the placement's own section of the config."""
    section = settings.placements.get(placement.name)
    return section.position_effects if section else None


def placement_shapes(settings: Settings, log: LogSummary, slots: list[int]) -> list[PlacementShape]:
    """Return each placement's shape, on the scale where the busiest's first effect is 1."""
    log.require_placements(settings.placements, "[placements]")
    model, unclicked = settings.clicks.model, placements_without_clicks(log)
    top = (own_effects(settings, log.placements[0]) or [1.0])[0]
    shapes = []
    for number, placement in enumerate(log.placements):
        own = own_effects(settings, placement)
        effects = settings.position_effects_of(placement.name)
        if own and model in MODELS and not MODELS[model].has_position_effects:
            raise InputError(
                f"[placements.{placement.name}] has position_effects, and the {model} under "
                "[clicks] has none. Remove one of the two."
            )
        if number in unclicked and not effects:
            raise InputError(
                f"The placement {placement.label} has no click in {placement.auctions:,} "
                "auctions, so the log cannot tell how it is clicked. Supply its clicks, give "
                f"position_effects under [placements.{placement.name or 'NAME'}], or leave its "
                "rows out."
            )
        known = tuple(x / (top if own else effects[0]) for x in effects) if effects else None
        level_known = bool(own) or number in unclicked
        shapes.append(
            PlacementShape(placement.deepest_position or slots[number], known, level_known)
        )
    return shapes
