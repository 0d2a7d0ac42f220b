"""The normal approximation to what a log leaves unknown of a click model.

Ads that share pages are correlated in blocks, one for each keyword. A few parameters, the border,
touch every ad: the model's shared ones, and the line that the prior's mean follows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from estimators.clicks.model import Blocks
from replay.arrays import Floats, Ints

_MOST_ENTRIES = 4_000_000
_LARGEST_BLOCK = 256


def lay_out(keyword: Ints, views: Ints, logits: int) -> Blocks:
    """A block for each keyword's most shown ads, as many as memory allows, and one for each other
    ad.

    For ads that are seldom shown the prior outweighs the log, so little correlation is lost.
    """
    by_views = np.lexsort((-views, keyword))
    rank = np.empty(len(views), np.int64)
    rank[by_views] = np.arange(len(views)) - np.searchsorted(keyword[by_views], keyword[by_views])
    shown = np.bincount(keyword, views > 0).astype(np.int64)
    cap = _LARGEST_BLOCK
    while cap > 1 and np.sum((logits * np.minimum(shown, cap)) ** 2) > _MOST_ENTRIES:
        cap //= 2
    together = (views > 0) & (rank < cap)
    size = np.where(together, np.minimum(shown, cap)[keyword], 1)
    block = np.where(together, keyword, len(shown) + np.arange(len(views)))

    # Blocks of one size lie side by side, so that they can be factored as one array.
    order = np.lexsort((rank, block, size))
    entries = size[order] * logits**2
    start = np.empty(len(views), np.int64)
    start[order] = np.cumsum(entries) - entries
    return Blocks(block, start, rank * together * logits, size * logits, int(entries.sum()))


@dataclass(frozen=True)
class Posterior:
    """For standard normals z and u, the ads' logits are off by `root @ z + loading @ u`.

    The border is then off by `border @ u`.
    """

    root: sparse.csr_array
    loading: Floats
    border: Floats

    @classmethod
    def of(
        cls, blocks: Blocks, within: Floats, diagonal: Floats, cross: Floats, border: Floats
    ) -> Self:
        """From the precision: `within` blocks plus a `diagonal` for each logit, `cross`, `border`."""
        logits, order = len(diagonal), np.argsort(blocks.start)
        rows, columns, entries = [], [], []
        for width in np.unique(blocks.width):
            ads = order[blocks.width[order] == width]
            index = (ads[:, None] * logits + np.arange(logits)).reshape(-1, width)
            first = blocks.start[ads[0]]
            precision = within[first : first + index.size * width].reshape(-1, width, width)
            precision = precision + np.diag(np.tile(diagonal, width // logits))
            inverse = np.linalg.inv(np.linalg.cholesky(precision))
            lower, upper = np.tril_indices(width)
            rows.append(index[:, upper].ravel().astype(np.int32))
            columns.append(index[:, lower].ravel().astype(np.int32))
            entries.append(inverse[:, lower, upper].ravel())
        root = sparse.csr_array(
            (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))),
            shape=(len(cross), len(cross)),
        )
        half = root.T @ cross
        strengths, directions = np.linalg.eigh(border - half.T @ half)
        # The symmetric root, as the sign of an eigenvector is arbitrary.
        border_root = directions * np.maximum(strengths, 1e-3) ** -0.5 @ directions.T
        return cls(root, -(root @ (half @ border_root)), border_root)

    @property
    def size(self) -> int:
        return len(self.loading) + len(self.border)

    def spread_out(self, normals: Floats) -> Floats:
        """Errors in all parameters, the ads' first, from independent standard normals."""
        own, common = np.split(normals, [len(self.loading)])
        return np.append(self.root @ own + self.loading @ common, self.border @ common)

    def gather(self, gradient: Floats) -> Floats:
        """A gradient in the parameters, as one in the normals."""
        ads, border = np.split(gradient, [len(self.loading)])
        return np.append(self.root.T @ ads, self.loading.T @ ads + self.border.T @ border)

    @cached_property
    def own_variance(self) -> Floats:
        """Of each logit, were the border known."""
        return np.asarray(self.root.power(2).sum(axis=1))

    def standard_errors(self, gradient: Floats) -> Floats:
        """Of one function of each ad's logits, given its (ad × logit) gradient."""
        ads, logits = gradient.shape
        pick = sparse.csr_array(
            (gradient.ravel(), np.arange(gradient.size), np.arange(ads + 1) * logits)
        )
        return np.asarray(
            np.sqrt((pick @ self.root).power(2).sum(axis=1) + np.square(pick @ self.loading).sum(1))
        )
