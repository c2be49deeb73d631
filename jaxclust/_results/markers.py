"""Which variables mark which cluster: each cluster against all the others, column by column."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from scipy import special

from jaxclust._read.sparse import Matrix
from jaxclust._read.table import Table
from jaxclust._results.attributes import doubt_about_structure, result
from jaxclust._results.cells import features_of, kept_table
from jaxclust._results.moments import ByGroup, Moments, moments_of, of_the_rest

# Equally likely standard deviations of a marker's effect, in standard deviations of its cells.
_EFFECT_SIZES = (0.5, 1, 2, 4, 8)
# No more than this share of the variables is expected to mark one cluster.
_LARGEST_SHARE = 0.5
_LARGEST_SCORE = 1e6
LARGEST_FOLD = 100


class Contrasts(NamedTuple):
    """Every cluster against the rest. Means are in the input's units, scores on the fit's scale."""

    clusters: Shaped[np.ndarray, " groups"]
    columns: Int[np.ndarray, " features"]
    levels: Shaped[np.ndarray, " features"] | None
    means: ByGroup
    means_elsewhere: ByGroup
    standard_means: ByGroup
    scores: ByGroup
    freedom: Float[np.ndarray, " features"]
    scatter: Float[np.ndarray, " features"]
    log_bayes_factors: ByGroup
    probabilities: ByGroup
    was_logged: Bool[np.ndarray, " features"]


def measure(fit: Any, table: Table, nuisances: np.ndarray | None = None) -> dict[str, Any] | None:
    """All that `contrasts_of` needs of the kept columns, as plain data to keep with the fit."""
    groups = getattr(fit, "_row_classes", getattr(fit, "labels_", None))
    if groups is None:
        return None
    weights, types = getattr(fit, "_row_weights", None), getattr(fit, "row_leaves_", None)

    def moments(values: Matrix) -> Moments:
        if types is None or types.max() + 1 == len(types):
            return moments_of(values, groups, weights, nuisances)
        # Replicates are not independent, so each type counts once.
        firsts = np.unique(types, return_index=True)[1]
        terms = None if nuisances is None else moments_of(nuisances, types).means
        return moments_of(moments_of(values, types).means, groups[firsts], None, terms)

    values, columns, levels = features_of(fit, table, logged=True)
    compared = moments(values)
    del values  # Two copies of a large table need not be held at once.
    plain = compared
    if hasattr(fit, "_comparable"):
        plain = moments(features_of(fit, table, logged=False).values)
    return {"columns": columns, "levels": levels, "plain_means": plain.means} | compared._asdict()


def has_contrasts(fit: Any) -> bool:
    return getattr(fit, "_moments", None) is not None


def contrasts_of(fit: Any, X: Any = None) -> Contrasts:
    """From what the fit kept; ``X``, the fitted table, is read only if it kept nothing."""
    kept = getattr(fit, "_moments", None)
    if kept is None and X is not None:
        kept = measure(fit, kept_table(fit, X))
    if kept is None:
        if result(fit, "labels_") is None:
            raise ValueError(
                f"This {type(fit).__name__} has no record of its rows' classes. Refit."
            )
        raise ValueError(
            f"This {type(fit).__name__} was saved by a release that kept no markers. Pass the "
            "fitted table, as in fit.markers(X), or refit."
        )
    moments = Moments(*(kept[name] for name in Moments._fields))
    plain = moments._replace(means=kept["plain_means"])
    scores, standard_means, sizes, freedom = _scores(moments)
    log_factors = _log_bayes_factors(scores, sizes, freedom)
    elsewhere = of_the_rest(plain)[1]
    # A few huge cells can turn the plain difference against the evidence: that marks nothing.
    is_consistent = (plain.means - elsewhere) * scores > 0
    return Contrasts(
        clusters=getattr(fit, "classes_", np.arange(len(scores)))[: len(scores)],
        columns=kept["columns"],
        levels=kept["levels"],
        means=plain.means,
        means_elsewhere=elsewhere,
        standard_means=standard_means,
        scores=scores,
        freedom=freedom,
        scatter=moments.scatter.sum(axis=0),
        log_bayes_factors=log_factors,
        probabilities=_probabilities(log_factors) * is_consistent,
        was_logged=~np.isclose(plain.means, moments.means, equal_nan=True).all(axis=0),
    )


def marker_evidence(moments: Moments) -> tuple[ByGroup, ByGroup]:
    """Each group's t statistics against the rest, and the probabilities of a difference."""
    scores, _, sizes, freedom = _scores(moments)
    return scores, _probabilities(_log_bayes_factors(scores, sizes, freedom))


