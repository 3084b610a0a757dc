import numpy as np
import pytest
import scipy.stats

from gpusketch._backends.choice import LOADERS
from gpusketch._backends.draws import draw_entries
from gpusketch._backends.numpy_backend import NumpyBackend
from gpusketch._base.device import to_host
from gpusketch._base.random import Batch, Law, Stream, philox, random_buckets, random_values
from gpusketch._base.types import FLOAT64
from gpusketch._data.rows import Rows
from gpusketch._sketch.leverage.sampler import with_sampler
from gpusketch._sketch.leverage.scores import Scores

# From the known-answer tests that Random123 publishes: counter, key, output.
KNOWN_ANSWERS = [
    ("00000000 00000000 00000000 00000000", "00000000 00000000", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff ffffffff ffffffff ffffffff", "ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
]
LEVEL = 1e-4


@pytest.mark.parametrize("answer", KNOWN_ANSWERS)
def test_philox_known_answers(answer):
    counter, key, output = ([int(word, 16) for word in text.split()] for text in answer)
    assert [int(word) for word in philox(tuple(counter), key[0] | key[1] << 32)] == output


@pytest.mark.parametrize("law", [Law.SIGN, Law.NORMAL, Law.UNIFORM])
def test_backends_fill_any_window_alike(backend, law):
    batch = Batch(2**64 - 12345, m=7, start=2**40 - 1, count=3, stream=Stream.ENTRIES)
    whole = random_values(batch, law, range(21), range(1100))
    window = LOADERS[backend]().fill(batch, law, range(5, 19), range(3, 1094), FLOAT64)
    np.testing.assert_allclose(to_host(window), whole[5:19, 3:1094], rtol=0, atol=2e-14)


@pytest.mark.parametrize(("law", "name"), [(Law.NORMAL, "norm"), (Law.UNIFORM, "uniform")])
def test_values_follow_their_law_and_are_uncorrelated(law, name):
    values = random_values(Batch(1, 500, count=100), law, range(50_000), range(8))
    assert scipy.stats.kstest(values.ravel(), name).pvalue > LEVEL
    neighbours = np.hstack([values[:-500], values[1:-499], values[500:]])  # next column, row and sketch
    assert np.abs(np.corrcoef(neighbours.T) - np.eye(24)).max() < 5 / np.sqrt(len(neighbours))


def test_buckets_are_uniform_and_distinct():
    rows, signs = random_buckets(Batch(3, 24), 0, range(30_000), 4)
    assert (np.diff(rows, axis=1) > 0).all()
    assert scipy.stats.chisquare(np.bincount(rows.ravel(), minlength=24)).pvalue > LEVEL
    assert abs(signs.mean()) < 4 / np.sqrt(signs.size)


def test_sampler_draws_by_score_and_weights_by_probability():
    scores = np.concatenate([[0, 50, 0, 0], np.full(300, 0.02), np.arange(1.0, 9), [0]])
    p = scores / scores.sum()
    rows = with_sampler(Rows(np.ones((len(p), 1)), FLOAT64, backend=NumpyBackend(), facts=Scores(scores)))
    index, values = draw_entries(rows.facts, Batch(5, 20_000), range(20_000), 10, Law.ONE)
    counts = np.bincount(index.ravel(), minlength=len(p))
    assert not counts[p == 0].any()
    assert scipy.stats.chisquare(counts[p > 0], p[p > 0] * index.size).pvalue > LEVEL
    np.testing.assert_allclose(values, 1 / np.sqrt(10 * 20_000 * p[index]), rtol=1e-12)
