"""The arguments that choose the priors on partitions and on columns, checked and converted."""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxclust._common.arguments import check_choice, check_number, check_positive
from jaxclust._common.messages import listed, quoted
from jaxclust._read.table import Table
from jaxclust.models.contracts import PartitionPrior
from jaxclust.models.inclusion import (
    CERTAIN,
    RATE_SHAPE,
    FixedInclusion,
    InclusionPrior,
    SampledInclusion,
)
from jaxclust.models.partition_priors import (
    DirichletProcess,
    FiniteDirichlet,
    MixtureOfFiniteMixtures,
)

_PRIORS = ("mixture-of-finite-mixtures", "dirichlet-process", "finite-dirichlet")
_finite_mixtures = lru_cache(MixtureOfFiniteMixtures.for_items)


def check_partition_prior(estimator: Any) -> None:
    check_choice("partition_prior", estimator.partition_prior, _PRIORS)
    check_positive("concentration", estimator.concentration, optional=True)
    has_count = estimator.n_clusters or estimator.max_clusters
    if estimator.partition_prior == "finite-dirichlet" and not has_count:
        raise ValueError('partition_prior="finite-dirichlet" needs max_clusters or n_clusters.')


def partition_prior(estimator: Any, n_rows: int) -> PartitionPrior:
    """From the estimator's `partition_prior` and `concentration`, before any limit on the count."""
    concentration = None if estimator.concentration is None else float(estimator.concentration)
    if estimator.partition_prior == "dirichlet-process":
        return DirichletProcess(concentration)
    if estimator.partition_prior == "finite-dirichlet" or estimator.n_clusters:
        count = int(estimator.n_clusters or estimator.max_clusters)
        return FiniteDirichlet(count, concentration or 1.0)
    return _finite_mixtures(n_rows, weight=concentration or 1.0)


def per_column(name: str, given: Any, table: Table) -> Float[np.ndarray, " kept"]:
    """One number, or one for each input column, as one for each kept column.

    A pandas Series is matched by name when the columns have names.
    """
    if hasattr(given, "reindex") and table.column_names.dtype == object:
        given = _in_column_order(name, given, table)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, not {quoted(given)}.") from None
    if values.shape not in ((), table.kept.shape):
        raise ValueError(
            f"{name} must be one number or one for each of the {len(table.kept)} columns, "
            f"not an array of shape {values.shape}."
        )
    values = np.broadcast_to(values, table.kept.shape)[table.kept]
    _refuse(~np.isfinite(values), f"{name} must be finite", table)
    return values


def inclusion_prior(given: Any, table: Table) -> InclusionPrior:
    if given is None:
        from numpyro import distributions

        rate = distributions.Beta(RATE_SHAPE, float(table.kept.sum()), validate_args=False)
        return SampledInclusion(rate)
    if hasattr(given, "log_prob") or hasattr(given, "logpdf"):
        return SampledInclusion(given, *_support(given))
    if np.isscalar(given):
        check_number("inclusion_prior", given, 0, 1)
    rates = per_column("inclusion_prior", given, table)
    _refuse((rates < 0) | (rates > 1), "inclusion_prior must lie between 0 and 1", table)
    return FixedInclusion(np.clip(special.logit(rates), -CERTAIN, CERTAIN))


def _support(distribution: Any) -> tuple[float, float]:
    from numpyro import distributions

    if isinstance(distribution, distributions.Distribution) and not distribution.shape():
        support = distribution.support
        low = float(getattr(support, "lower_bound", -np.inf))
        high = float(getattr(support, "upper_bound", np.inf))
        if not support.is_discrete and 0 <= low < high <= 1:
            return low, high
    raise ValueError(
        "A distribution for inclusion_prior must be numpyro's, of one continuous rate between 0 "
        f"and 1, such as Beta(1, 100); this {type(distribution).__name__} is not."
    )


def _in_column_order(name: str, series: Any, table: Table) -> Any:
    names = [str(label) for label in series.index]
    if names == list(table.column_names) or list(series.index) == list(range(len(series))):
        return series
    places = {label: place for place, label in enumerate(names)}
    absent = np.array([column not in places for column in table.column_names])
    _refuse(absent[table.kept], f"{name} must have a value", table)
    return np.asarray(series)[[places.get(column, 0) for column in table.column_names]]


def _refuse(faulty: Bool[np.ndarray, " kept"], rule: str, table: Table) -> None:
    if faulty.any():
        columns = listed(table.column_names[table.kept][faulty])
        raise ValueError(f"{rule} for every column; see {columns}.")
