"""The fast generator against a plain MurmurHash3, and its statistics."""

import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from umoea_jax.operators import draws

pytestmark = pytest.mark.usefixtures("float64")

MASK = 2**32 - 1
RARE = 1e-4  # the p-value below which a sample counts as wrong


def murmur3(data, seed):
    """MurmurHash3_x86_32 of whole words, in Python integers."""
    h = seed
    for (k,) in struct.iter_unpack("<I", data):
        k = k * 0xCC9E2D51 & MASK
        h ^= (k << 15 | k >> 17) * 0x1B873593 & MASK
        h = ((h << 13 | h >> 19) * 5 + 0xE6546B64) & MASK
    h ^= len(data)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        h = (h ^ h >> shift) * factor & MASK
    return h


def key_of(seed):
    return draws.fast_key(draws.fast_key_of_seed(seed))


def words(key, n):
    return jax.random.bits(key, (n,), jnp.uint32)


def assert_even(counts):
    assert RARE < stats.chisquare(np.ravel(counts)).pvalue < 1 - RARE


def assert_independent(first, second):
    """Pairs of words fill a 16 × 16 grid evenly, by their highest bits and by their lowest."""
    first, second = np.ravel(first), np.ravel(second)
    for shift in (28, 0):
        assert_even(np.bincount((first >> shift & 15) * 16 + (second >> shift & 15), minlength=256))


@pytest.mark.parametrize(
    ("data", "seed", "digest"),
    [
        (b"", 0, 0),
        (b"", 1, 0x514E28B7),
        (b"", MASK, 0x81F16F39),
        (b"\0\0\0\0", 0, 0x2362F9DE),
        (b"\xff\xff\xff\xff", 0, 0x76293B50),
        (b"\x21\x43\x65\x87", 0x5082EDEE, 0x2362F9DE),
        (b"aaaa", 0x9747B28C, 0x5A97808A),
        (b"abcdbcdecdefdefgefghfghighijhijkijkljklmklmnlmnomnopnopq", 0, 0xEE925B90),
    ],
)
def test_the_reference_gives_the_known_digests(data, seed, digest):
    assert murmur3(data, seed) == digest


@pytest.mark.parametrize("data", [(0, 0), (1, MASK), (0x9747B28C, 12345)])
def test_a_stream_is_the_hash_of_its_counter(data):
    stream = words(draws.fast_key(np.array(data, np.uint32)), 50)
    assert stream.tolist() == [murmur3(struct.pack("<II", i, data[1]), data[0]) for i in range(50)]


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_seed_means_the_same_on_the_host_and_as_a_key(seed):
    with jax.enable_x64(True):
        assert draws.fast_key_data(jax.random.key(seed)).tolist() == draws.fast_key_of_seed(seed).tolist()


def test_every_byte_of_a_stream_is_uniform():
    for byte in np.asarray(words(key_of(0), 2**18)).view(np.uint8).reshape(-1, 4).T:
        assert_even(np.bincount(byte, minlength=256))


@pytest.mark.parametrize("lag", [1, 2, 30, 100, 1024])
def test_a_stream_has_no_serial_dependence(lag):
    blocks = np.asarray(words(key_of(1), 2**18))[: 2**17 // lag * 2 * lag].reshape(-1, 2, lag)
    assert_independent(blocks[:, 0], blocks[:, 1])


FAMILIES = {
    "split": lambda n: jax.random.split(key_of(2), n),
    "fold_in": lambda n: jax.vmap(jax.random.fold_in, (None, 0))(key_of(2), 100 * jnp.arange(n)),
    "seeds": lambda n: draws.fast_key(np.stack([draws.fast_key_of_seed(seed) for seed in range(n)])),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_neighbouring_keys_give_independent_streams(family):
    streams = np.asarray(jax.vmap(lambda key: words(key, 32))(FAMILIES[family](4096)))
    assert len(np.unique(streams, axis=0)) == 4096
    assert_independent(streams[::2], streams[1::2])
    assert_independent(streams[:, 0], streams[:, 1])


def test_split_and_fold_in_give_different_keys():
    data = np.concatenate([jax.random.key_data(FAMILIES[name](4096)) for name in FAMILIES])
    assert len(np.unique(data, axis=0)) == len(data)


@pytest.mark.parametrize("make_key", [key_of, jax.random.key])
def test_draws_follow_their_distributions(make_key):
    key, shape = make_key(3), (100_000,)
    uniform = np.asarray(draws.uniform(key, shape))
    assert 0 < uniform.min() < uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > RARE
    assert stats.kstest(draws.normal(key, shape), "norm").pvalue > RARE
    assert stats.binomtest(int(draws.chance(key, 0.2, shape).sum()), *shape, 0.2).pvalue > RARE
    values, counts = np.unique(draws.integers(key, shape, 9, 50), return_counts=True)
    assert values.tolist() == list(range(9, 50))
    assert_even(counts)


@pytest.mark.parametrize(("word", "integer"), [(0, 0), (MASK, 9999)])
def test_the_extreme_words_stay_in_range(monkeypatch, word, integer):
    monkeypatch.setattr(jax.random, "bits", lambda key, shape, dtype: jnp.full(shape, np.uint32(word)))
    assert 0 < draws.uniform(None, ()) < 1
    assert np.isfinite(draws.normal(None, ()))
    assert draws.integers(None, (), 0, 10_000) == integer
    assert draws.chance(None, 1.0, ()) and not draws.chance(None, 0.0, ())
