"""Small pages, and plain arithmetic on them, for the tests of click models."""

from dataclasses import replace
from itertools import product

import numpy as np

from estimators.clicks.model import Pages

ADS, SLOTS = 6, 4


def ragged_pages(count, rng, model=None):
    """Pages with the placements and contrasts of `model`, or with neither."""
    others, contrasts = (len(model.others), model.row_contrasts) if model else (0, 0)
    sizes = rng.integers(1, SLOTS + 1, count)
    return Pages(
        offsets=np.append(0, np.cumsum(sizes)),
        ad=np.concatenate([rng.permutation(ADS)[:size] for size in sizes]),
        slot=np.concatenate([np.arange(size) for size in sizes]),
        variation=rng.normal(0, 0.4, sizes.sum()),
        clicked=rng.random(sizes.sum()) < 0.3,
        weight=rng.uniform(0.5, 2, count),
        random_sign=rng.random(count) < 0.5,
        placement=np.arange(count) % (1 + others),
        contrasts=rng.normal(0, 0.4, (sizes.sum(), contrasts)),
        shown=sizes,
    )


def each(pages):
    return [pages.take(np.array([number])) for number in range(len(pages.weight))]


def patterns(page):
    """The page with every possible set of clicks."""
    every = product([False, True], repeat=len(page.ad))
    return [page._replace(clicked=np.array(clicked)) for clicked in every]


def slopes(function, model):
    """Central differences in the ads' logits, then in the shared parameters."""

    def at(change):
        ads, shared = np.split(change, [model.ads.size])
        moved = model.ads + ads.reshape(model.ads.shape)
        return function(replace(model, ads=moved, shared=model.shared + shared))

    steps = 1e-5 * np.eye(model.ads.size + len(model.shared))
    return np.array([(at(step) - at(-step)) / 2e-5 for step in steps])


def dense(blocks, within, logits):
    """The symmetric matrix whose lower triangles `within` holds."""
    matrix = np.zeros((len(blocks.block) * logits,) * 2)
    for (ad, a), (other, b) in product(np.ndindex(len(blocks.block), logits), repeat=2):
        column = blocks.column[other] + b
        if blocks.block[ad] == blocks.block[other] and column <= blocks.column[ad] + a:
            i, j = ad * logits + a, other * logits + b
            matrix[i, j] = matrix[j, i] = within[blocks.start[ad] + a * blocks.width[ad] + column]
    return matrix
