"""`Mixture`, as a user calls it, against posteriors that SciPy lists in full."""

import functools

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxclust as jc
from tests import families
from tests.enumeration import LEVEL, chi_squared_p_value, partitions, state_numbers

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

PARTITIONS = partitions(5)
RUN = {"partition_prior": "dirichlet-process", "concentration": 1.0, "max_clusters": 5}
RUN |= {"n_chains": 2, "n_draws": 6000, "random_state": 0}
FLIPS = [[1, 1, 0], [1, np.nan, 0], [0, 0, 1], [0, 1, 1], [1, 0, np.nan]]
COUNTS = [[0, 4, 1], [1, 6, 0], [5, 1, 1], [3, 0, 2], [1, 2, 2]]
TRENDS = [[1, 1.2, 0.1], [2, 1.7, -0.6], [1, -0.8, 0.4], [2, -1.5, 1.1], [0.5, 0.3, -0.2]]
CASES = {
    "coins": (FLIPS, families.coins_by_scipy, stats.expon()),
    "counts": (COUNTS, families.counts_by_scipy, stats.gamma(2, scale=1 / 4)),
    "trends": (TRENDS, families.trends_by_scipy, stats.lognorm(0.5, scale=np.exp(-1))),
}


def midpoints(prior, count=60):
    return prior.ppf((np.arange(count) + 0.5) / count)


def joint(X, marginal, grid, rates, listed=PARTITIONS):
    """Over partitions x grid x rates: the weight, its part with no column selected, and each
    column's chance of selection."""
    of = functools.cache(lambda rows: np.exp([marginal(X[list(rows)], at) for at in grid]))
    clusters = [[tuple(np.flatnonzero(at == k)) for k in range(at.max() + 1)] for at in listed]
    prior = np.array([special.gamma(np.bincount(at)).prod() for at in listed])[:, None, None]
    apart = np.array([np.prod([of(rows) for rows in own], axis=0) for own in clusters])
    selected = apart[:, :, None] * rates[:, None]
    idle = of(tuple(range(len(X))))[:, None] * (1 - rates[:, None])
    either = selected + idle
    return prior * either.prod(axis=-1), prior * idle.prod(axis=-1), selected / either


def p_value(fit, exact):
    draws = fit.idata_["partitions"]["labels"].values[:, ::5].reshape(-1, 5)
    numbers = state_numbers({"labels": draws}, {"labels": PARTITIONS})
    return chi_squared_p_value(numbers, exact / exact.sum())


@pytest.mark.parametrize("vectorize", [False, True], ids=["serial", "vectorised"])
@pytest.mark.parametrize("select", [False, True], ids=["all", "selected"])
@pytest.mark.parametrize("name", CASES)
def test_the_draws_are_the_enumerated_posterior(name, select, vectorize):
    rows, marginal, prior = CASES[name]
    X, family, grid = np.array(rows, float), getattr(families, name), midpoints(prior)
    selection = {"select_variables": True, "inclusion_prior": dist.Beta(2.0, 1.0)} if select else {}
    fit = jc.Mixture(family, vectorize=vectorize, **selection, **RUN).fit(X)

    rates = midpoints(stats.beta(2, 1), 20) if select else np.ones(1)
    weights, unselected, inclusion = joint(X, marginal, grid, rates)
    # A draw with no column selected is recorded as one cluster, which is the first partition.
    exact = (weights - unselected).sum(axis=(1, 2))
    exact[0] += unselected.sum()
    assert p_value(fit, exact) > LEVEL
    assert p_value(fit, exact**0.7) < LEVEL, "the test has no power"
    draws = fit.idata_["posterior"][next(iter(family.priors))].values
    expected = np.average(grid, weights=weights.sum(axis=(0, 2)))
    assert draws.mean() == pytest.approx(expected, abs=0.08 * draws.std())
    if select:
        expected = np.tensordot(weights, inclusion, 3) / weights.sum()
        np.testing.assert_allclose(fit.inclusion_probabilities_, expected, atol=0.02)
    if vectorize:
        return

    def evidence(rows):
        total = joint(rows, marginal, grid, rates, partitions(len(rows)))[0].sum()
        return np.log(total) - special.gammaln(len(rows) + 1)

    fit.max_clusters = None  # A sixth row may open a sixth cluster.
    expected = evidence(np.vstack([X, X[1]])) - evidence(X)
    assert fit.score_samples(X[1:2]) == pytest.approx(expected, abs=0.1)
    left_out = fit.idata_["log_likelihood"]["X"].values[..., 0]
    assert -np.log(np.exp(-left_out).mean()) == pytest.approx(
        evidence(X) - evidence(X[1:]), abs=0.15
    )


def test_arrays_and_whole_numbers_are_sampled_under_tempering():
    """A simplex by NUTS and a whole number by slices, with a marginal that is one number."""

    def marginal(size, total, shares, copies):
        strengths = copies * shares
        ones = families.betaln(strengths + total, 1 + size - total) - families.betaln(
            strengths, 1.0
        )
        return ones.sum()

    priors = {"shares": dist.Dirichlet(np.array([2.0, 2.0])), "copies": dist.DiscreteUniform(1, 4)}
    X = np.array([[1, 0], [1, 0], [1, 1], [1, 0], [0, 0]], float)
    fit = jc.Mixture(jc.Family(lambda row: row, marginal, priors), n_temperatures=2, **RUN).fit(X)

    def by_scipy(rows, at):
        heads, strengths = rows.sum(axis=0), at[1] * np.array([at[0], 1 - at[0]])
        orders = np.log(special.comb(len(rows), heads))
        return stats.betabinom.logpmf(heads, len(rows), strengths, 1) - orders

    grid = np.array([(at, k) for at in midpoints(stats.beta(2, 2), 30) for k in range(1, 5)])
    weights = joint(X, by_scipy, grid, np.ones(1))[0][..., 0]
    assert p_value(fit, weights.sum(axis=1)) > LEVEL
    share, copies = np.average(grid, axis=0, weights=weights.sum(axis=0))
    assert fit.idata_["latent"]["shares"].values[..., 0].mean() == pytest.approx(share, abs=0.015)
    assert fit.idata_["posterior"]["copies"].values.mean() == pytest.approx(copies, abs=0.07)
