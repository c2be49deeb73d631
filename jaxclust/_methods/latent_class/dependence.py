"""Are classes the best account of the columns' associations, or would one population do?

Every account is fitted to the same table, with numbers cut into a few bins so that no column's
shape matters. It is a mixture over nodes, either classes or the quadrature points of normal
traits, with a forest of pairs of columns for the dependence that the nodes leave.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, special
from scipy.sparse import csgraph

from jaxclust._methods.latent_class.search import Members
from jaxclust.models._latent_classes import Cells

_N_BINS = 5
# Quadrature points a trait, for one, two and three traits.
_NODES = (21, 9, 5)
_CLASS_STEPS, _TRAIT_STEPS = 20, 50
_SMOOTHING = 0.04
# Vuong's (1989) test, one-sided at 5%.
_DECISIVE = 1.645
# In log units: a Bayes factor of about 150.
_VERY_STRONG = 5.0


class Fit(NamedTuple):
    """Each row's log-density, the nodes, and how many parameters they have."""

    densities: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " nodes"]
    shares: Float[np.ndarray, "nodes levels"]
    n_parameters: int


class Account(NamedTuple):
    """A fit with its pairs: each row's log-density, and the charge for the parameters."""

    densities: Float[np.ndarray, " rows"]
    penalty: float
    has_pairs: bool

    @property
    def score(self) -> float:
        return float(self.densities.sum() - self.penalty)


class Contest(NamedTuple):
    """`n_classes` is 1 if one population wins decisively; `is_close` if it wins, but not so.

    `is_lenient` if the classes win only at AIC's price.
    """

    n_classes: int
    has_pairs: bool
    is_close: bool
    is_lenient: bool = False


