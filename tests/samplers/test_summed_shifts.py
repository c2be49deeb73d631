"""Lian's mixture under conjugate priors: its marginal, its draws and its chain."""

import itertools

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

from jaxclust._methods.sparse_shift.summed import SummedShiftSampler
from jaxclust._search.guides import N_GUIDES, guides_to
from jaxclust._search.shifts import ShiftMode
from jaxclust.models._summed_shifts import ColumnPriors, SummedShifts
from jaxclust.models.contracts import Model
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.samplers import _mode_jumps
from jaxclust.samplers.compose import compose
from tests.enumeration import LEVEL, all_positions, compare, partitions, probabilities

RATE, SHAPE, SCALE, SLAB = 0.3, 1.5, 0.7, 3.0


def likelihood_of(n_items):
    values = (
        np.random.default_rng(0).normal(size=(n_items, 3)) + 2 * (np.arange(n_items) % 2)[:, None]
    )
    values[1, 2] = np.nan
    observed, centred = 1.0 - np.isnan(values), np.nan_to_num(values - np.nanmean(values, axis=0))
    priors = ColumnPriors(observed.sum(0), np.sum(centred**2, 0), RATE, SHAPE, SCALE, SLAB)
    return SummedShifts(centred, observed, priors)


def by_pattern(likelihood, labels, column, most_marks):
    """Each allowed pattern's marks, its log prior times SciPy's density of the column's contrasts,
    and the posterior mean of the column's cells."""
    seen, clusters = likelihood.observed[:, column] > 0, np.unique(labels)
    cells, contrasts = likelihood.values[seen, column], linalg.null_space(np.ones((1, seen.sum())))
    nodes, weights = special.roots_jacobi(8, 0.2 * (1 / RATE - 1) - 1, 0.2 - 1)  # Of Beta's law.
    chances, counts = 0.9 * (nodes + 1) / 2, np.arange(len(clusters) + 1)[:, None]
    priors = (chances**counts * (1 - chances) ** counts[::-1]) @ weights
    found = []
    for marks in itertools.product([False, True], repeat=len(clusters)):
        if not most_marks < sum(marks) < len(clusters):
            members = labels[seen, None] == clusters[list(marks)]
            spread = contrasts.T @ (np.eye(len(cells)) + SLAB * members @ members.T) @ contrasts
            law = stats.multivariate_t(shape=spread * SCALE / SHAPE, df=2 * SHAPE)
            means = cells - contrasts @ np.linalg.solve(spread, cells @ contrasts)
            found.append((marks, priors[sum(marks)], law.logpdf(cells @ contrasts), means))
    marks, priors, densities, means = map(np.array, zip(*found, strict=True))
    return marks, np.log(priors / priors.sum()) + densities, means


def test_the_marginal_is_the_sum_of_dense_densities_over_the_patterns():
    likelihood, gaps = likelihood_of(10), []
    ours = jax.jit(Model(DirichletProcess(), likelihood, 11).log_likelihood)
    # The last has nine clusters, of which a column may mark three or all.
    for labels in np.zeros(10, int), 3 * (np.arange(10) % 3), np.arange(10) % 9:
        terms = [by_pattern(likelihood, labels, column, 3)[1] for column in range(3)]
        gaps.append(ours({"labels": labels}) - special.logsumexp(terms, axis=1).sum())
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


def test_draws_of_the_columns_have_the_posterior_marks_and_means():
    likelihood, labels = likelihood_of(10), np.array([0, 3, 0, 3, 0, 3, 1, 1, 0, 3])
    clusters = likelihood.statistics({"labels": labels}, 5)
    seeds = np.random.default_rng(0).integers(2**63, size=20_000, dtype=np.uint64)
    drawn = jax.jit(jax.vmap(likelihood.priors.draw, (0, None)))(seeds, clusters)
    drawn, inclusion = jax.device_get((drawn, jax.jit(likelihood.priors.inclusion)(clusters)))
    cells = drawn["baseline"][:, None] + drawn["shift"][:, labels]
    for column in range(3):
        marks, terms, means = by_pattern(likelihood, labels, column, 3)
        chances, seen = special.softmax(terms), likelihood.observed[:, column] > 0
        assert inclusion[column] == pytest.approx(1 - chances[0], abs=1e-6)
        found = drawn["marked"][:, [0, 1, 3], column].mean(axis=0)
        np.testing.assert_allclose(found, chances @ marks, atol=0.015)
        np.testing.assert_allclose(cells[:, seen, column].mean(axis=0), chances @ means, atol=0.02)
    # Given all the means, a precision is gamma, whose mean is known.
    squares = np.sum(likelihood.observed * (likelihood.values - cells) ** 2, axis=1)
    squares += np.sum(drawn["shift"] ** 2, axis=1) / SLAB
    shapes = SHAPE + (likelihood.priors.counts + drawn["marked"].sum(axis=1)) / 2
    ratios = (SCALE + squares / 2) / drawn["variance"] / shapes
    np.testing.assert_allclose(ratios.mean(axis=0), 1, atol=0.015)


def chain_against_the_enumerated_posterior(**options):
    model = Model(DirichletProcess(1.0), likelihood_of(5), 6, **options)
    modes = [ShiftMode(np.arange(5) % count, 0.0) for count in np.resize([2, 3], N_GUIDES - 1)]
    guides = guides_to(modes, lambda mode: 2 * np.eye(mode.labels.max() + 2)[mode.labels], 6)
    whole = SummedShiftSampler(model, guides, np.zeros(3)).kernel(1.0)
    kernel = compose()._replace(
        init=lambda position: whole.init(position | {"lots": np.uint64(0)}, None), step=whole.step
    )
    positions = all_positions(labels=partitions(5))
    return compare(kernel, positions, probabilities(model.log_density, positions), n_steps=2)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_draw_keeps_the_enumerated_posterior(vectorize):
    found = chain_against_the_enumerated_posterior(vectorize=vectorize)
    assert found.p_value > LEVEL
    assert found.moved > 0.5


@pytest.mark.slow
def test_the_enumeration_notices_jumps_without_their_correction(monkeypatch):
    monkeypatch.setattr(_mode_jumps, "_log_proposals", lambda guides, *_: guides.log_weights)
    assert chain_against_the_enumerated_posterior().p_value < LEVEL
