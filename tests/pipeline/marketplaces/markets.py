"""Marketplaces and configs that these tests share."""

import json
from dataclasses import replace

from tests.pipeline.plain_auction import UNITS
from tests.pipeline.plain_marketplace import WEB_AND_APP, Marketplace

EFFECTS = "".join(
    f"[placements.{name}]\nposition_effects = {list(placement.effects)}\n"
    for name, placement in WEB_AND_APP.items()
)


def everything(auctions=4000, scale=1, **options):
    """Two placements, all four units, a bonus, campaigns and conversions."""
    placements = {
        name: replace(its, rule=replace(its.rule, reserve_price=4 * scale * its.rule.reserve_price))
        for name, its in WEB_AND_APP.items()
    }
    options = {"units": UNITS, "bonus": 0.05, "conversions": True, "keywords": 30, **options}
    return Marketplace(auctions=auctions, placements=placements, **options)


def toml(policies, before="", bidders=("fixed",), study=""):
    lines = [before, "[study]", f"bidders = {json.dumps(bidders)}", study]
    for keys in policies:
        lines += ["[[policies]]", *(f"{key} = {json.dumps(its)}" for key, its in keys.items())]
    return "\n".join(lines)
