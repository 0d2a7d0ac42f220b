"""Whether a day has about as much in it as the days before."""

from collections.abc import Sequence
from statistics import median

from pipeline.nightly.checks import Verdict
from pipeline.nightly.window import RECENT_DAYS, days_up_to
from pipeline.store.store import Day, Store, read_shard

_SWING = 2


def volume(store: Store, days: Sequence[str]) -> Verdict:
    earliest = days_up_to(min(days), RECENT_DAYS + 1)[0] if days else ""
    sizes = {
        day.day: (day.auctions, count_clicks(store, day))
        for day in store.days()
        if earliest <= day.day <= max(days, default="")
    }
    odd = []
    for day in days:
        if day not in sizes:
            odd.append(f"{day} has no auctions.")
            continue
        recent = [sizes[other] for other in days_up_to(day, RECENT_DAYS + 1)[:-1] if other in sizes]
        for what, count, *others in zip(("auctions", "clicks"), sizes[day], *recent, strict=True):
            if others and not median(others) / _SWING <= count <= median(others) * _SWING:
                odd.append(f"{day} has {count:,} {what}, where {median(others):,.0f} is usual.")
    return Verdict("warn", " ".join(odd)) if odd else Verdict("pass", "As on recent days.")


def count_clicks(store: Store, day: Day) -> int:
    return sum(int(read_shard(path, ["clicked"])["clicked"].sum()) for path in store.shards(day))
