"""Turn the sampling weights of pages into amounts of evidence."""

import numpy as np

from estimators.shards import Shards
from replay.arrays import Floats, Ints


def weight_scales(pages: Shards[tuple[Ints, Floats]], keyword: Ints) -> Floats:
    """Return, by ad, the factor that makes its keyword's weights sum to Kish's effective size.

    A page that stands for a hundred is still one page of evidence. A shard has each page's top ad
    and weight, and `keyword` has each ad's keyword number.
    """
    keywords = keyword.max() + 1

    def sums(shard: tuple[Ints, Floats]) -> Floats:
        ad, weight = shard
        return np.array([np.bincount(keyword[ad], weight**power, keywords) for power in (1, 2)])

    total, squares = sum(pages.map(sums), np.zeros((2, keywords)))
    scale = np.divide(total, squares, np.ones(keywords), where=squares > 0)
    # Rounded, as the fit must start from the very same numbers in any row order.
    return np.asarray(np.exp(np.log(scale).round(4))[keyword])
