"""The arguments that choose the priors on partitions and on columns, checked and converted."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxclust._common.arguments import check_choice, check_number, check_positive
from jaxclust._common.messages import listed, quoted
from jaxclust._read.table import Table
from jaxclust.models._hyperpriors import SampledConstants, log_prob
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
_log_prob = jax.jit(log_prob)
_GRID_REACH, _GRID_POINTS = 1e9, 1000


def is_distribution(given: Any) -> bool:
    """NumPyro's or, so that the refusal can say what is wanted, SciPy's or another library's."""
    return hasattr(given, "log_prob") or hasattr(given, "logpdf")


def check_constant(name: str, given: Any, optional: bool = False) -> None:
    """A positive number, or a NumPyro distribution of one."""
    if not is_distribution(given):
        check_positive(name, given, optional=optional)
    elif _support(given)[0] < 0:
        raise ValueError(
            f"A distribution for {name} must be numpyro's, of one continuous positive number, "
            f"such as LogNormal(0, 1); this {type(given).__name__} is not."
        )


def on_grid(given: Any) -> tuple[Float[np.ndarray, " grid"], Float[np.ndarray, " grid"]]:
    """Values of a constant, evenly spaced in their logarithm, and their log prior weights."""
    if not is_distribution(given):
        return np.array([float(given)]), np.zeros(1)
    low, high = np.clip(_support(given), 1 / _GRID_REACH, _GRID_REACH)
    grid = np.geomspace(low, high, _GRID_POINTS + 2)[1:-1]
    return grid, log_densities(given, grid) + np.log(grid)


def typical(given: Any) -> float:
    """The number itself or the distribution's median, for the searches and the starts."""
    if not is_distribution(given):
        return float(given)
    grid, log_weights = on_grid(given)
    return float(grid[np.searchsorted(np.cumsum(special.softmax(log_weights)), 0.5)])


def log_densities(distribution: Any, values: np.ndarray) -> np.ndarray:
    return np.asarray(_log_prob(distribution, values))


def dirichlet_process(given: Any) -> DirichletProcess:
    """With a concentration that is a number, a distribution, or None for Gamma(1, 1)."""
    if is_distribution(given):
        return DirichletProcess(None, hyperprior=given)
    return DirichletProcess(None if given is None else float(given))


def first_concentration(given: Any) -> dict[str, Any]:
    """What a start holds for a Dirichlet process's concentration: nothing, unless it is sampled."""
    if given is None or is_distribution(given):
        return {"concentration": np.array(typical(given or 1.0))}
    return {}


def with_sampled(likelihood: Any, constants: dict[str, Any]) -> Any:
    """`likelihood` was built at the `typical` values of `constants`. Any distributions among those
    are now sampled, from the starts that `first_constants` gives."""
    priors = {name: given for name, given in constants.items() if is_distribution(given)}
    values = {name: typical(given) for name, given in constants.items()}
    return SampledConstants(likelihood, values, priors) if priors else likelihood


def first_constants(constants: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(typical(at)) for name, at in constants.items() if is_distribution(at)}


def concentration_of(prior: Any) -> Any:
    """The concentration of a Dirichlet process, however bounded: a number or a distribution."""
    from numpyro import distributions

    prior = getattr(prior, "prior", prior)
    if prior.concentration is not None:
        return prior.concentration
    return prior.hyperprior or distributions.Gamma(prior.shape, prior.rate, validate_args=False)


def check_partition_prior(estimator: Any) -> None:
    check_choice("partition_prior", estimator.partition_prior, _PRIORS)
    check_constant("concentration", estimator.concentration, optional=True)
    if is_distribution(estimator.concentration) and estimator.partition_prior != _PRIORS[1]:
        raise ValueError(
            'A distribution for concentration needs partition_prior="dirichlet-process".'
        )
    has_count = estimator.n_clusters or estimator.max_clusters
    if estimator.partition_prior == "finite-dirichlet" and not has_count:
        raise ValueError('partition_prior="finite-dirichlet" needs max_clusters or n_clusters.')


def partition_prior(estimator: Any, n_rows: int) -> PartitionPrior:
    """From the estimator's `partition_prior` and `concentration`, before any limit on the count."""
    if estimator.partition_prior == "dirichlet-process":
        return dirichlet_process(estimator.concentration)
    concentration = None if estimator.concentration is None else float(estimator.concentration)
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


def usual_rate(n_columns: int) -> Any:
    from numpyro import distributions

    return distributions.Beta(RATE_SHAPE, float(n_columns), validate_args=False)


def inclusion_prior(given: Any, table: Table) -> InclusionPrior:
    if given is None:
        return SampledInclusion(usual_rate(table.kept.sum()))
    if is_distribution(given):
        low, high = _support(given)
        if not 0 <= low < high <= 1:
            raise ValueError(
                "A distribution for inclusion_prior must be numpyro's, of one continuous rate "
                f"between 0 and 1, such as Beta(1, 100); this {type(given).__name__} is not."
            )
        return SampledInclusion(given, low, high)
    if np.isscalar(given):
        check_number("inclusion_prior", given, 0, 1)
    rates = per_column("inclusion_prior", given, table)
    _refuse((rates < 0) | (rates > 1), "inclusion_prior must lie between 0 and 1", table)
    return FixedInclusion(np.clip(special.logit(rates), -CERTAIN, CERTAIN))


def _support(distribution: Any) -> tuple[float, float]:
    """Its ends; the whole line for anything but NumPyro's law of one continuous number."""
    from numpyro import distributions

    if isinstance(distribution, distributions.Distribution) and not distribution.shape():
        support = distribution.support
        low = float(getattr(support, "lower_bound", -np.inf))
        high = float(getattr(support, "upper_bound", np.inf))
        if not support.is_discrete:
            return low, high
    return -np.inf, np.inf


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
