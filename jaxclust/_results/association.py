"""`associate`: how each column of a sample sheet differs between the clusters."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxclust._posterior.partitions import spread
from jaxclust._results import imputing
from jaxclust._results.annotations import Annotation, matched_sheet, typed_columns, with_few_levels
from jaxclust._results.attributes import labels_of, result
from jaxclust._results.draws import Draws, chances_of, label_draws
from jaxclust._results.imputing import Chances, sums_by_draw
from jaxclust._results.survival import (
    Curves,
    Survival,
    curves,
    log_hazards,
    log_rank,
    times_and_events,
)

# A value under each draw of the labels, and many values from its posterior under each.
Estimates = tuple[Float[np.ndarray, "draws clusters"], Float[np.ndarray, "many draws clusters"]]

HEADINGS = ["variable", "level", "cluster", "measure", "rows", "estimate", "lower", "upper"]
HEADINGS += ["effect", "effect_lower", "effect_upper", "p_value", "in_fit"]
_DRAWN_CELLS, _FEWEST_DRAWS, _MOST_DRAWS, _N_SAMPLES = 200_000, 20, 100, 10_000
_MOST_COX_FITS = 40
_MOST_LEVELS, _N_SHUFFLES, _MOST_SHUFFLED = 20, 1999, 1000


class Doubt(NamedTuple):
    """The draws and memberships of the units, which are rows or sets of replicates.

    In both, "no cluster" comes after the clusters. `units` gives each row's.
    """

    draws: Draws
    chances: Chances
    units: np.ndarray

    @classmethod
    def of(cls, fit: Any) -> Self:
        chances = chances_of(fit)
        units = getattr(fit, "row_leaves_", np.arange(len(chances)))
        firsts = np.unique(units, return_index=True)[1]
        n_draws = int(np.clip(_DRAWN_CELLS // len(chances), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = label_draws(fit, n_draws, np.random.default_rng(0)).astype(int)
        # A second cohort may lack a cluster, which then has only crumbs of other rows' chances.
        kinds = np.arange(chances.shape[1])
        kinds[~np.isin(kinds, labels_of(fit))] = kinds[-1]
        return cls(kinds[draws[:, firsts]], chances[firsts] @ np.eye(len(kinds))[kinds], units)

    def among(self, known: Any) -> tuple[Draws, Chances]:
        return self.draws[:, np.asarray(known)], self.chances[np.asarray(known)]


def associate(fit: Any, sheet: Any, survival: Any) -> pd.DataFrame:
    if chances_of(fit).shape[1] < 3:
        raise ValueError("This fit has one cluster, so there is nothing to compare.")
    frame, notes = matched_sheet(sheet, fit.row_names_, "sheet")
    doubt, parts = Doubt.of(fit), []
    if survival is not None:
        parts.append(of_survival(fit, doubt, frame, survival)[0])
        frame = frame.drop(columns=list(survival))
    columns, omissions = typed_columns(fit, [frame])
    parts += of_columns(fit, doubt, columns)
    if not parts:
        raise ValueError(" ".join(["The sheet has no column to compare.", *omissions]))
    parts.sort(key=lambda part: np.nan_to_num(part["p_value"].iloc[0], nan=2))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["notes"] = [*notes, *omissions]
    return table


def of_columns(fit: Any, doubt: Doubt, columns: Iterable[Annotation]) -> list[pd.DataFrame]:
    """One table a column."""
    return [_of_column(fit, doubt, column) for column in columns]


def of_survival(
    fit: Any, doubt: Doubt, sheet: pd.DataFrame, names: Any
) -> tuple[pd.DataFrame, Curves]:
    rng, both = (
        np.random.default_rng(0),
        times_and_events(sheet, names).groupby(doubt.units).first(),
    )
    (draws, chances), known = doubt.among(both["time"].notna()), both.dropna()
    survival = Survival(known["time"].to_numpy(), known["event"].to_numpy() > 0)
    n_clusters, roles = chances.shape[1] - 1, {_role(fit, name) for name in names}
    p_value, draws = np.nan, draws[spread(len(draws), _MOST_COX_FITS)]
    if "clustered" not in roles:
        outcome = imputing.of_survival(*survival, n_clusters + 1, rng)
        draws = imputing.given_outcome(draws, chances, outcome, rng)
        p_value = log_rank(survival, chances[:, :-1])
    sizes, found = sums_by_draw(draws, n_clusters + 1)[:, :-1], curves(survival, draws, n_clusters)
    logs, covariances = log_hazards(survival, draws, n_clusters)
    noise = rng.standard_normal((_N_SAMPLES // len(draws), *logs.shape, 1))
    samples = logs + (np.linalg.cholesky(covariances) @ noise)[..., 0]
    ratios = np.exp(_summary(*(_against_the_rest(at, sizes) for at in (logs, samples))))
    table = _table(names[0], None, "median survival", sizes, found.medians(), ratios)
    return table.assign(p_value=p_value, in_fit=roles != {""}), found


def _of_column(fit: Any, doubt: Doubt, column: Annotation) -> pd.DataFrame:
    rng, by_unit = np.random.default_rng(0), column.values.groupby(doubt.units)
    values = by_unit.mean() if column.is_numeric else with_few_levels(by_unit.first(), _MOST_LEVELS)
    (draws, chances), values = doubt.among(values.notna()), values.dropna()
    n_kinds, role, p_value = chances.shape[1], _role(fit, column.name), np.nan
    if column.is_numeric:
        scores = stats.rankdata(values)[:, None]
        codes = (scores[:, 0] * np.ceil(len(values) ** (1 / 3)) / (len(values) + 1)).astype(int)
    else:
        codes = values.cat.codes.to_numpy(int)
        scores = np.eye(codes.max() + 1)[codes]
    # The memberships already know a column that was clustered on, and no test of it is fair.
    if role != "clustered":
        draws = imputing.given_outcome(draws, chances, imputing.of_levels(codes, n_kinds, rng), rng)
        p_value = _independence(scores, chances[:, :-1], rng)
    sizes = sums_by_draw(draws, n_kinds)[:, :-1]

    def table(level: str | None, measure: str, estimates: Estimates) -> pd.DataFrame:
        effects = _summary(*(_against_the_rest(at, sizes) for at in estimates))
        return _table(column.name, level, measure, sizes, _summary(*estimates), effects)

    if column.is_numeric:
        parts = [table(None, "mean", _means(values.to_numpy(), draws, sizes, rng))]
    else:
        levels = zip(values.cat.categories, scores.T, strict=False)
        parts = [table(name, "share", _shares(own, draws, sizes, rng)) for name, own in levels]
    return pd.concat(parts, ignore_index=True).assign(p_value=p_value, in_fit=bool(role))


def _role(fit: Any, name: Any) -> str:
    if str(name) in map(str, fit.column_names_[getattr(fit, "_kept", slice(None))]):
        return "clustered"
    covariates = result(fit, "covariates_")
    return "adjusted" if covariates is not None and str(name) in covariates.columns else ""


def _means(
    values: np.ndarray, draws: Draws, sizes: np.ndarray, rng: np.random.Generator
) -> Estimates:
    centred, n_kinds = values - values.mean(), sizes.shape[1] + 1
    sums, squares = (sums_by_draw(draws, n_kinds, centred**power)[:, :-1] for power in (1, 2))
    with np.errstate(all="ignore"):
        means = sums / sizes
        errors = np.sqrt(
            (squares - sums * means).clip(0) / np.where(sizes > 1, sizes - 1, np.nan) / sizes
        )
    noise = rng.standard_t((sizes - 1).clip(1), (_N_SAMPLES // len(draws), *sizes.shape))
    return values.mean() + means, values.mean() + means + errors * noise


def _shares(
    is_level: np.ndarray, draws: Draws, sizes: np.ndarray, rng: np.random.Generator
) -> Estimates:
    """Under Jeffreys' prior."""
    counts = sums_by_draw(draws, sizes.shape[1] + 1, is_level)[:, :-1]
    samples = rng.beta(counts + 0.5, sizes - counts + 0.5, (_N_SAMPLES // len(draws), *sizes.shape))
    return counts / np.where(sizes > 0, sizes, np.nan), np.where(sizes > 0, samples, np.nan)


def _against_the_rest(values: np.ndarray, sizes: Float[np.ndarray, "draws clusters"]) -> np.ndarray:
    """Each cluster's value less the others', which count by their sizes."""
    weights = np.where(np.isnan(values), 0, sizes)
    terms = np.nan_to_num(values) * weights
    with np.errstate(all="ignore"):
        others = weights.sum(axis=-1, keepdims=True) - weights
        rest = (terms.sum(axis=-1, keepdims=True) - terms) / others
    return np.where((others > 0) & (sizes > 0), values - rest, np.nan)


def _summary(values: np.ndarray, samples: np.ndarray) -> Float[np.ndarray, "3 clusters"]:
    """The estimate and its 95% interval, which a share of 0 or 1 would otherwise lie outside."""
    estimate = pd.DataFrame(values).mean().to_numpy()
    lower, upper = pd.DataFrame(np.concatenate(samples)).quantile([0.025, 0.975]).to_numpy()
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _table(
    name: Any, level: str | None, measure: str, sizes: np.ndarray, *figures: np.ndarray
) -> pd.DataFrame:
    clusters = np.arange(sizes.shape[1])
    levels = pd.Series([level] * len(clusters), dtype=object)
    cells = [str(name), levels, clusters, measure, sizes.mean(axis=0), *np.vstack(figures)]
    return pd.DataFrame(dict(zip(HEADINGS, cells, strict=False)))


def _independence(scores: np.ndarray, membership: Chances, rng: np.random.Generator) -> float:
    """A p-value from the squared canonical correlations of the scores with the memberships.

    For sure labels that is Pearson's test of levels, and Kruskal and Wallis's of ranks. Few rows
    are shuffled, since the chi-squared law then flatters rare levels.
    """
    outcome, clusters = (
        axes[:, singular > 1e-8]
        for axes, singular, _ in (
            np.linalg.svd(at - at.mean(axis=0), full_matrices=False) for at in (scores, membership)
        )
    )
    if not (freedom := outcome.shape[1] * clusters.shape[1]):
        return np.nan
    found = np.sum((outcome.T @ clusters) ** 2)
    p_value = float(stats.chi2.sf((len(scores) - 1) * found, freedom))
    if len(scores) > _MOST_SHUFFLED:
        return p_value
    shuffled = (np.sum((outcome.T @ rng.permutation(clusters)) ** 2) for _ in range(_N_SHUFFLES))
    n_beyond = sum(at >= found * (1 - 1e-9) for at in shuffled)
    return (n_beyond + 1) / (_N_SHUFFLES + 1) if n_beyond else min(p_value, 1 / (_N_SHUFFLES + 1))
