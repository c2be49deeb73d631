"""From what a user gives `Mixture` to a likelihood, with a plain error for a wrong one."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust._common.messages import counted, listed
from jaxclust._read.table import Values
from jaxclust.models._own import OwnClusters, Source
from jaxclust.models.family import Family, FamilyClusters, Sums, value_of
from jaxclust.models.inclusion import InclusionPrior
from jaxclust.samplers._parameters import central_values

_METHODS = ("statistics", "score", "move", "log_marginal", "log_prior")
# The position's and the traces' own names.
_RESERVED = {"labels", "clusters", "left_out", "log_density", "n_clusters", "partition_entropy"}
_RESERVED |= {"n_selected", "inclusion_rate", "rate_logit"}
_ROUNDING = 1e-6


def check_kind(family: Any) -> None:
    if not (isinstance(family, Family) or callable(family) or _has_methods(family)):
        raise ValueError(
            "family must be a jaxclust.Family, a likelihood with the methods "
            f"{', '.join(_METHODS)}, or a function from a table to one; not {family!r}."
        )


def likelihood_of(
    family: Any, values: Values, inclusion: InclusionPrior | None = None, has_gaps: bool = False
) -> Any:
    """`has_gaps` makes ready for new rows with missing cells, where `values` has none."""
    if isinstance(family, Family):
        has_gaps = not family.takes_missing and (has_gaps or bool(np.isnan(values).any()))
        return FamilyClusters(values, family, inclusion, has_gaps)
    is_made = _has_methods(family) and not isinstance(family, type)
    return OwnClusters(values, Source(family, _field_with(family, values) if is_made else None))


def checked(likelihood: Any, taken: set[str]) -> Any:
    """The likelihood, once it is known to be sound. No prior may have a name in `taken`."""
    if isinstance(likelihood, OwnClusters):
        likelihood = _checked_own(likelihood)
    for name, prior in likelihood.priors.items():
        if not str(name).isidentifier() or name[0] == "_" or name in _RESERVED | taken:
            raise ValueError(f"The name {name!r} is not free for a prior. Choose another.")
        if prior.support.is_discrete and prior.event_shape:
            raise ValueError(f"priors[{name!r}] is of whole numbers that depend on each other.")
    check_rows(likelihood, likelihood.values)
    return likelihood


def check_rows(likelihood: Any, rows: Values) -> None:
    """That the likelihood can describe each of these rows, whether fitted or new."""
    n_gaps = int(np.isnan(rows).sum())
    if isinstance(likelihood, FamilyClusters):
        likelihood = dataclasses.replace(likelihood, values=rows)
        _check_shapes(likelihood)
        complete = _with_gaps_filled(rows, np.fmax) if likelihood.has_gaps else rows
        terms = _checked_terms(dataclasses.replace(likelihood, values=complete, has_gaps=False))
        if n_gaps and likelihood.has_gaps:
            _check_gaps(likelihood, terms, n_gaps)
    elif n_gaps and not getattr(likelihood.source.of(rows), "takes_missing", False):
        raise ValueError(
            f"X has {counted(n_gaps, 'missing cell')}. Impute them, or let the likelihood allow "
            "for NaN and give it the attribute takes_missing = True."
        )


def _check_shapes(likelihood: FamilyClusters) -> None:
    """By tracing alone, which runs nothing."""
    family, row = likelihood.family, likelihood.values[0]
    with _blaming(f"statistics failed on a row of {counted(len(row), 'column')}"):
        sums = jax.eval_shape(dataclasses.replace(likelihood, has_gaps=False).summand, row)
    if not jax.tree.leaves(sums.total):
        raise ValueError("statistics must return an array, or a pytree of arrays.")
    shapes = jax.tree.map(lambda leaf: list(leaf.shape), sums.total)
    given = f"a total of shape {shapes} and the priors {list(family.priors)}"
    with _blaming(f"log_marginal(size, total, ...) failed on {given}"):
        terms = jax.eval_shape(lambda at: family.log_marginal(*at, **_central(likelihood)), sums)
    shape = getattr(terms, "shape", type(terms).__name__)
    if shape not in ((), (1,), row.shape):
        raise ValueError(
            f"log_marginal must return one number, or one term for each of the {len(row)} columns, "
            f"not {'an array of shape' if isinstance(shape, tuple) else 'a'} {shape}."
        )
    if likelihood.inclusion is not None and terms.size != len(row):
        raise ValueError(
            "select_variables needs one term for each column, but log_marginal returns one number. "
            "If the columns are independent within a cluster, leave out the sum over them."
        )


def _checked_terms(likelihood: FamilyClusters) -> np.ndarray:
    """Each row's terms in a cluster of its own."""
    terms = _probed(likelihood)
    if not np.allclose(terms[0], 0, rtol=0, atol=_ROUNDING):
        worst = terms[0][np.argmax(~(np.abs(terms[0]) <= _ROUNDING))]
        raise ValueError(
            f"log_marginal must be 0 for an empty cluster (size and total 0), not {worst:.4g}. "
            "Subtract the prior's normalising constant, and do not divide by the size."
        )
    is_faulty = ~np.isfinite(terms[1:]).all(axis=1)
    if is_faulty.any():
        alone = np.flatnonzero(is_faulty[1:]).tolist()
        where = f"a cluster of one row alone (rows {listed(alone)})" if alone else "all the rows"
        raise ValueError(
            f"log_marginal is not finite for {where}. The family may not allow for these values, "
            "or its priors are improper."
        )
    return terms[2:]


