"""The pool's own arithmetic, on made-up members. Nothing here compiles."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.accuracy.auto_simulations import equidistant
from jaxclust._auto.answer import _verdict
from jaxclust._auto.gaps import joined_along_ridges, least_separation
from jaxclust._auto.levels import Level
from jaxclust._auto.pooling import Pool, consensus, rand_index
from jaxclust._auto.rows import pooled_rows
from jaxclust._posterior.convergence import Verdict

GROUPS = np.arange(120) % 6


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pool_of(rng, noise, own_count=6):
    """64 members, who put each row at random with the chance that `noise` has for their count."""
    labels = np.zeros((64, 8, 120), np.int16)
    for count, chance in enumerate(noise, 2):
        lost = rng.random((64, 120)) < chance
        labels[:, count - 1] = np.where(lost, rng.integers(count, size=(64, 120)), GROUPS % count)
    evidence = np.tile(-np.abs(np.arange(1, 9) - own_count), (64, 1))
    return Pool(labels, evidence, np.ones(64, bool))


def test_our_rand_index_is_scikit_learns(rng):
    first, draws = rng.integers(4, size=50), rng.integers(3, size=(5, 50))
    np.testing.assert_allclose(rand_index(first, draws), [ari(first, draw) for draw in draws])
    assert rand_index(0 * first, 0 * draws[:1]) == 1


def test_the_consensus_is_better_than_any_member_and_uses_every_cluster(rng):
    draws = pool_of(rng, [0.5] * 7).at(6)
    assert ari(GROUPS, consensus(draws, 6)) == 1 > 2 * rand_index(GROUPS, draws).max()
    assert len(set(consensus(draws, 9))) == 9


def test_the_count_is_where_members_agree_and_the_finest_that_they_reproduce(rng):
    assert pool_of(rng, [0.5, 0.05, 0.5, 0.5, 0.3, 0.5, 0.5]).votes(2, 8).argmax() == 3
    assert pool_of(rng, [0, 0, 0.5, 0.5, 0, 0.5, 0.5]).votes(2, 8).argmax() == 6
    assert pool_of(rng, [0, 0, 0.5, 0.5, 0, 0.5, 0.5], own_count=3).votes(2, 8).argmax() == 3


def test_the_verdict_fails_where_other_members_would_give_another_partition(rng):
    for noise, passes in ((0.3, True), (1.0, False)):
        pool = pool_of(rng, [noise] * 7)
        verdict = _verdict(Verdict(True, "Converged.", {}), pool, Level(pool.consensus(3), 3, 1.0))
        assert verdict.converged == passes == verdict.message.startswith("Converged")


def test_slices_of_a_ridge_are_joined_and_overlapping_gaussians_are_not(rng):
    line = np.column_stack([rng.uniform(0, 2, 4000), 0.1 * rng.normal(size=4000)])
    line[3000:, 0] += 3
    slices = np.digitize(line[:, 0], [1, 2.5])
    assert list(joined_along_ridges(line, slices, 3)) == [0, 0, 1]
    assert list(joined_along_ridges(line[::50], slices[::50], 3)) == [0, 1, 2]
    points = equidistant(rng, [3000, 3000], 2, 3.3)[0]
    assert list(joined_along_ridges(points, points.argmax(axis=1), 2)) == [0, 1]


def test_the_separation_of_few_rows_in_many_factors_is_not_overstated(rng):
    found = [least_separation(*equidistant(rng, [15, 15], 12, 6.0)) for _ in range(50)]
    assert 4 < np.mean(found) < 6.2


def test_a_rare_far_group_gets_rows_enough_and_the_others_keep_their_shares(rng):
    points, groups = equidistant(rng, [15_000, 4950, 50], 10, 9.0)
    counts = np.bincount(groups[pooled_rows(points, 1000)])
    assert counts.sum() == 1000 and counts[2] > 30 and 2.6 < counts[0] / counts[1] < 3.5
