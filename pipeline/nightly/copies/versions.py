"""Which copies count: a corrected or moved file takes the place of its earlier version."""

from collections.abc import Collection, Iterable, Sequence

import polars as pl

from pipeline.config import Settings
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.store.store import UNDATED, InputFile

_STRANGER = (
    "it took the place of an earlier file of that name, though most of its auctions are others. "
    "Give each delivery of a day its own name if it is meant to add to the day."
)


def replaced_by(new: Copy, earlier: Sequence[Copy], folder: CopyFolder) -> list[str]:
    """The keys of the copies that it is a later version of. Their days must have been set."""
    earlier = [old for old in earlier if old.is_clicks == new.is_clicks]
    keys = []
    for old in earlier:
        if new.table or old.table:
            keys += [old.key, *old.replaces] * _is_same_part(old, new)
            continue
        is_moved = old.is_archived and old.content and old.content == new.content
        if is_moved or _is_corrected(old, new, earlier, folder):
            keys += [old.key, *old.replaces]
    return sorted(set(keys))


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
        if copy.key not in replaced and not is_misread:
            replaced.update(copy.replaces)
            if not copy.is_forgotten:
                counted.append(copy)
    return counted[::-1]


def unclear_corrections(copies: Sequence[Copy]) -> Iterable[tuple[Copy, Copy]]:
    """Recovered rows of several files, each with a new version of one of those files."""
    for old in copies:
        if len(old.files) > 1 and old.rows and not old.is_accepted:
            for new in copies:
                is_other = any(
                    is_named(file, new) and file.bytes != new.files[0].bytes for file in old.files
                )
                if new.arrival and new.rows and is_other and old.recovered_day in new.days:
                    yield old, new


def is_named(file: InputFile, copy: Copy) -> bool:
    """Say whether the copy is of a file with this name, which may have been a relative path."""
    return copy.name == file.path or copy.name.endswith(f"/{file.path}")


def _is_same_part(old: Copy, new: Copy) -> bool:
    """A table says what it holds, so its part replaces any other of the same rows."""
    if old.recovered_day:
        is_of_day = new.name == new.table or old.recovered_day in new.name
        return is_of_day and all(file.path == new.table for file in old.files)
    return old.table == new.table and (old.name == new.name or new.table in (old.name, new.name))


def _is_corrected(old: Copy, new: Copy, earlier: Sequence[Copy], folder: CopyFolder) -> bool:
    """Whether `new` corrects one of its files, and any others of them have come back too."""
    if not any(_may_be(file, old, new) for file in old.files):
        return False
    if old.arrival:
        return _corrects(new, old.files[0], [old], folder)

    def is_back(file: InputFile) -> bool:
        # The recovered rows of one file are in a copy for each day, and are judged together.
        parts = [copy for copy in earlier if not copy.arrival and file in copy.files]
        later = [new, *(copy for copy in earlier if copy.arrival)]
        return any(_may_be(file, old, c) and _corrects(c, file, parts, folder) for c in later)

    return all(map(is_back, old.files))


def _may_be(file: InputFile, old: Copy, new: Copy) -> bool:
    """Whether `new` has the file's name, perhaps in a folder that has been moved."""
    if is_named(file, new):
        return True
    has_same_end = file.path.rpartition("/")[2] == new.name.rpartition("/")[2]
    is_alike = file.bytes == new.files[0].bytes or not {*old.days}.isdisjoint(new.days)
    return has_same_end and old.is_archived and is_alike


def _corrects(new: Copy, file: InputFile, version: Sequence[Copy], folder: CopyFolder) -> bool:
    """Tell a correction from a name that is used again for other days, as `today.csv` is."""
    has_name, has_size = is_named(file, new), file.bytes == new.files[0].bytes
    had_rows, days = any(old.rows for old in version), sorted({d for c in version for d in c.days})
    if not (new.rows and had_rows):  # An emptied file may be about to hold the next day.
        return has_size or (has_name and not had_rows)
    if all(old.is_dropped for old in version):
        return has_name and {*days} <= {*new.days}
    # Rows that were recovered jointly may all be another file's, so only the days can tell.
    is_joint = any(len(old.files) > 1 for old in version)
    if is_joint and (has_name or has_size) and {*new.days} <= {*days}:
        return True
    own_days = sorted({day for old in version for day in old.own_days})
    was, now = (days, new.days) if new.is_clicks else (own_days, new.own_days)
    # On other days the same ids may be other auctions, unless their ads and bids are the same too.
    keys = folder.bids if not new.is_clicks and {*was}.isdisjoint(now) else folder.hashes
    ours, theirs = keys(new), pl.concat(map(keys, version)).unique()
    shared = int(ours.is_in(theirs.implode()).sum())
    if shared < len(theirs) and _has_rolled(was, now):
        return False
    if 2 * shared >= min(len(ours), len(theirs)):
        return True
    has_same_days = has_name and (new.own_days == own_days != [UNDATED] or was == now)
    if has_same_days and not new.is_clicks and _STRANGER not in new.files[0].notes:
        new.files[0].notes.append(_STRANGER)
    return has_same_days


def _has_rolled(was: Sequence[str], now: Sequence[str]) -> bool:
    """Say whether both ends have moved later, as in a nightly export of the last few days."""
    was, now = ([day for day in days if day != UNDATED] for days in (was, now))
    return bool(was and now) and was[0] < now[0] <= was[-1] < now[-1]
