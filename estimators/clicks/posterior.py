"""The normal approximation to what a log leaves unknown of a click model.

Ads that share pages are correlated in blocks, one for each keyword. A few parameters, the border,
touch every ad: the model's shared ones, and the coefficients of the prior's mean.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from estimators.clicks.model import Blocks
from replay.arrays import Floats, Ints
from replay.jit import kernel

_MOST_ENTRIES = 4_000_000
_LARGEST_BLOCK = 128
_BLOCK_ROWS = 65_536


def lay_out(keyword: Ints, views: Ints, logits: int) -> Blocks:
    """Split the ads into covariance blocks: a keyword's most shown ads together, the rest alone.

    Where memory is short, seldom shown ads are left out of their keyword's block. For them the
    prior outweighs the log, so little correlation is lost.
    """
    by_views = np.lexsort((-views, keyword))
    rank = np.empty(len(views), np.int64)
    rank[by_views] = np.arange(len(views)) - np.searchsorted(keyword[by_views], keyword[by_views])
    fewest_views = 1
    while True:
        together = (views >= fewest_views) & (rank < _LARGEST_BLOCK)
        sizes = np.bincount(keyword, together).astype(np.int64)
        if np.sum((logits * sizes) ** 2) <= _MOST_ENTRIES:
            break
        fewest_views *= 2
    size = np.where(together, sizes[keyword], 1)
    block = np.where(together, keyword, len(sizes) + np.arange(len(views)))

    order = np.lexsort((rank, block))
    entries = size[order] * logits**2
    start = np.empty(len(views), np.int64)
    start[order] = np.cumsum(entries) - entries
    return Blocks(block, start, rank * together * logits, size * logits, int(entries.sum()))


@dataclass(frozen=True)
class Posterior:
    """A square root of the posterior covariance of a click model's parameters.

    For independent standard normals z and u, the error in the ads' flattened logits is
    `root @ z + loading @ u`, and the error in the border parameters is `border @ u`. With n logits
    in all and b border parameters, `root` is (n × n), `loading` (n × b) and `border` (b × b).
    """

    root: sparse.csr_array
    loading: Floats
    border: Floats

    @classmethod
    def of(
        cls, blocks: Blocks, within: Floats, diagonal: Floats, cross: Floats, border: Floats
    ) -> Self:
        """Factor a precision matrix given in parts. `diagonal` (ad × logit) adds to `within`.

        `cross` is overwritten, a column at a time, as it is the largest array of a fit.
        """
        arrays = _inverse_roots(blocks, np.argsort(blocks.start), within, diagonal)
        root = sparse.csr_array(arrays, shape=(len(cross), len(cross)))
        for column in cross.T:
            column[:] = root.T @ column
        strengths, directions = np.linalg.eigh(border - cross.T @ cross)
        # The symmetric root, as the sign of an eigenvector is arbitrary.
        border_root = directions * np.maximum(strengths, 1e-3) ** -0.5 @ directions.T
        for first in range(0, len(cross), _BLOCK_ROWS):
            cross[first : first + _BLOCK_ROWS] = cross[first : first + _BLOCK_ROWS] @ -border_root
        for column in cross.T:
            column[:] = root @ column
        return cls(root, np.asfortranarray(cross), border_root)

    @property
    def size(self) -> int:
        return len(self.loading) + len(self.border)

    def transform(self, normals: Floats) -> Floats:
        """Turn independent standard normals into errors in all parameters, the ads' first."""
        own, common = np.split(normals, [len(self.loading)])
        return np.append(self.root @ own + self.loading @ common, self.border @ common)

    def gather(self, gradient: Floats) -> Floats:
        """Turn a gradient in the parameters into one in the normals that `transform` takes."""
        ads, border = np.split(gradient, [len(self.loading)])
        return np.append(self.root.T @ ads, self.loading.T @ ads + self.border.T @ border)

    @cached_property
    def own_variance(self) -> Floats:
        """The variance that each logit would have if the border were known."""
        return np.asarray(self.root.power(2).sum(axis=1))

    def own_covariance(self, logits: int) -> Floats:
        """The (ad × logit × logit) covariance that there would be if the border were known."""
        rows = [self.root[logit::logits] for logit in range(logits)]
        return np.array([[a.multiply(b).sum(axis=1) for a in rows] for b in rows]).T

    def standard_errors(self, gradient: Floats) -> Floats:
        """Return the standard error of a function of each ad's logits, given its gradient."""
        ads, logits = gradient.shape
        pick = sparse.csr_array(
            (gradient.ravel(), np.arange(gradient.size), np.arange(ads + 1) * logits)
        )
        return np.asarray(
            np.sqrt((pick @ self.root).power(2).sum(axis=1) + np.square(pick @ self.loading).sum(1))
        )


@kernel
def _inverse_roots(
    blocks: Blocks, order: Ints, within: Floats, diagonal: Floats
) -> tuple[Floats, NDArray[np.int32], NDArray[np.int32]]:
    """The transposed inverse of each block's Cholesky factor, as the arrays of one CSR matrix."""
    logits = diagonal.shape[1]
    starts = np.zeros(len(order) * logits + 1, np.int32)
    for row in range(len(starts) - 1):
        ad = row // logits
        starts[row + 1] = starts[row] + blocks.width[ad] - blocks.column[ad] - row % logits
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    widest = _LARGEST_BLOCK * logits
    work, pivot_row, index = (
        np.empty((widest, widest)),
        np.empty(widest),
        np.empty(widest, np.int64),
    )
    first = 0
    while first < len(order):
        width, start = blocks.width[order[first]], blocks.start[order[first]]
        for i in range(width):
            index[i] = order[first + i // logits] * logits + i % logits
            for j in range(i + 1):
                work[i, j] = within[start + i * width + j]
            work[i, i] += diagonal[order[first + i // logits], i % logits]
        # Gaussian elimination in place: left of column k, `work` has become the inverse.
        for k in range(width):
            pivot, work[k, k] = work[k, k], 1.0
            for j in range(width):
                pivot_row[j] = work[k, j] if j <= k else work[j, k]
            for j in range(k + 1):
                place = starts[index[j]] + k - j
                entries[place], columns[place] = pivot_row[j] / np.sqrt(pivot), index[k]
            for i in range(k + 1, width):
                factor, work[i, k] = pivot_row[i] / pivot, 0.0
                for j in range(i + 1):
                    work[i, j] -= factor * pivot_row[j]
        first += width // logits
    return entries, columns, starts
