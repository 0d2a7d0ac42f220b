"""The cascade's compiled passes over pages.

Each takes every row's click chance `ctr`, the (ad × logit) `chances` on the busiest placement, and
the (placement × logit) `factors` on their odds.
"""

import numpy as np

from estimators.clicks.model import Blocks, Pages
from replay.arrays import Bools, Floats, Ints
from replay.jit import inline, kernel

CLICK, AFTER_SKIP, AFTER_CLICK = range(3)


@inline
def first_shift(placement: int) -> int:
    """Where in `shared` the shifts of a placement begin."""
    return 3 * placement - 2


@inline
def _reads_on(chances: Floats, factors: Floats, ad: int, after: int, placement: int) -> float:
    chance: float = chances[ad, after]
    if not placement:
        return chance
    odds: float = chance * factors[placement, after]
    return odds / (1 - chance + odds)


@kernel
def continuation(ad: Ints, ctr: Floats, chances: Floats, factors: Floats, placement: int) -> Floats:
    onward = np.empty(len(ad))
    for row in range(len(ad)):
        after_skip = _reads_on(chances, factors, ad[row], AFTER_SKIP, placement)
        after_click = _reads_on(chances, factors, ad[row], AFTER_CLICK, placement)
        onward[row] = after_skip + ctr[row] * (after_click - after_skip)
    return onward


@kernel
def gradient(
    pages: Pages, ctr: Floats, chances: Floats, factors: Floats, shared_count: int, unit: float
) -> tuple[Ints, Ints, Ints]:
    total, shared = np.zeros(1, np.int64), np.zeros(shared_count, np.int64)
    contrasts = pages.contrasts.shape[1]
    ads = np.zeros((len(chances), 3), np.int64)
    # quiet[i]: the chance of no click on the page's row i or below, for a user who sees row i.
    quiet = np.empty(pages.slot.max() + 2 if len(ctr) else 0)
    for page in range(len(pages.weight)):
        first, end = pages.offsets[page], pages.offsets[page + 1]
        weight, placement = pages.weight[page] / unit, pages.placement[page]
        last_click = first - 1
        quiet[end - first] = 1.0
        for row in range(end - 1, first - 1, -1):
            on = _reads_on(chances, factors, pages.ad[row], AFTER_SKIP, placement)
            quiet[row - first] = (1 - ctr[row]) * (1 - on + on * quiet[row - first + 1])
            if pages.clicked[row] and last_click < first:
                last_click = row

        log_likelihood, likelihood, seen = 0.0, 1.0, 1.0
        for row in range(first, end):
            ad, clicked = pages.ad[row], pages.clicked[row]
            after = AFTER_CLICK if clicked else AFTER_SKIP
            c, on = ctr[row], _reads_on(chances, factors, ad, after, placement)
            slope = weight * seen * (clicked - c)
            ads[ad, CLICK] += round(slope)
            shared[0] += round(slope * pages.variation[row])
            for k in range(contrasts):
                shared[k - contrasts] += round(slope * pages.contrasts[row, k])

            # Above the last click the user surely read on. From there they may have left anywhere.
            below = quiet[row - first + 1]
            rest = on if row < last_click else 1 - on + on * below
            seen_next = 1.0 if row < last_click else seen * on * below / rest
            if row <= last_click or row == first:
                likelihood *= (c if clicked else 1 - c) * rest
                if likelihood < 1e-200:
                    log_likelihood, likelihood = log_likelihood + np.log(likelihood), 1.0
            onward = round(weight * (seen_next - seen * on))
            ads[ad, after] += onward
            if placement:
                shared[first_shift(placement)] += round(slope)
                shared[first_shift(placement) + after] += onward
            seen = seen_next
        total[0] += round(weight * (log_likelihood + np.log(likelihood)))
    return total, ads, shared


