"""Genes by the shape of their course: which change at all, and how, whatever their amplitude."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float
from scipy import linalg, special
from sklearn.cluster import KMeans

from jaxclust._common.messages import counted
from jaxclust._prepare.steps import Step
from jaxclust._read.advice import wants_logarithm
from jaxclust._read.table import Table, Values

PerRow = Float[np.ndarray, " rows"]
Spread = Float[np.ndarray, "contrasts contrasts"]
Spreads = Float[np.ndarray, "amplitudes contrasts contrasts"]

#: The last factor of a row that does not change; it is 0 for the others.
FLAT_MARK = 100.0
_TAILS = np.geomspace(3, 48, 5)
_N_STEPS, _MOST_ROWS = 60, 3000
# The variance of a course over that of the noise.
_AMPLITUDES = np.append(0, 2 ** np.arange(-0.5, 11))
# A row has a shape if its course varies more than the noise. Artefacts can give every gene some
# course, so it must also far exceed what a few common shapes leave of a typical row beyond that.
_OVER_MISFIT, _N_SHAPES = 9, 8


@dataclass(eq=False)
class CourseShapes(Step, saved_as="course shapes"):
    """Each row less its mean and scaled to length 1, and then whether it is flat.

    A row is its own level, plus `noise` that is independent between columns, plus one of the
    `courses` at some amplitude; `shares` has how common each amplitude is. Gaps are filled with
    what the other rows lead one to expect, however far apart the times are. Counts and intensities
    are divided by their column's `depths` and logged first.
    """

    depths: Float[np.ndarray, " columns"] | None = None
    noise: Spread = field(default_factory=lambda: np.zeros((0, 0)))
    courses: Spread = field(default_factory=lambda: np.zeros((0, 0)))
    tails: float = np.inf
    shares: Float[np.ndarray, " amplitudes"] = field(default_factory=lambda: np.zeros(0))
    amplitudes: Float[np.ndarray, " amplitudes"] = field(default_factory=_AMPLITUDES.copy)
    least_change: float = 0.0
    n_flat: int = 0

    def fit(self, table: Table) -> Table:
        values = table.dense().values
        if values.shape[1] < 3:
            raise ValueError('normalize="profile" needs at least three columns to give a shape.')
        if np.nanmin(values) >= 0 and wants_logarithm(values):
            self.depths = np.nanmean(values, axis=0) / np.nanmean(values)
        values = self._logged(values)
        seen = np.sum(~np.isnan(values), axis=1)
        some = values[(seen >= max(np.median(seen), 2)) & (np.nanstd(_or_zeros(values), 1) > 0)]
        if len(some) < 2:
            raise ValueError('normalize="profile" needs rows whose values differ along them.')
        some = some[np.argsort(np.nansum(some, axis=1), kind="stable")]
        some = some[:: -(-len(some) // _MOST_ROWS)]
        basis = _basis(values)
        contrasts = np.nan_to_num(some - np.nanmean(some, axis=1, keepdims=True)) @ basis
        for _ in range(1 + np.isnan(some).any()):
            self.noise, self.courses, self.tails, self.shares = _deconvolved(contrasts, basis)
            contrasts = self._judged(some)[0]
        noise = float(np.trace(self.noise))
        self.least_change = noise + _OVER_MISFIT * max(_misfit(contrasts) - noise, 0)
        shapes = self.transform(table)
        self.n_flat = int(np.count_nonzero(shapes.values[:, -1]))
        return shapes

    def transform(self, table: Table) -> Table:
        contrasts, flatness = self._judged(self._logged(table.dense().values))
        shapes = contrasts / (np.linalg.norm(contrasts, axis=1, keepdims=True) + 1e-300)
        return table.with_factors(np.column_stack([shapes, FLAT_MARK * (flatness >= 0.5)]))

    def flatness(self, table: Table) -> PerRow:
        """The chance that a row does not change; a half if it has under three values."""
        return self._judged(self._logged(table.dense().values))[1]

    def comparable(self, table: Table) -> Table:
        """On the scale of the shapes, less each row's mean, with its amplitude and its gaps."""
        values = self._logged(table.dense().values)
        return replace(table, values=values - np.nanmean(_or_zeros(values), axis=1, keepdims=True))

    def sentence(self) -> str:
        logged = "Allowed for each column's depth and took logarithms. " * (self.depths is not None)
        return (
            f"{logged}Compared the rows by shape, each less its mean and scaled to one amplitude; "
            f"{counted(self.n_flat, 'row')} changed too little, against the noise, to have one."
        )

    def _logged(self, values: Values) -> Values:
        return values if self.depths is None else np.log2(1 + values.clip(0) / self.depths)

    def _judged(self, values: Values) -> tuple[Values, PerRow]:
        """The rows' contrasts with the gaps filled, and their flatness by the observed cells."""
        basis, seen = _basis(values), ~np.isnan(values)
        courses = self.amplitudes[:, None, None] * self.courses
        whole = self.noise + courses
        contrasts = np.zeros((len(values), basis.shape[1]))
        flatness = np.full(len(values), 0.5)
        patterns, which = np.unique(seen, axis=0, return_inverse=True)
        for place in np.flatnonzero(patterns.sum(axis=1) > 2):
            rows, pattern = np.flatnonzero(which.ravel() == place), patterns[place]
            own = _basis(cells := values[np.ix_(rows, pattern)])
            observed, onto = cells @ own, basis[pattern].T @ own
            spreads = onto.T @ whole @ onto
            joint = _log_t(_distances(observed, spreads), spreads, self.tails)
            chances = special.softmax(joint + np.log(self.shares)[:, None], axis=0)
            filled = observed @ np.linalg.solve(spreads, onto.T @ whole)
            contrasts[rows] = np.einsum("ar,arc->rc", chances, filled)
            pulls = np.linalg.solve(spreads, onto.T @ courses)
            is_small = _chance_of_less(
                observed @ pulls, courses - courses @ onto @ pulls, self.least_change
            )
            flatness[rows] = np.where(
                np.ptp(cells, axis=1) > 0, np.sum(chances * is_small, axis=0), 1
            )
        return contrasts, flatness


