"""The latent class likelihood against SciPy, and its moves against the enumerated posterior."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxclust._methods.latent_class.estimator import count_prior
from jaxclust.models import latent_classes as constants
from jaxclust.models.contracts import Model
from jaxclust.models.latent_classes import Cells, LatentClasses
from jaxclust.samplers import _latent_classes as moves
from jaxclust.samplers.compose import compose
from tests.enumeration import LEVEL, all_positions, compare, partitions, probabilities

nan = np.nan
CELLS = Cells(
    codes=np.array([[0, 0], [0, 1], [0, nan], [1, 2], [1, 2], [nan, 1]]),
    continuous=np.array([[-1.2], [-0.8], [nan], [0.9], [1.3], [0.1]]),
    counts=np.array([[0], [2], [1], [14], [nan], [6]]),
)
N_LEVELS = np.array([2, 3])
CLASSES = LatentClasses.for_cells(CELLS, N_LEVELS)
POSITIONS = all_positions(labels=partitions(6))
slow = pytest.mark.slow


def log_levels(codes, n_levels):
    counts = np.bincount(codes.astype(int), minlength=n_levels)
    orders = special.gammaln(len(codes) + 1) - special.gammaln(counts + 1).sum()
    return stats.dirichlet_multinomial.logpmf(counts, [0.5] * n_levels, len(codes)) - orders


def log_normals(values):
    spread = np.eye(len(values)) + 1 / constants.PRIOR_ROWS
    shape = spread * constants.VARIANCE_SCALE / constants.VARIANCE_SHAPE
    return stats.multivariate_t(None, shape, 2 * constants.VARIANCE_SHAPE).logpdf(values)


def log_counts(counts, size):
    """A product of beta negative binomial predictives, written from the beta integral."""
    stops = 1 + size * constants.PRIOR_ROWS
    events, total = 0.5 + constants.PRIOR_ROWS * np.nanmean(CELLS.counts), 0.0
    for count in counts:
        # Bayes' rule at any one probability gives the predictive.
        total += stats.nbinom.logpmf(count, size, 0.5) + stats.beta.logpdf(0.5, stops, events)
        stops, events = stops + size, events + count
        total -= stats.beta.logpdf(0.5, stops, events)
    return total


def log_columns(labels):
    def groups(column):
        seen = ~np.isnan(column)
        return [column[seen & (labels == label)] for label in np.unique(labels[seen])]

    found = [
        sum(log_levels(codes, count) for codes in groups(column))
        for column, count in zip(CELLS.codes.T, N_LEVELS, strict=True)
    ]
    found.append(sum(map(log_normals, groups(CELLS.continuous[:, 0]))))
    by_size = [
        sum(log_counts(counts, size) for counts in groups(CELLS.counts[:, 0]))
        for size in constants.DISPERSIONS
    ]
    return np.array([*found, special.logsumexp(by_size) - np.log(len(by_size))])


@pytest.mark.parametrize("labels", [[0, 0, 0, 1, 1, 1], [3, 0, 3, 1, 0, 0], [2] * 6])
def test_the_marginal_sums_over_every_set_of_columns(labels):
    labels = np.array(labels)
    apart, together = log_columns(labels), log_columns(0 * labels)
    sets = np.array(list(itertools.product([False, True], repeat=4)))
    rates = constants.inclusion_rates(4)[:, None, None]
    joint = np.where(sets, np.log(rates) + apart, np.log1p(-rates) + together).sum(axis=-1)
    on_host = dataclasses.replace(CLASSES, on_host=True)
    for evidence_of in (jax.jit(LatentClasses.evidence), lambda _, at: on_host.evidence(at)):
        evidence = evidence_of(CLASSES, on_host.statistics({"labels": labels}, 5))
        expected = special.logsumexp(joint) - np.log(len(rates))
        np.testing.assert_allclose(evidence.log_marginal, expected, rtol=1e-9)
        np.testing.assert_allclose(evidence.inclusion, special.softmax(joint).sum(axis=0) @ sets)


def test_scores_are_the_marginals_after_a_move():
    labels, on_host = np.array([0, 0, 1, 1, 1, 2]), dataclasses.replace(CLASSES, on_host=True)
    moved = [{"labels": np.where(np.arange(6) == 3, slot, labels)} for slot in range(4)]
    expected = [on_host.log_marginal(on_host.statistics(position, 4)) for position in moved]
    scores = jax.jit(lambda at: CLASSES.score(at, 3, 1, slice(None)))
    np.testing.assert_allclose(scores(on_host.statistics({"labels": labels}, 4)), expected)


def enumerated(kernel_of, inverse_temperature=1.0, most=None, **options):
    model = Model(count_prior(6, 1, most), CLASSES, 6, inverse_temperature)
    exact = probabilities(model.log_density, POSITIONS)
    return compare(kernel_of(model), POSITIONS, exact, **options)


def both(model):
    return compose(whole=moves.split_or_merge(model), rows=moves.reallocate(model))


def test_together_the_moves_reach_the_tempered_posterior_from_one_class():
    assert enumerated(both, 0.6, most=4, start=0, n_steps=60, n_chains=1500).p_value > LEVEL


@slow
@pytest.mark.parametrize(
    "kernel_of",
    [moves.split_or_merge, lambda model: moves.reallocate(model, is_tempered=False)],
    ids=["split or merge", "reallocate"],
)
def test_each_move_keeps_the_posterior(kernel_of):
    p_value, moved = enumerated(kernel_of)
    assert p_value > LEVEL and moved > 0.2


@slow
@pytest.mark.parametrize(
    ("kernel_of", "term"),
    [(moves.split_or_merge, "_log_dealing"), (moves.reallocate, "_log_anchoring")],
    ids=["split or merge", "reallocate"],
)
def test_the_comparison_fails_without_a_hastings_term(kernel_of, term, monkeypatch):
    monkeypatch.setattr(moves, term, lambda *_: 0.0)
    assert enumerated(kernel_of, n_chains=20_000).p_value < LEVEL
