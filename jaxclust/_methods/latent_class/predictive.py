"""The law of a new row under one draw of the classes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxclust._methods.latent_class.columns import Families
from jaxclust._posterior.mixtures import ByComponent, PerRow, Predictive, membership
from jaxclust._read.table import Values
from jaxclust.models.latent_classes import (
    DISPERSIONS,
    Cells,
    LatentClasses,
    log_count_constants,
)

Draw = dict[str, np.ndarray]


def parameters_given(
    labels: Int[np.ndarray, " rows"],
    classes: LatentClasses,
    prior_weight: float,
    rng: np.random.Generator,
) -> Draw:
    """A draw of everything that the likelihood sums out. `labels` leave no class empty."""
    statistics = classes.statistics({"labels": labels}, labels.max() + 1)
    evidence, pooled = classes.evidence(statistics), classes.with_pool(statistics)
    rate = rng.choice(len(evidence.by_rate), p=evidence.by_rate / evidence.by_rate.sum())
    selected = rng.random(classes.n_columns) < evidence.inclusion_by_rate[rate]
    of_counts = selected[classes.n_categorical + classes.n_continuous :]
    log_chances = np.where(of_counts, evidence.by_dispersion[1], evidence.by_dispersion[0])
    dispersions = DISPERSIONS[np.argmax(log_chances + rng.gumbel(size=log_chances.shape), axis=0)]
    log_gammas = np.log(rng.gamma(classes.gamma_shapes(pooled, dispersions)))
    noise = rng.normal(size=(classes.n_continuous, pooled.shape[1]))
    drawn = classes.coefficients(pooled, dispersions, log_gammas, noise)
    return ({"dispersions": dispersions} if dispersions.size else {}) | {
        "weights": rng.dirichlet(np.bincount(labels) + prior_weight),
        "coefficients": np.where(classes.by_feature(selected), drawn[:, :-1], drawn[:, -1:]),
    }


def side_by_side(draws: list[Draw]) -> Draw:
    """The classes of all the draws in one set of arrays, with the draw that each comes from."""
    names = ("weights", "coefficients", "clusters")
    numbers = np.repeat(np.arange(len(draws)), [draw["weights"].size for draw in draws])
    return {name: np.hstack([draw[name] for draw in draws]) for name in names} | {"draw": numbers}


def predict_from(
    classes: Draw, families: Families, values: Values, n_clusters: int
) -> Float[np.ndarray, "rows clusters"]:
    numbers = classes["draw"]
    draws = [
        {name: at[..., numbers == one] for name, at in classes.items()}
        for one in np.unique(numbers)
    ]
    laws = ((ClassesPredictive(draw, families), draw["clusters"]) for draw in draws)
    return membership(laws, values, n_clusters)


@dataclass(frozen=True, eq=False)
class ClassesPredictive(Predictive):
    draw: Draw
    families: Families

    @property
    def _dispersions(self) -> Float[np.ndarray, " counts"]:
        return self.draw.get("dispersions", np.zeros(0))

    def log_joint(self, rows: Values) -> ByComponent:
        used, features = self.draw["weights"] > 0, self.families.cells(rows).features
        terms = features(self.families.n_levels) @ self.draw["coefficients"][:, used]
        return (terms + np.log(self.draw["weights"][used])).T

    def log_density(self, rows: Values) -> PerRow:
        constants = log_count_constants(self.families.cells(rows).counts, self._dispersions)
        return super().log_density(rows) + constants.sum(axis=1) + self.families.log_jacobian(rows)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        weights, n_levels = self.draw["weights"], self.families.n_levels
        own = self.draw["coefficients"].T[rng.choice(len(weights), n_rows, p=weights)]
        sizes = [n_levels.sum(), *[self.families.powers.size] * 3, self._dispersions.size]
        levels, _, linear, square, _, events = np.split(own, np.cumsum(sizes), axis=1)
        codes = np.reshape([*_drawn_levels(levels, n_levels, rng)], (-1, n_rows)).T
        continuous = rng.normal(-linear / (2 * square), (-2 * square) ** -0.5)
        counts = rng.negative_binomial(self._dispersions, -np.expm1(events))
        return self.families.table(Cells(codes, continuous, counts))


def _drawn_levels(
    log_shares: np.ndarray, n_levels: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    for block in np.split(log_shares, np.cumsum(n_levels), axis=1)[:-1]:
        yield np.argmax(block + rng.gumbel(size=block.shape), axis=1)
