"""The tied likelihood against dense densities, and its kernels against the enumerated posterior."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxclust.models.contracts import Model
from jaxclust.models.partition_priors import BoundedCount, FiniteDirichlet
from jaxclust.models.tied import TiedClusters
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from jaxclust.samplers.gibbs import gibbs
from jaxclust.samplers.split_merge import merge_and_split, split_merge
from tests.enumeration import LEVEL, all_positions, compare, partitions, probabilities

VALUES = np.random.default_rng(0).normal(size=(6, 2)) @ [[1, 0.8], [0, 0.5]]
LABELS = np.array([0, 0, 2, 2, 0, 1], np.int32)
SCALES = {"mean_scale": 1 / 0.3, "variance": 0.4}
both_shapes = pytest.mark.parametrize("spherical", [False, True])


def likelihood(spherical):
    return TiedClusters(VALUES, 3.0, spherical)


@both_shapes
def test_the_marginal_is_a_student_density_of_the_contrasts(spherical):
    contrasts = linalg.null_space(np.ones((1, 6))).T
    among_rows = contrasts @ (np.eye(6) + (LABELS[:, None] == LABELS) / 0.3) @ contrasts.T
    if spherical:
        law = stats.multivariate_t(shape=0.4 * np.kron(among_rows, np.eye(2)), df=3)
        expected = law.logpdf((contrasts @ VALUES).ravel())
    else:  # The matrix t, as the first column's density times the second's given it.
        first, second = (contrasts @ VALUES).T
        expected = stats.multivariate_t(shape=1.2 * among_rows / 2, df=2).logpdf(first)
        given = 1.2 * (among_rows + np.outer(first, first) / 1.2) / 3
        expected += stats.multivariate_t(shape=given, df=3).logpdf(second)
    found = Model(None, likelihood(spherical), 4).log_likelihood(SCALES | {"labels": LABELS})
    assert found == pytest.approx(expected)


@both_shapes
@pytest.mark.parametrize("item", [0, 5])
def test_scores_and_moves_agree_with_rebuilding(spherical, item):
    clusters = likelihood(spherical)
    before = clusters.statistics(SCALES | {"labels": LABELS}, 4)
    scores = clusters.score(before, item, LABELS[item], slice(None))
    for target in set(range(4)) - {LABELS[item]}:
        after = clusters.statistics(
            SCALES | {"labels": np.where(np.arange(6) == item, target, LABELS)}, 4
        )
        change = clusters.log_marginal(after) - clusters.log_marginal(before)
        assert scores[target] - scores[LABELS[item]] == pytest.approx(change)
        moved = clusters.move(before, item, LABELS[item], target)
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), moved, after)


def outcome(kernel, spherical, fewest=2, most=2, power=1.0):
    model = Model(
        BoundedCount(FiniteDirichlet(most, 4.0), fewest, most), likelihood(spherical), most
    )
    allowed = [at for at in partitions(6) if fewest <= at.max() + 1 <= most]
    positions = all_positions(labels=allowed, **{name: [at] for name, at in SCALES.items()})
    return compare(
        kernel(model.tempered(power)), positions, probabilities(model.log_density, positions)
    )


@pytest.mark.parametrize(
    ("kernel", "spherical"), [(gibbs, False), (blocked_gibbs, False), (blocked_gibbs, True)]
)
def test_the_kernels_keep_the_posterior(kernel, spherical):
    result = outcome(kernel, spherical)
    assert result.p_value > LEVEL and result.moved > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "limits"), [(split_merge, (1, 3)), (merge_and_split, (2, 2))])
def test_the_moves_of_whole_clusters_keep_the_posterior(kernel, limits):
    result = outcome(kernel, False, *limits)
    assert result.p_value > LEVEL and result.moved > 0.1


def test_the_enumeration_notices_a_kernel_of_another_posterior():
    assert outcome(gibbs, False, power=0.7).p_value < LEVEL
