"""Families as a user would write them, each beside the same marginal by SciPy's densities."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from numpyro import distributions as dist
from scipy import special, stats

import jaxclust as jc

coins = jc.Family(
    statistics=lambda row: row,
    log_marginal=lambda size, total, strength: (
        betaln(strength + total, strength + size - total) - betaln(strength, strength)
    ),
    priors={"strength": dist.Exponential(1.0)},
)


def coins_by_scipy(rows, strength):
    size, heads = np.sum(~np.isnan(rows), axis=0), np.nansum(rows, axis=0)
    orders = np.log(special.comb(size, heads))
    return stats.betabinom.logpmf(heads, size, strength, strength) - orders


def poisson_marginal(size, total, rate):
    counts, factorials = total
    return jnp.log(rate) + gammaln(1 + counts) - (1 + counts) * jnp.log(rate + size) - factorials


counts = jc.Family(
    lambda row: (row, gammaln(1 + row)), poisson_marginal, {"rate": dist.Gamma(2, 4)}
)


def counts_by_scipy(rows, rate):
    """As a product of predictives."""
    before, seen = np.cumsum(rows, axis=0) - rows, np.arange(len(rows))[:, None]
    return stats.nbinom.logpmf(rows, 1 + before, 1 - 1 / (1 + rate + seen)).sum(axis=0)


def trend_statistics(row):
    """The first column is the time, on which each of the others is regressed."""
    is_response = jnp.arange(row.size) > 0
    return {"tt": is_response * row[0] ** 2, "ty": is_response * row[0] * row, "yy": row**2}


def trend_marginal(size, total, noise):
    explained = total["ty"] ** 2 / (1 + total["tt"])
    spread = size * jnp.log(2 * np.pi * noise) + jnp.log1p(total["tt"])
    return (-(spread + (total["yy"] - explained) / noise) / 2).at[0].set(0)


trends = jc.Family(trend_statistics, trend_marginal, {"noise": dist.LogNormal(-1.0, 0.5)})


def trends_by_scipy(rows, noise):
    law = stats.multivariate_normal(cov=noise * (np.eye(len(rows)) + np.outer(*[rows[:, 0]] * 2)))
    return np.array([0.0, *map(law.logpdf, rows.T[1:])])
