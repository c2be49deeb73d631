"""SelectionMixture's likelihoods against dense densities from SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate, special, stats

from jaxclust.models.diagonal_selection import VARIANCE_FLOOR, Columns, DiagonalSelection
from jaxclust.models.full_selection import GramSelection, Hyperparameters, ScatterSelection
from jaxclust.models.inclusion import FixedInclusion, SampledInclusion

N_SLOTS = 5
LABELS = np.array([0, 2, 0, 2, 3, 0, 2], np.int32)
VALUES = np.random.default_rng(0).normal(size=(7, 9)) + 1.5 * (LABELS == 2)[:, None]
GAPPY = np.where(np.random.default_rng(1).random(VALUES.shape) < 0.25, np.nan, VALUES)
SELECTED = np.array([1, 0, 1, 1, 0, 0, 1, 1, 0], bool)
RATES = np.linspace(0.1, 0.6, 9)
INCLUSION = FixedInclusion(special.logit(RATES))
CONSTANTS = Hyperparameters(7.0, 0.6, 3.5, 2.0, 2.5, 0.8)
POSITION = {"labels": LABELS, "selected": SELECTED, "log_effect_scale": np.log(1.3)}
FORMS = [GramSelection, ScatterSelection]


@jax.jit
def log_marginal(likelihood, position):
    return likelihood.log_marginal(likelihood.statistics(position, N_SLOTS))


def chained_predictives(rows):
    """A cluster's marginal as a product of multivariate t densities."""
    size = rows.shape[1]
    mean, weight, total = np.zeros(size), 1 / CONSTANTS.mean_scale, 0.0
    scatter, freedom = CONSTANTS.covariance_scale * np.eye(size), CONSTANTS.covariance_shape
    for row in rows:
        shape = scatter * (weight + 1) / (weight * freedom)
        total += stats.multivariate_t(mean, shape, freedom).logpdf(row)
        scatter = scatter + weight / (weight + 1) * np.outer(row - mean, row - mean)
        mean, weight, freedom = (weight * mean + row) / (weight + 1), weight + 1, freedom + 1
    return total


def dense_full(selected):
    shape = (np.eye(7) + CONSTANTS.noise_mean_scale) * CONSTANTS.noise_scale / CONSTANTS.noise_shape
    noise = stats.multivariate_t(np.zeros(7), shape, 2 * CONSTANTS.noise_shape)
    clusters = [VALUES[k == LABELS][:, selected] for k in np.unique(LABELS) if selected.any()]
    return sum(map(noise.logpdf, VALUES.T[~selected])) + sum(map(chained_predictives, clusters))


def dense_bayes_factor(column):
    """The level goes with a basis of contrasts, and the variance by quadrature."""
    seen = ~np.isnan(column)
    labels, contrasts = LABELS[seen], np.linalg.svd(np.ones((1, seen.sum())))[2][1:]
    data = contrasts @ stats.zscore(column[seen])

    def evidence(ratio):
        shape = (
            contrasts @ (np.eye(len(labels)) + ratio * (labels == labels[:, None])) @ contrasts.T
        )

        def integrand(log_variance):
            density = stats.multivariate_normal.pdf(data, cov=np.exp(log_variance) * shape)
            return density * np.exp(-VARIANCE_FLOOR / 2 * np.exp(-log_variance))

        grid = np.linspace(-8, 24, 161)
        return integrate.trapezoid([integrand(point) for point in grid], grid)

    return evidence(1.3**2) / evidence(0.0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("selected", [SELECTED, np.zeros(9, bool), np.ones(9, bool)])
def test_full_marginal_is_the_dense_density(form, selected):
    likelihood = form.build(VALUES, CONSTANTS, INCLUSION)
    found = log_marginal(likelihood, POSITION | {"selected": selected})
    assert found == pytest.approx(dense_full(selected), abs=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_flip_scores_are_differences_of_dense_densities(form):
    likelihood = form.build(VALUES, CONSTANTS, INCLUSION)
    moved = SELECTED ^ (np.arange(9) < 2)
    total, gains = jax.jit(lambda s: likelihood.given_labels(POSITION, N_SLOTS, 3)(s))(moved)
    flipped = np.array([dense_full(moved ^ flip) for flip in np.eye(9, dtype=bool)])
    assert total == pytest.approx(dense_full(moved), abs=1e-9)
    np.testing.assert_allclose(total + gains, flipped, atol=1e-9)


@pytest.mark.parametrize("values", [VALUES, GAPPY], ids=["complete", "gappy"])
def test_diagonal_marginal_sums_the_dense_density_over_every_selection(values):
    factors = np.array([dense_bayes_factor(column) for column in values.T])
    sets = np.array(list(itertools.product([False, True], repeat=9)))
    expected = np.log(np.where(sets, RATES * factors, 1 - RATES).prod(axis=1).sum())
    likelihood = DiagonalSelection(Columns.standardise(values), INCLUSION)
    assert log_marginal(likelihood, POSITION) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "likelihood",
    [
        *(form.build(VALUES, CONSTANTS, INCLUSION) for form in FORMS),
        *(DiagonalSelection(Columns.standardise(values), INCLUSION) for values in (VALUES, GAPPY)),
    ],
    ids=["gram", "scatter", "diagonal", "gappy"],
)
def test_scores_and_moves_agree_with_rebuilt_statistics(likelihood):
    labels, rng = LABELS.copy(), np.random.default_rng(2)
    statistics = jax.jit(lambda: likelihood.statistics(POSITION, N_SLOTS))()
    score = jax.jit(lambda *turn: likelihood.score(*turn, jnp.arange(N_SLOTS)))
    move, total = jax.jit(likelihood.move), jax.jit(likelihood.log_marginal)
    for item in rng.integers(7, size=25):
        options = [np.where(np.arange(7) == item, np.int32(k), labels) for k in range(N_SLOTS)]
        rebuilt = np.array([log_marginal(likelihood, POSITION | {"labels": o}) for o in options])
        assert np.ptp(np.asarray(score(statistics, item, labels[item])) - rebuilt) < 1e-9
        target = np.int32((labels[item] + rng.integers(1, N_SLOTS)) % N_SLOTS)
        statistics, labels = move(statistics, item, labels[item], target), options[target]
        assert total(statistics) == pytest.approx(rebuilt[target], abs=1e-9)


def test_a_sampled_rate_has_its_prior_on_the_logit_scale():
    prior, logits = SampledInclusion(dist.Uniform(0.1, 0.3), 0.1, 0.3), np.linspace(-30, 30, 601)
    density = np.exp(jax.jit(prior.log_density)({"rate_logit": logits}))
    rates = np.asarray(prior.rate({"rate_logit": logits}))
    assert integrate.trapezoid(density, logits) == pytest.approx(1)
    assert integrate.trapezoid(density * rates, logits) == pytest.approx(0.2)