def times_in(names: np.ndarray) -> Float[np.ndarray, " columns"] | None:
    """The names as numbers, or the one number in them that differs, as in "heat 05 min"."""
    try:
        return None if np.isnan(times := names.astype(float)).any() else times
    except ValueError:
        parts = [re.split(r"(\d+(?:\.\d+)?)", str(name)) for name in names]
    if len({len(own) for own in parts}) > 1:
        return None
    differing = [at for at, texts in enumerate(zip(*parts, strict=True)) if len({*texts}) > 1]
    is_number = len(differing) == 1 and differing[0] % 2
    return np.array([own[differing[0]] for own in parts], float) if is_number else None


def _deconvolved(contrasts: Values, basis: Values) -> tuple[Spread, Spread, float, np.ndarray]:
    """By EM (Bovy, Hogg and Roweis 2011): the noise, the courses, the tails and the amplitudes."""
    (n_rows, n_contrasts), squares = contrasts.shape, np.mean(contrasts**2, axis=1)
    calm = contrasts / np.sqrt(1 + squares / np.median(squares))[:, None]
    courses, least = calm.T @ calm / n_rows, 1e-4 * np.median(squares)
    variances = np.full(len(basis), np.linalg.eigvalsh(courses)[0] + least)
    shares, tails = np.full(len(_AMPLITUDES), 1 / len(_AMPLITUDES)), _TAILS[-1]
    for _ in range(_N_STEPS):
        noise = basis.T * variances @ basis
        courses = courses * np.trace(noise) / np.trace(courses)
        spreads = noise + _AMPLITUDES[:, None, None] * courses
        inverses, distances = np.linalg.inv(spreads), _distances(contrasts, spreads)
        chances = special.softmax(_log_t(distances, spreads, tails) + np.log(shares)[:, None], 0)
        some = slice(None, None, 1 + n_rows // 500)
        fits = [np.sum(chances[:, some] * _log_t(distances[:, some], spreads, at)) for at in _TAILS]
        weights = chances * (tails + n_contrasts) / (tails + distances)
        tails, shares = _TAILS[np.argmax(fits)], (chances.sum(axis=1) + 1e-3) / n_rows
        seen = inverses @ ((weights[:, None] * contrasts.T) @ contrasts) @ inverses / n_rows
        expected = inverses * shares[:, None, None]
        # Each is multiplied by what was seen of it, over what was expected.
        ratios = [np.sum(basis @ at.sum(axis=0) * basis, axis=1) for at in (seen, expected)]
        variances = np.maximum(variances * np.sqrt(ratios[0] / ratios[1]), least)
        courses = courses + courses @ np.tensordot(_AMPLITUDES, seen - expected, 1) @ courses
    return spreads[0], (spreads[-1] - spreads[0]) / _AMPLITUDES[-1], float(tails), shares


def _chance_of_less(
    means: Float[np.ndarray, "amplitudes rows contrasts"], spreads: Spreads, limit: float
) -> Float[np.ndarray, "amplitudes rows"]:
    """That a Gaussian's sum of squares is below the limit, by the gamma law of the same moments."""
    mean = np.sum(means**2, axis=2) + np.trace(spreads, axis1=1, axis2=2)[:, None]
    variance = 4 * np.sum(means @ spreads * means, axis=2)
    variance += 2 * np.sum(spreads**2, axis=(1, 2))[:, None]
    with np.errstate(invalid="ignore"):
        return np.where(mean > 0, special.gammainc(mean**2 / variance, limit * mean / variance), 1)


def _misfit(contrasts: Values) -> float:
    """The median row's sum of squares about the nearest of a few shapes, at its own amplitude."""
    lengths = np.linalg.norm(contrasts, axis=1)
    shapes = contrasts / lengths[:, None].clip(1e-300)
    count = min(_N_SHAPES, len(np.unique(shapes.round(3), axis=0)))
    centres = KMeans(count, random_state=0).fit(shapes, sample_weight=lengths**2).cluster_centers_
    centres /= np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-300)
    return float(np.median(lengths**2 - np.max(contrasts @ centres.T, axis=1) ** 2))


def _distances(contrasts: Values, spreads: Spreads) -> Float[np.ndarray, "amplitudes rows"]:
    return np.einsum("arc,rc->ar", contrasts @ np.linalg.inv(spreads), contrasts)


def _log_t(distances: np.ndarray, spreads: Spreads, tails: float) -> np.ndarray:
    halves, roots = (tails + spreads.shape[1]) / 2, np.linalg.slogdet(spreads)[1][:, None] / 2
    height = special.gammaln(halves) - special.gammaln(tails / 2) + tails / 2 * np.log(tails)
    return height - roots - halves * np.log(tails + distances)


def _basis(values: Values) -> Float[np.ndarray, "columns contrasts"]:
    return linalg.helmert(values.shape[1]).T


def _or_zeros(values: Values) -> Values:
    return np.where(np.isnan(values).all(axis=1, keepdims=True), 0, values)