def contest(
    cells: Cells, chosen: Bool[np.ndarray, " columns"], ladder: list[Members], is_wary: bool = True
) -> Contest:
    """`ladder` has the memberships of 1, 2, ... classes, and `chosen` the columns to judge on.

    BIC charges a class for every bin of every column, which would cut true classes short. So if the
    contest `is_wary`, all the classes stand where they win by a standard error at AIC's price. And
    one trait or none then needs only a very strong lead, which on few rows is seldom significant.
    """
    table = _Binned(cells, chosen)
    untraited, *classes = map(table.classes, ladder)
    most_traits = min(len(_NODES), len(classes), chosen.sum() // 3)
    populations = [untraited, *map(table.traits, range(1, most_traits + 1))]

    def standing(price: float) -> tuple[Contest, Float[np.ndarray, " populations"], float]:
        """The best classes, each population's lead over them, and the error of the greatest."""
        singles, several = (
            [table.account(fit, price) for fit in fits] for fits in (populations, classes)
        )
        best = int(np.argmax([account.score for account in several]))
        leads = np.array([account.score for account in singles]) - several[best].score
        differences = singles[leads.argmax()].densities - several[best].densities
        found = Contest(best + 2, several[best].has_pairs, bool(leads.max() > 0))
        return found, leads, np.sqrt(len(differences)) * differences.std()

    found, leads, error = standing(np.log(len(untraited.densities)) / 2)
    if leads.max() > _DECISIVE * error or (is_wary and leads[:2].max() > _VERY_STRONG):
        found = Contest(1, False, False)
    outright = Contest(len(ladder), False, False)
    if is_wary and found != outright:
        lenient, leads, error = standing(1.0)
        if lenient == outright and leads.max() < -error:
            return outright._replace(is_lenient=True)
    return found


class _Binned:
    def __init__(self, cells: Cells, chosen: Bool[np.ndarray, " columns"]) -> None:
        columns, blocks = np.hstack(cells), []
        for at in np.flatnonzero(chosen):
            column, seen = columns[:, at], ~np.isnan(columns[:, at])
            if at >= cells.codes.shape[1]:
                cuts = np.quantile(column[seen], np.arange(1, _N_BINS) / _N_BINS)
                column = np.where(seen, np.searchsorted(cuts, column), np.nan)
            blocks.append(column[:, None] == np.unique(column[seen]))
        self._ones = np.hstack(blocks).astype(float)
        widths = np.array([block.shape[1] for block in blocks])
        self._owners = np.repeat(np.eye(len(blocks)), widths, axis=0)
        self._freedom, self._pairs = widths - 1, self._ones.T @ self._ones

    def classes(self, members: Members) -> Fit:
        for _ in range(_CLASS_STEPS):
            shares = self._within_columns(members @ self._ones + _SMOOTHING)
            weights = members.mean(axis=1) + 1e-12
            densities, members = self._posterior(weights, shares)
        n_parameters = (len(members) - 1) * (self._freedom.sum() + 1)
        return Fit(densities, weights, shares, n_parameters)

    def traits(self, n_traits: int) -> Fit:
        """Bock's (1972) nominal response model: each level's log odds are linear in the traits."""
        points, masses = special.roots_hermitenorm(_NODES[n_traits - 1])
        grid = np.array(list(itertools.product(range(points.size), repeat=n_traits)))
        design = np.column_stack([np.ones(len(grid)), points[grid]])
        weights = (masses / masses.sum())[grid].prod(axis=1)
        means = self._ones.mean(axis=0)
        scales = np.sqrt(means + 0.02)  # Even out the curvature, for the optimiser.

        def shares_at(scaled: np.ndarray) -> np.ndarray:
            logits = design @ (scaled.reshape(n_traits + 1, -1) / scales)
            return self._within_columns(np.exp(np.clip(logits, -200, 200)))

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            shares = shares_at(scaled)
            densities, members = self._posterior(weights, shares)
            counts, slopes = members @ self._ones, scaled.reshape(n_traits + 1, -1) / scales
            surplus = counts - shares * (counts @ self._owners @ self._owners.T)
            gradient = (_SMOOTHING * slopes - design.T @ surplus) / scales
            return _SMOOTHING * np.sum(slopes**2) / 2 - densities.sum(), gradient.ravel()

        covariance = self._pairs / len(self._ones) - np.outer(means, means)
        axes = np.linalg.eigh(covariance / np.outer(scales, scales))[1][:, -n_traits:].T
        start = np.vstack([np.log(means) * scales, axes]).ravel()
        options = {"maxiter": _TRAIT_STEPS}
        shares = shares_at(optimize.minimize(loss, start, (), "L-BFGS-B", True, options=options).x)
        n_parameters = n_traits * self._freedom.sum() - n_traits * (n_traits - 1) // 2
        return Fit(self._posterior(weights, shares)[0], weights, shares, n_parameters)

    def _within_columns(self, masses: np.ndarray) -> Float[np.ndarray, "nodes levels"]:
        return masses / (masses @ self._owners @ self._owners.T)

    def _posterior(self, weights: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, Members]:
        terms = np.log(shares) @ self._ones.T + np.log(weights)[:, None]
        top = terms.max(axis=0)
        masses = np.exp(terms - top)
        totals = masses.sum(axis=0)
        return top + np.log(totals), masses / totals

    def account(self, fit: Fit, price: float) -> Account:
        """Add the forest of pairs whose tables differ from the nodes' by more than they cost.

        With one node this is the tree of Chow and Liu (1968); with more, one step towards it.
        """
        densities, weights, shares, n_parameters = fit
        owners, columns = self._owners, self._owners.argmax(axis=1)
        complete = owners @ (owners.T @ self._pairs @ owners) @ owners.T
        expected = complete * ((shares.T * weights) @ shares)
        log_ratios = np.log((self._pairs + 1e-9) / (expected + 1e-9))
        # A pair pays for its parameters, and for being picked among all pairs.
        costs = price * np.outer(self._freedom, self._freedom) + 2 * np.log(owners.shape[1])
        gains = np.triu(np.maximum(owners.T @ (self._pairs * log_ratios) @ owners - costs, 0), 1)
        forest = csgraph.minimum_spanning_tree(-gains).toarray() != 0
        joined = log_ratios * forest[np.ix_(columns, columns)]
        densities = densities + np.sum(self._ones @ joined * self._ones, axis=1)
        return Account(densities, price * n_parameters + costs[forest].sum(), forest.any())
