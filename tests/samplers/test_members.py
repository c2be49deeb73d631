"""The likelihood of `cluster`'s members, and the chains that they run."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from jaxclust._auto import chains
from jaxclust._auto.members import member_of
from jaxclust._auto.programs import padded, search
from jaxclust.models._members import MemberClusters
from jaxclust.models.contracts import Model
from jaxclust.models.partition_priors import FiniteDirichlet
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from tests import enumeration

RNG = np.random.default_rng(0)
POINTS, CODES = RNG.normal(size=(7, 2)), np.array([0, 1, 2, 0, 0, 1, 2])
CHOSEN, SHARED = np.arange(7) < 6, np.array([[0.5, 0.2], [0.2, 0.8]])
PRECISIONS = RNG.uniform(0.5, 1.5, 7)
MEMBER = member_of(POINTS, CHOSEN, 0.1, True, 4.0, (np.eye(3)[CODES], np.zeros(3, int)))
PAIRS = np.array([labels for labels in enumeration.partitions(6) if labels.max() == 1])


def in_double(member):
    return jax.tree.map(lambda at: at.astype(float) if at.dtype == np.float32 else at, member)


def model_of(member=MEMBER):
    """With the padding of its factors and levels, and a row that sits out."""
    whole = in_double(padded(member, 2))
    shared = np.eye(whole.used.size)
    shared[:2, :2] = SHARED
    rows = {name: getattr(whole, name)[:7] for name in ("points", "indicators", "chosen")}
    return Model(FiniteDirichlet(2), MemberClusters(replace(whole, **rows), shared, PRECISIONS), 3)


def with_idle_row(labels):
    return np.concatenate([labels, np.full((*labels.shape[:-1], 1), 3, labels.dtype)], axis=-1)


def test_the_marginal_is_a_product_of_predictives():
    member, labels, total = in_double(MEMBER), np.array([0, 1, 0, 0, 1, 1], np.int32), 0.0
    for cluster in (0, 1):
        mean, weight, freedom = np.zeros(2), np.trace(SHARED) / 2, 4.0 + 3
        scatter, counts = 4.0 * SHARED, member.level_prior.copy()
        for row in np.flatnonzero(labels == cluster):
            point, own = member.points[row], PRECISIONS[row]
            shape = scatter * (1 / own + 1 / weight) / (freedom - 1)
            total += stats.multivariate_t(mean, shape, freedom - 1).logpdf(point)
            total += np.log(counts[CODES[row]] / counts.sum())
            scatter = scatter + np.outer(point - mean, point - mean) / (1 / own + 1 / weight)
            mean, weight = (weight * mean + own * point) / (weight + own), weight + own
            freedom, counts[CODES[row]] = freedom + 1, counts[CODES[row]] + 1
    assert model_of().log_likelihood({"labels": with_idle_row(labels)}) == pytest.approx(
        total, 1e-5
    )


@pytest.mark.parametrize(
    ("power", "kernel_of", "is_exact"),
    [
        (1.0, blocked_gibbs, True),
        (0.3, lambda model: chains.member_gibbs(model, 0.3), True),
        (0.3, blocked_gibbs, False),  # Without the Hastings term.
    ],
)
def test_the_chains_keep_the_enumerated_posterior(power, kernel_of, is_exact):
    model, positions = model_of(), {"labels": with_idle_row(PAIRS)}
    exact = enumeration.probabilities(model.tempered(power).log_density, positions)
    found = enumeration.compare(kernel_of(model), positions, exact, n_chains=3000)
    assert (found.p_value > enumeration.LEVEL) == is_exact and found.moved > 0.3


def test_the_chains_keep_the_posterior_given_known_classes():
    known = np.array([0, -1, 1, -1, -1, 0, -1], np.int32)
    model = model_of()
    member = replace(model.likelihood.member, known=known)
    model = replace(model, likelihood=replace(model.likelihood, member=member))
    allowed = PAIRS[(PAIRS[:, 2] == 1) & (PAIRS[:, 5] == 0)]
    positions = {"labels": with_idle_row(allowed)}
    exact = enumeration.probabilities(model.log_density, positions)
    found = enumeration.compare(blocked_gibbs(model), positions, exact, n_chains=3000)
    assert found.p_value > enumeration.LEVEL and found.moved > 0.3


def test_padding_changes_no_search():
    rng, groups = np.random.default_rng(1), np.arange(40) % 2
    points = rng.normal(size=(40, 3)) + 4 * groups[:, None]
    member = replace(member_of(points, np.arange(40) < 32, 0.1, True, 10.0), tied=False)
    few, many = (
        search([member], [np.arange(32) % 2 * 2 + (np.arange(32) > 15)], 4, n) for n in (3, 12)
    )
    np.testing.assert_array_equal(few.labels, many.labels)
    np.testing.assert_allclose(few.log_likelihoods, many.log_likelihoods, rtol=1e-3)
    np.testing.assert_allclose(few.prices, many.prices, rtol=1e-3)
    assert len({*zip(few.labels[0, 1], groups, strict=True)}) == 2