def _check_gaps(likelihood: FamilyClusters, filled_terms: np.ndarray, n_gaps: int) -> None:
    """Leaving a cell out must leave out its column's term and change no other, whatever it held."""
    rows, is_sound = np.asarray(likelihood.values), False
    refusal = (
        f"X has {counted(n_gaps, 'missing cell')}, which can be summed out only if log_marginal "
        "has one term for each column, of that column alone, and takes a size for each column. "
        "Impute them, or let statistics allow for NaN and give the Family takes_missing=True"
    )
    if filled_terms.shape == rows.shape:
        lowered = dataclasses.replace(likelihood, values=_with_gaps_filled(rows, np.fmin))
        with _blaming(refusal):
            found = _probed(likelihood)[2:]
        others = filled_terms, _probed(lowered)[2:]
        is_sound = all(np.allclose(found, np.where(np.isnan(rows), 0, at)) for at in others)
    if not is_sound:
        raise ValueError(f"{refusal}.")


def _with_gaps_filled(rows: Values, extreme: np.ufunc) -> Values:
    """With a value that the column takes elsewhere, or else one that the table does."""
    fills = extreme.reduce(rows, axis=0)
    fills = np.where(np.isnan(fills), np.nan_to_num(extreme.reduce(fills)), fills)
    return np.where(np.isnan(rows), fills, rows)


def padded(rows: Values) -> Values:
    """Repeated up to a power of two, so that tables of many lengths share their compiled code."""
    return np.resize(rows, (2 ** (len(rows) - 1).bit_length(), rows.shape[1]))


def mark_of(likelihood: Any) -> float:
    """A number that tells one model of a table from another: that of its being one cluster."""
    if isinstance(likelihood, FamilyClusters):
        return float(_probed(likelihood)[1].sum())
    position = central_values(likelihood) | {"labels": jnp.zeros(len(likelihood.values), jnp.int32)}
    return float(likelihood.log_marginal(likelihood.statistics(position, 2)))


def _probed(likelihood: FamilyClusters) -> np.ndarray:
    """The terms of an empty cluster, of all the rows together, and then of each row alone."""
    rows = np.asarray(likelihood.values)
    longer = dataclasses.replace(likelihood, values=padded(rows), inclusion=None)
    return np.asarray(_probe(longer, len(rows)))[: len(rows) + 2]


@jax.jit
def _probe(likelihood: FamilyClusters, n_rows: int) -> Any:
    def clusters(leaf: Any) -> Any:
        whole = jnp.cumsum(leaf, axis=0)[n_rows - 1]
        return jnp.concatenate([jnp.stack([jnp.zeros_like(whole), whole]), leaf])

    def terms(sums: Sums) -> Any:
        return likelihood.marginal(sums, _central(likelihood))

    summands = jax.vmap(likelihood.summand)(jnp.asarray(likelihood.values))
    return jax.lax.map(terms, jax.tree.map(clusters, summands))


def _central(likelihood: FamilyClusters) -> dict[str, Any]:
    values = central_values(likelihood)
    return {name: value_of(prior, values[name]) for name, prior in likelihood.priors.items()}


def _checked_own(likelihood: OwnClusters) -> OwnClusters:
    """With the entries that it reads from a position, each found by its being asked for."""
    if not _has_methods(made := likelihood.source.of(likelihood.values)):
        raise ValueError(f"family made a {type(made).__name__}, which lacks one of {_METHODS}.")

    def traced(own: OwnClusters) -> Any:
        position = central_values(own) | {"labels": jnp.zeros(len(own.values), jnp.int32)}
        statistics, first = own.statistics(position, 2), position["labels"][0]
        moved = own.move(statistics, first, first, first + 1)
        scores = own.score(moved, first, first + 1, slice(None))
        return scores, own.log_marginal(statistics) + own.log_prior(position)

    with _blaming("The likelihood failed"):
        while True:
            try:
                scores, log_density = jax.eval_shape(traced, likelihood)
                break
            except KeyError as error:
                if (name := error.args[0]) in likelihood.entries:
                    raise
                likelihood = dataclasses.replace(likelihood, entries=(*likelihood.entries, name))
    if (scores.shape, log_density.shape) != ((2,), ()):
        raise ValueError(
            "score must return one number for each slot, and log_marginal and log_prior one number."
        )
    return likelihood


def _has_methods(given: Any) -> bool:
    return all(callable(getattr(given, name, None)) for name in _METHODS)


def _field_with(likelihood: Any, values: Values) -> str:
    """Where a ready-made likelihood holds the table, so that other rows can be put there."""
    for field in dataclasses.fields(likelihood) if dataclasses.is_dataclass(likelihood) else ():
        held = getattr(likelihood, field.name)
        fits = getattr(held, "shape", ())[:1] == (len(values),) and held.size == values.size
        if fits and np.allclose(np.reshape(held, values.shape), values, equal_nan=True):
            return field.name
    raise ValueError(
        f"No field of this {type(likelihood).__name__} holds X. Give Mixture the class, or a "
        "function that makes the likelihood of a table."
    )


@contextmanager
def _blaming(words: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{words}: JAX cannot trace it. Use jax.numpy and jax.scipy in place of NumPy and "
            "SciPy, and jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise ValueError(f"{words}: {str(error).splitlines()[0]}") from error
