"""Which copies count, once later versions of their files have come."""

from collections.abc import Collection, Sequence

from pipeline.config import Settings
from pipeline.nightly.copies.comparison import COVERED, KEPT, Comparer
from pipeline.nightly.copies.copy import Copy
from pipeline.store.store import InputFile


def current(
    copies: Sequence[Copy], settings: Settings, without: Collection[str] = ()
) -> list[Copy]:
    """Return the copies that no other replaces, as if those in `without` had never come."""
    usable = [copy for copy in copies if copy.key not in without]
    # A file that was read under a mistaken setting, and then archived, still has its first copy.
    fitting = {copy.content for copy in usable if copy.content and not copy.changed_keys(settings)}
    counted, replaced = [], set[str]()
    for copy in sorted(usable, key=lambda copy: -copy.arrival):
        is_misread = copy.content in fitting and copy.is_misread(settings)
        if (copy.key not in replaced or copy.is_restored) and not is_misread:
            replaced.update(copy.effect.replaces)
            if not copy.is_forgotten:
                counted.append(copy)
    return counted[::-1]


def apply_version(new: Copy, old: Copy, comparer: Comparer, settings: Settings) -> list[Copy]:
    """Record what `new` does to `old`. If that differs by day, cut it, and return its parts."""
    if _is_same_file(old, new, settings):
        old.is_redundant = True
        new.take_over(old, is_same_file=True)
        return []
    if old.is_restored or not (later := _later_versions(old, new, comparer.copies)):
        return []
    is_named = bool(new.table) or all(any(_has_name(f, c) for c in later) for f in old.files)
    is_whole_truth = bool(new.table or (settings.nightly.rewrites == "replace" and new.rows))
    days = {*old.days} | (set() if new.table else comparer.recovered_days(old))
    overlapping = [copy for copy in later if days.intersection(copy.days)]
    if not (old.rows and overlapping) or old.is_dropped or new.is_dropped:
        has_nothing = not old.rows or (old.is_dropped and {*old.days} <= {*new.days})
        if is_named and (is_whole_truth or has_nothing):
            new.take_over(old)
        return []
    found = comparer.compare(old, overlapping)
    if not (is_named or found.repeats_row):  # A namesake in another folder is another file.
        return []
    fates = found.auctions.partition_by("fate", as_dict=True)
    if len(later) < len(old.files):  # The rows that it lacks may be another file's.
        is_changed = new.files[0].bytes not in (file.bytes for file in old.files)
        fates = {(old.recovered_day if is_changed else KEPT,): found.auctions}
    elif is_whole_truth:
        fates = {(COVERED,): found.auctions}
    ids = [rows["auction_id"] for rows in fates.values()]
    parts = [comparer.folder.cut(old, part_ids) for part_ids in ids] if len(ids) > 1 else [old]
    for part, ((fate,), rows) in zip(parts, fates.items(), strict=True):
        lacking = int(rows["lacks"].sum())
        if fate == COVERED:
            part.is_redundant = not lacking
            new.take_over(part, may_be_half_written=found.is_shortened)
        elif fate != KEPT:
            new.effect.doubts[part.key] = lacking
        if fate != COVERED and found.reused_id in rows["auction_id"]:
            new.effect.reused_ids[part.key] = str(found.reused_id)
    return parts if len(parts) > 1 else []


def _is_same_file(old: Copy, new: Copy, settings: Settings) -> bool:
    """Whether `new` is the old file again: moved, put back, or read under other settings."""
    if old.content:
        return old.content == new.content and (old.is_archived or old.name == new.name)
    if new.table or len(old.files) > 1 or not _may_be(old.files[0], old, new):
        return False
    # A recovered copy has no digest, and cannot be compared if its cells were read otherwise.
    [was], [now] = old.files, new.files
    is_alike = was.bytes == now.bytes and old.is_misread(settings)
    return was.fingerprint == now.fingerprint or (is_alike and not {*old.days}.isdisjoint(new.days))


def _later_versions(old: Copy, new: Copy, copies: Sequence[Copy]) -> list[Copy]:
    """`new`, if it may be a version of the old copy, and any of that copy's other files."""
    if new.table or old.table:
        return [new] * _is_same_part(old, new)
    if not any(_may_be(file, old, new) for file in old.files):
        return []
    read = [copy for copy in copies if copy.rows and 0 < copy.arrival < new.arrival]
    others = (file for file in old.files if not _may_be(file, old, new))
    versions = ([copy for copy in read if _may_be(file, old, copy)] for file in others)
    return [new, *(file_versions[-1] for file_versions in versions if file_versions)]


def _is_same_part(old: Copy, new: Copy) -> bool:
    """Whether two copies are of the same rows of one table, so that the new replaces the old."""
    if old.recovered_day:
        is_of_day = new.name == new.table or old.recovered_day in new.name
        return is_of_day and all(file.path == new.table for file in old.files)
    return old.table == new.table and (old.name == new.name or new.table in (old.name, new.name))


def _has_name(file: InputFile, copy: Copy) -> bool:
    """Whether `copy` has the name of `file`, which may have been recorded as a relative path."""
    return copy.name == file.path or copy.name.endswith(f"/{file.path}")


def _may_be(file: InputFile, old: Copy, new: Copy) -> bool:
    """Whether `new` has the file's name, perhaps in a folder that has been moved."""
    has_same_end = file.path.rpartition("/")[2] == new.name.rpartition("/")[2]
    is_named = _has_name(file, new) or (has_same_end and old.is_archived)
    return is_named and old.is_clicks == new.is_clicks
