"""A slow, obvious auction in exact arithmetic. It shares no code with the kernels."""

from fractions import Fraction


def exact(number):
    """The decimal that was meant: 0.1 is one tenth."""
    return Fraction(str(float(number)))


def run_auction(bids, qualities, floors, policy):
    """The (candidate, price) of each filled slot. Ties go to the earlier candidate."""
    eligible = []
    for candidate, (bid, quality, floor) in enumerate(zip(bids, qualities, floors, strict=True)):
        bid = exact(bid)
        reserve = exact(floor if policy.reserve_price is None else policy.reserve_price)
        # A whole exponent keeps the weight exact.
        weight = Fraction(exact(quality) ** exact(policy.exponent))
        score = (bid - reserve if policy.ranker == "anchored" else bid) * weight
        if bid > 0 and bid >= reserve and score >= exact(policy.reserve_score):
            eligible.append((score, candidate, weight, reserve))
    eligible.sort(key=lambda ad: (-ad[0], ad[1]))

    page = []
    for slot, (_, candidate, weight, reserve) in enumerate(eligible[: policy.slots]):
        following = eligible[slot + 1][0] if slot + 1 < len(eligible) else 0
        needed = max(following, exact(policy.reserve_score)) / weight
        price = reserve + needed if policy.ranker == "anchored" else max(reserve, needed)
        page.append((candidate, float(price)))
    return page


def pages(auctions, policy):
    """The (row, price) of each filled slot, for each auction of a batch."""
    for first, end in zip(auctions.offsets[:-1], auctions.offsets[1:], strict=True):
        rows = slice(first, end)
        page = run_auction(auctions.bid[rows], auctions.quality[rows], auctions.floor[rows], policy)
        yield [(first + candidate, price) for candidate, price in page]


def totals(auctions, users, values, policy):
    """Revenue, clicks, impressions and welfare."""
    revenue = clicks = impressions = welfare = 0.0
    for weight, page in zip(auctions.weight, pages(auctions, policy), strict=True):
        reached = 1.0
        for slot, (row, price) in enumerate(page):
            expected = weight * reached * users.position_effects[slot] * users.ctr[row]
            revenue += expected * price
            clicks += expected
            impressions += weight
            welfare += expected * values[row]
            reached *= users.continuation[row]
    return revenue, clicks, impressions, welfare
