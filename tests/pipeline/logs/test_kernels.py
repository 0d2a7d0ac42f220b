"""The compiled kernels over text, each against a slow and obvious twin."""

import random
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from pipeline.logs.assembly.hashing import HASH_RANGE, auction_hashes, with_hashes
from pipeline.logs.strings import as_bytes, in_ranges, is_plain, may_repeat, order_by

SEEDS = range(5)
LETTERS = "ab1 +~!\x00\t\x7f\xa0éß語😀"


def slow_hash(text):
    """64-bit FNV-1a of the UTF-8, then the finaliser of SplitMix64, less its two lowest bits."""
    state = 0xCBF29CE484222325
    for byte in utf8(text):
        state = (state ^ byte) * 0x100000001B3 % 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return (state ^ state >> 31) // 4


def slow_is_plain(text, longest):
    if not text or len(text) > longest:
        return False
    return text[0] > " " and text[-1] > " " and all(c <= "~" and c != "+" for c in text)


def utf8(text):
    return (text or "").encode()


def draw_texts(rng, count):
    """Nulls, empty texts, and texts on both sides of the 12 bytes that polars keeps inline."""
    return [
        None if rng.random() < 0.1 else "".join(rng.choices(LETTERS, k=rng.choice([0, 1, 2, 20])))
        for _ in range(count)
    ]


def whole(texts):
    return pl.Series(texts, dtype=pl.String)


def sliced(texts):
    return whole([" é before", None, *texts, "after + "]).slice(2, len(texts))


def chunked(texts):
    middle = len(texts) // 2
    return pl.concat([sliced(texts[:middle]), whole(texts[middle:])], rechunk=False)


def masked(texts):
    """Each null lies over a text, as when a cell is set to null after it was read."""
    filled = whole(["hidden under a null" if text is None else text for text in texts])
    return filled.set(whole(texts).is_null(), None)


@pytest.fixture(params=[whole, sliced, chunked, masked])
def series(request):
    return request.param


@pytest.mark.parametrize("seed", SEEDS)
def test_bytes_are_each_texts_utf8(series, seed):
    texts = draw_texts(random.Random(seed), 200)
    bounds, data = as_bytes(series(texts))
    assert [data[start:end].tobytes() for start, end in pairwise(bounds)] == [*map(utf8, texts)]


@pytest.mark.parametrize("seed", SEEDS)
def test_hashes_match_their_twin(series, seed):
    texts = draw_texts(random.Random(seed), 200)
    hashes = auction_hashes(series(texts)).to_list()
    assert hashes == [*map(slow_hash, texts)]
    assert 0 <= min(hashes) < HASH_RANGE / 2 < max(hashes) < HASH_RANGE


def test_hashes_never_change():
    """Stored days hold them, and they decide which auctions are held out."""
    pinned = {
        "": 4416489145408256550,
        "1": 1270564184588266487,
        "2": 1467339517059898472,
        "q00000001": 287587407178290278,
        "café 語": 3633131030754834409,
        "123e4567-e89b-12d3-a456-426614174000": 2147721030059598057,
    }
    assert auction_hashes(whole(list(pinned))).to_list() == list(pinned.values())


def test_a_row_with_no_auction_id_is_hashed_by_its_number():
    rows = with_hashes(pl.DataFrame({"auction_id": ["a", None, None], "row": [2, 3, 4]}))
    assert rows["auction_hash"].to_list() == [*map(slow_hash, "a34")]


@pytest.mark.parametrize("seed", SEEDS)
def test_one_odd_text_among_plain_ones_is_noticed(series, seed):
    rng, answers = random.Random(seed), set()
    inner = [f"a{letter}b" for letter in LETTERS]
    for text in [*draw_texts(rng, 30), *LETTERS, *inner, " a", "a ", "a" * 8, "a" * 9]:
        texts = ["q1", "red shoe", "~"]
        texts.insert(rng.randint(0, len(texts)), text)
        answers.add(answer := is_plain(series(texts), 8))
        assert answer == slow_is_plain(text, 8), texts
    assert answers == {True, False}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("auctions", [1, 10, 40, 1000])
def test_rows_are_ordered_by_hash_then_rank_then_bytes(series, auctions, seed):
    rng = random.Random(seed)
    texts = draw_texts(rng, 500)
    if seed % 2:  # All start alike, and many differ only after the bytes that their keys hold.
        texts = [f"ad-{rng.choice(['', 'of a shop '])}{text or ''}" for text in texts]
    hashes = rng.choices([rng.randrange(HASH_RANGE) for _ in range(auctions)], k=len(texts))
    ranks = rng.choices([1, 2, 1001], k=len(texts))
    order = order_by(pl.Series(hashes), pl.Series(ranks), series(texts)).tolist()
    keys = list(zip(hashes, ranks, map(utf8, texts), strict=True))
    assert sorted(order) == list(range(len(texts)))
    assert [keys[row] for row in order] == sorted(keys)


@pytest.mark.parametrize("texts", [[], [""], [None, None]])
def test_columns_with_no_bytes(series, texts):
    zeros = pl.Series([0] * len(texts), dtype=pl.Int64)
    assert auction_hashes(series(texts)).to_list() == [*map(slow_hash, texts)]
    assert is_plain(series(texts), 8) == (not texts)
    assert sorted(order_by(zeros, zeros, series(texts))) == list(range(len(texts)))


@pytest.mark.parametrize("size", [1, 5, 200])
def test_a_key_repeats_only_within_its_own_run(size):
    hashes, keys = np.repeat([7, 3, 9], size), np.tile(np.arange(size), 3)
    assert not may_repeat(hashes, keys)
    for end in (size, 2 * size, 3 * size):
        repeated = keys.copy()
        repeated[end - 1] = 0
        assert may_repeat(hashes, repeated) == (size > 1)


def test_ranges_follow_one_another():
    assert in_ranges(np.array([5, 0, 9]), np.array([2, 0, 3])).tolist() == [5, 6, 9, 10, 11]
