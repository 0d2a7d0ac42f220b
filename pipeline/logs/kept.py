"""Which of a log's further columns are stored: those that the config or its tables name."""

from dataclasses import replace

from pipeline.config import Settings
from pipeline.config.formulas import OR_PARAMETER, named_columns
from pipeline.logs.lookups import segment_lookup
from pipeline.schema import COLUMNS, Column, extra, kept_forms, stored_name


def extra_columns(settings: Settings) -> dict[str, Column]:
    """The log's further columns that the config names, as they are stored."""
    listed = [*settings.input.keep, *settings.clicks.features, *settings.study.slices]
    texts = [name for name in listed if stored_name(name) != name and name != "day"]
    kept = dict.fromkeys((name for name in settings.input.keep if name in texts), "")
    ours = {*map(stored_name, COLUMNS), *settings.columns}.intersection(COLUMNS)
    known = {*ours, *(settings.columns.get(name, name) for name in ours), *kept}
    spelt = {name.lower(): name for name in (*texts, *settings.qualities())}
    for name, origin in _named(settings):
        if name.lower() not in map(str.lower, known):
            kept.setdefault(spelt.setdefault(name.lower(), name), origin)
    return {
        **{extra(name): Column("text", name) for name in texts},
        **{extra(name): COLUMNS["quality"] for name in settings.qualities() if name not in kept},
        **{
            stored: replace(column, origin=origin)
            for name, origin in kept.items()
            for stored, column in kept_forms(name).items()
        },
    }


def _named(settings: Settings) -> list[tuple[str, str]]:
    """Each column that a rule or a signal names, with a sentence that says where."""
    named = [(name, "It is under clicks.signals.") for name in settings.clicks.signals]
    for place, rule in settings.rules():
        named += [(n, f"It is in {place}.{key}. {OR_PARAMETER}") for key, n in named_columns(rule)]
        if table := rule.get("by_segment"):
            origin = f"It is in {table}, whose columns must be settings, parameters or the log's."
            named += [(name, origin) for name in segment_lookup(table, settings.parameters()).key]
    return named