def markers_table(fit: Any, contrasts: Contrasts, log_base: float | None = None) -> pd.DataFrame:
    """The likely markers, by cluster and then by evidence. `log_base` is that of the input."""
    groups, features = np.nonzero(contrasts.probabilities > 0.5)
    evidence = contrasts.log_bayes_factors[groups, features].round(9)
    order = np.lexsort((-contrasts.scores[groups, features], -evidence, groups))
    groups, features = cells = groups[order], features[order]
    table = {
        "cluster": contrasts.clusters[groups],
        "variable": fit.column_names_[contrasts.columns[features]],
    }
    if contrasts.levels is not None:
        table["level"] = pd.Series(contrasts.levels[features], dtype=object)
    here, elsewhere = contrasts.means[cells], contrasts.means_elsewhere[cells]
    table |= {"effect": here - elsewhere, "mean": here, "mean_elsewhere": elsewhere}
    table |= {"log_bayes_factor": evidence[order], "probability": contrasts.probabilities[cells]}
    if log_base is not None:
        folds = float(log_base) ** (here - elsewhere)
        is_level = pd.notna(table["level"]) if "level" in table else False
        table["fold_change"] = np.where(is_level, np.nan, folds)
    elif contrasts.was_logged.any():
        table["fold_change"] = np.where(
            contrasts.was_logged[features], _ratio(here, elsewhere), np.nan
        )
    caution = {"caution": doubt} if (doubt := doubt_about_structure(fit)) else {}
    return pd.DataFrame(table | caution)


def known_markers(fit: Any, X: Any = None, log_base: float | None = None) -> pd.DataFrame | None:
    """None for a fit that kept none, unless the fitted table makes up for that."""
    if has_contrasts(fit) or (X is not None and result(fit, "labels_") is not None):
        return markers_table(fit, contrasts_of(fit, X), log_base)
    return None


def in_turns(contrasts: Contrasts, most: int, among: np.ndarray) -> Int[np.ndarray, " chosen"]:
    """The ``most`` best of these features, the clusters taking turns, in order of cluster.

    A feature belongs to the cluster that it is most clearly high in. Markers go before the rest.
    """
    scores = np.nan_to_num(contrasts.scores[:, among])
    among = among[(best := np.argsort(-np.abs(scores).max(axis=0), kind="stable"))]
    peaks = scores.argmax(axis=0)[best]
    turns = pd.Series(peaks).groupby(peaks).cumcount().to_numpy()
    is_marker = (contrasts.probabilities[:, among] > 0.5).any(axis=0)
    chosen = np.lexsort((turns, ~is_marker))[:most]
    return among[chosen[np.argsort(peaks[chosen], kind="stable")]]


def _ratio(here: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
    """Of two means, either of which may be zero, or below it once a background is subtracted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.abs(here.clip(0) / elsewhere.clip(0))
    return ratios.clip(1 / LARGEST_FOLD, LARGEST_FOLD)


def _scores(moments: Moments) -> tuple[ByGroup, ByGroup, ByGroup, np.ndarray]:
    """t statistics, the means as standard scores, effective sizes and degrees of freedom.

    The standard error is the larger of the pooled one and Welch's. Alone, the first would make a
    marker of one stray count in a small cluster, and the second of a rare gene's absence from it.
    """
    counts, means, scatter, leverage = moments
    others, elsewhere, scatter_elsewhere = of_the_rest(moments)
    total = counts.sum(axis=0)
    with np.errstate(all="ignore"):
        gaps, freedom = means - elsewhere, total - 2
        pooled = (scatter + scatter_elsewhere) / freedom
        sizes = 1 / (1 / counts + 1 / others + leverage[:, None])
        welch = pooled * leverage[:, None]
        for size, squares in ((counts, scatter), (others, scatter_elsewhere)):
            welch = welch + np.where(size > 1, squares / (size - 1), pooled) / size
        scores = gaps / np.sqrt(np.maximum(pooled / sizes, welch))
        # Means that differ by rounding alone do not differ, however small the scatter.
        scores[np.abs(gaps) <= 1e-13 * np.abs(means)] = 0
        scores = np.where(freedom > 0, scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE), np.nan)
        variance = (scatter + scatter_elsewhere + gaps**2 * counts * others / total) / total
        return scores, gaps * others / total / np.sqrt(variance), sizes, freedom


def _log_bayes_factors(scores: ByGroup, sizes: ByGroup, freedom: np.ndarray) -> ByGroup:
    """The Bayesian two-sample t test (Gönen et al. 2005), averaged over sizes of effect."""
    with np.errstate(all="ignore"):
        ratios, total = scores**2 / freedom, np.full(scores.shape, -np.inf)
        for effect in _EFFECT_SIZES:
            width = 1 + sizes * effect**2
            gain = (freedom + 1) / 2 * (np.log1p(ratios) - np.log1p(ratios / width))
            total = np.logaddexp(total, gain - np.log(width) / 2)
    return total - np.log(len(_EFFECT_SIZES))


def _probabilities(log_factors: ByGroup) -> ByGroup:
    """Each cluster's share of markers is estimated, which allows for the many columns tried."""
    known = ~np.isnan(log_factors)
    evidence, n_known = np.where(known, log_factors, -np.inf), known.sum(axis=1, keepdims=True)
    shares = np.full(n_known.shape, _LARGEST_SHARE)
    for _ in range(200):
        chances = special.expit(evidence + special.logit(shares))
        found = np.minimum(
            (chances.sum(axis=1, keepdims=True) + 0.5) / (n_known + 1), _LARGEST_SHARE
        )
        if np.allclose(found, shares, rtol=0.01, atol=0):
            break
        shares = found
    return chances
