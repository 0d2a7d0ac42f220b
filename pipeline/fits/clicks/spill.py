"""Pages on disk as plain arrays, which read far faster than Parquet."""

import uuid
from pathlib import Path

import numpy as np

from estimators.clicks.model import Pages
from estimators.shards import Mapper, Shards, on_threads

_BY_PAGE = ("offsets", "weight", "random_sign", "placement", "shown")
_BUNDLE_BYTES = 2**24
_MOST_HELD_BYTES = 2**27


def save(pages: Pages, folder: Path) -> Path:
    path = folder / uuid.uuid4().hex
    with path.open("wb") as file:
        np.array([len(pages.weight), len(pages.ad), pages.contrasts.shape[1]]).tofile(file)
        for array in pages._replace(offsets=np.diff(pages.offsets)):
            array.tofile(file)
    return path


def open_saved(paths: list[Path], mapper: Mapper) -> Shards[Pages]:
    """Open saved pages. They are held in memory if few, and otherwise read for each pass."""
    size = sum(path.stat().st_size for path in paths)
    # Each task returns sums for every ad, so there should be few tasks.
    count = min(max(2, size // _BUNDLE_BYTES), len(paths))
    bundles = [paths[start::count] for start in range(count)]
    if size <= _MOST_HELD_BYTES:
        return Shards.of(*on_threads(_load, bundles))
    return Shards(bundles, _load, mapper)


def _load(paths: list[Path]) -> Pages:
    headers = np.array([np.fromfile(path, np.int64, 3) for path in paths])
    counts, contrasts = headers[:, :2], headers[0, 2]
    (pages, rows), starts = counts.sum(0), np.cumsum(counts, 0) - counts
    joined = Pages(
        offsets=np.zeros(pages + 1, np.int64),
        ad=np.empty(rows, np.int64),
        slot=np.empty(rows, np.int64),
        variation=np.empty(rows),
        clicked=np.empty(rows, np.bool_),
        weight=np.empty(pages),
        random_sign=np.empty(pages, np.bool_),
        placement=np.empty(pages, np.int64),
        contrasts=np.empty((rows, contrasts)),
        shown=np.empty(pages, np.int64),
    )
    for path, first, end in zip(paths, starts, starts + counts, strict=True):
        of_pages, of_rows = map(slice, first, end)
        with path.open("rb") as file:
            file.seek(headers[0].nbytes)
            for name, array in joined._replace(offsets=joined.offsets[1:])._asdict().items():
                file.readinto(array[of_pages if name in _BY_PAGE else of_rows].data)
    return joined._replace(offsets=np.cumsum(joined.offsets))