@kernel
def information(
    pages: Pages,
    ctr: Floats,
    chances: Floats,
    factors: Floats,
    given: Floats,
    blocks: Blocks,
    shared_count: int,
    unit: float,
) -> tuple[Ints, Ints, Ints]:
    """Sum the information of each row's click, a Bernoulli trial `given` the clicks above it.

    An ad's logits move its own click chance, and the log chance that the next ad is seen. That in
    turn carries on down the page as far as the next click. For the page's row i:

    - `onward[i]` is the gradient in its logits of the log chance that the next row is seen;
    - `carried[i]` is how much of a change in its own log chance of being seen it passes on;
    - `later` is the information that the rows below hold on such a change;
    - `felt[i]` is the information between such a change and its logits;
    - `along[d, i]` is that between its logits and the page's shared parameter d.

    That parameter is `shared[place[d]]`. It moves the logit `moved[d]` of row i by `step[d, i]`.
    The slope comes first, then the contrasts, and then any shifts of the page's placement.
    """
    own = np.zeros(blocks.size, np.int64)
    cross = np.zeros((len(chances), 3, shared_count), np.int64)
    shared = np.zeros((shared_count, shared_count), np.int64)
    deepest = pages.slot.max() + 1 if len(ctr) else 0
    onward, felt = np.zeros((2, deepest, 3))
    carried = np.zeros(deepest)
    slopes = 1 + pages.contrasts.shape[1]
    along, step = np.zeros((slopes + 3, deepest, 3)), np.ones((slopes + 3, deepest))
    moved, place = np.zeros((2, slopes + 3), np.int64)
    for d in range(1, slopes):
        place[d] = shared_count - slopes + d
    for page in range(len(pages.weight)):
        first, size = pages.offsets[page], pages.offsets[page + 1] - pages.offsets[page]
        weight, later, placement = pages.weight[page] / unit, 0.0, pages.placement[page]
        directions = slopes + 3 * (placement > 0)
        for d in range(slopes, directions):
            moved[d], place[d] = d - slopes, first_shift(placement) + d - slopes
        for i in range(size - 1, -1, -1):
            row = first + i
            ad, c, p, clicked = pages.ad[row], ctr[row], min(given[row], 0.999), pages.clicked[row]
            step[0, i] = pages.variation[row]
            for d in range(1, slopes):
                step[d, i] = pages.contrasts[row, d - 1]
            odds = weight * p / (1 - p)
            after = AFTER_CLICK if clicked else AFTER_SKIP
            leaves = 1 - _reads_on(chances, factors, ad, after, placement)
            carried[i] = 0.0 if clicked else 1 / (1 - p)
            onward[i, CLICK] = 0.0 if clicked else (p - c) / (1 - p)
            onward[i, AFTER_SKIP] = 0.0 if clicked else leaves
            onward[i, AFTER_CLICK] = leaves if clicked else 0.0
            corner = blocks.start[ad] + blocks.column[ad]
            for a in range(3):
                felt[i, a] = carried[i] * later * onward[i, a] + (a == CLICK) * odds * (1 - c)
                for b in range(a + 1):
                    amount = later * onward[i, a] * onward[i, b]
                    amount += (a == CLICK) * odds * (1 - c) ** 2
                    own[corner + a * blocks.width[ad] + b] += round(amount)
                    if b == CLICK:
                        for d in range(slopes):
                            along[d, i, a] = amount * step[d, i]
                    along[slopes + b, i, a] = along[slopes + a, i, b] = amount
            later = odds + carried[i] ** 2 * later

            carry = 1.0
            for j in range(i + 1, size):
                other = pages.ad[first + j]
                together = blocks.block[ad] == blocks.block[other]
                # What is left out between two blocks must be left out of a shift too. Otherwise
                # the ads would seem to explain more than all of its information.
                for d in range(directions if together else 1):
                    for a in range(3):
                        along[d, i, a] += onward[i, a] * carry * felt[j, moved[d]] * step[d, j]
                        along[d, j, a] += onward[i, moved[d]] * carry * felt[j, a] * step[d, i]
                if together:
                    # Only the lower triangle is kept, so the later ad of the block gives the rows.
                    if blocks.column[ad] > blocks.column[other]:
                        corner = blocks.start[ad] + blocks.column[other]
                        down, across = blocks.width[ad], 1
                    else:
                        corner = blocks.start[other] + blocks.column[ad]
                        down, across = 1, blocks.width[ad]
                    for a in range(3):
                        if onward[i, a]:
                            for b in range(3):
                                amount = onward[i, a] * carry * felt[j, b]
                                own[corner + a * down + b * across] += round(amount)
                carry *= carried[j]
                if carry == 0:
                    break
        for d in range(directions):
            for i in range(size):
                for a in range(3):
                    cross[pages.ad[first + i], a, place[d]] += round(along[d, i, a])
                for e in range(d + 1):
                    shared[place[d], place[e]] += round(along[d, i, moved[e]] * step[e, i])
                    shared[place[e], place[d]] = shared[place[d], place[e]]
    return own, cross, shared


@kernel
def sample(pages: Pages, ctr: Floats, chances: Floats, factors: Floats, uniform: Floats) -> Bools:
    clicked = np.zeros(len(ctr), np.bool_)
    for page in range(len(pages.weight)):
        placement = pages.placement[page]
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            clicked[row] = uniform[0, row] < ctr[row]
            after = AFTER_CLICK if clicked[row] else AFTER_SKIP
            if uniform[1, row] >= _reads_on(chances, factors, pages.ad[row], after, placement):
                break
    return clicked


@kernel
def predict(pages: Pages, ctr: Floats, chances: Floats, factors: Floats) -> tuple[Floats, Floats]:
    conditional, marginal = np.empty((2, len(ctr)))
    for page in range(len(pages.weight)):
        seen_given_clicks, seen, placement = 1.0, 1.0, pages.placement[page]
        for row in range(pages.offsets[page], pages.offsets[page + 1]):
            c = ctr[row]
            after_skip = _reads_on(chances, factors, pages.ad[row], AFTER_SKIP, placement)
            after_click = _reads_on(chances, factors, pages.ad[row], AFTER_CLICK, placement)
            conditional[row], marginal[row] = seen_given_clicks * c, seen * c
            seen *= (1 - c) * after_skip + c * after_click
            if pages.clicked[row]:
                seen_given_clicks = after_click
            else:
                seen_given_clicks *= after_skip * (1 - c) / (1 - conditional[row])
    return conditional, marginal
