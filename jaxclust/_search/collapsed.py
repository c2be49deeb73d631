"""The search for any collapsed model, by its own density: the modes from which its chains start."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy import optimize

from jaxclust._read.table import standardise
from jaxclust._search.climbing import N_CLIMBED, Neighbourhood
from jaxclust._search.k_means import Points, k_means, ward_merges, with_one_more
from jaxclust._search.modes import Labels, best_first, by_appearance, count_of
from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.models.partition_priors import BoundedCount, FiniteDirichlet
from jaxclust.samplers._all_items import block_length, for_items
from jaxclust.samplers._parameters import central_values, needs_gradients, transforms_of

_TUNING_STEPS = 10


class ModelMode(NamedTuple):
    """A partition, with the likelihood's sampled `parameters`; `score` is their log-density."""

    labels: Labels
    score: float
    parameters: Float[np.ndarray, " free"]


class ModelSearch:
    """`points` are the rows as k-means should see them, and `held` the position's other entries."""

    def __init__(self, model: Model, points: Points, held: Position) -> None:
        self.fewest, self.most = 1, len(points)
        if isinstance(model.prior, BoundedCount):
            self.fewest, self.most = model.prior.fewest, model.prior.most
        self.points, self._model, self._held = points, jax.device_put(model), held
        self._centre = np.asarray(_free_centre(self._model))

    def from_count(self, count: int, rng: np.random.Generator) -> ModelMode:
        """Climb from the best of some k-means partitions into `count` clusters."""
        # Clusters that lie side by side along their long axes show only once those are shortened.
        views = self.points, standardise(self.points).values
        starts = [at for view in views for at in k_means(view, count, N_CLIMBED, rng)]
        parameters = self._tuned(starts[0], self._centre).parameters
        best = best_first(self.evaluate(labels, parameters) for labels in starts)[0]
        return self.climb(best.labels, rng)

    def climb(self, labels: Labels, rng: np.random.Generator) -> ModelMode:
        """Settle, then split while that gains. At the most clusters, a merge pays for a split."""
        best = self._settled(labels, self._centre)
        while self.most > 1 and count_of(best.labels) < len(labels):
            near = _Near(self, best)
            splits = best_first(map(near.evaluate, near.splits()))[:1]
            births = [near.evaluate(with_one_more(self.points, best.labels, rng))]
            trials = (self._settled(at.labels, best.parameters) for at in splits + births)
            others = (at for at in trials if not np.array_equal(at.labels, best.labels))
            if (better := next((at for at in others if at.score > best.score + 1), None)) is None:
                break
            best = better
        return best

    def evaluate(self, labels: Labels, parameters: np.ndarray) -> ModelMode:
        labels = by_appearance(labels)
        score = _measure(parameters, *self._arguments(labels), False)[0]
        return ModelMode(labels, float(score), parameters)

    def row_weights(self, mode: ModelMode) -> Float[np.ndarray, "items clusters+1"]:
        weights = _measure(mode.parameters, *self._arguments(mode.labels), True)[1]
        return np.asarray(weights)[:, : count_of(mode.labels) + 1]

    def position(self, mode: ModelMode) -> Position:
        position = _position(mode.parameters, self._model, self._held | {"labels": mode.labels})
        return jax.tree.map(np.asarray, position)

    def _settled(self, labels: Labels, parameters: np.ndarray) -> ModelMode:
        mode = _Near(self, self._tuned(labels, parameters)).settled()
        return self._tuned(mode.labels, mode.parameters)

    def _tuned(self, labels: Labels, parameters: np.ndarray) -> ModelMode:
        """The M step. A few scalars are quicker to difference than a gradient is to compile."""
        start = self.evaluate(labels, parameters)
        if not parameters.size:
            return start
        arguments = self._arguments(start.labels)
        has_gradient = bool(needs_gradients(self._model.likelihood))

        def loss(free: np.ndarray) -> Any:
            if has_gradient:
                return tuple(-np.asarray(part) for part in _with_gradient(free, *arguments))
            return -float(_measure(free, *arguments, False)[0])

        options = {"maxiter": _TUNING_STEPS}
        with np.errstate(invalid="ignore"):
            end = optimize.minimize(loss, parameters, (), "L-BFGS-B", has_gradient, options=options)
        return max(start, ModelMode(start.labels, -float(end.fun), end.x), key=lambda at: at.score)

    def _arguments(self, labels: Labels) -> tuple[Model, dict[str, Any]]:
        """With slots enough, and a prior under which a climb may pass one cluster too many."""
        model = self._model
        while labels.max() + 1 >= model.n_slots:
            model = self._model = replace(model, n_slots=2 * model.n_slots)
        prior = model.prior.prior if isinstance(model.prior, BoundedCount) else model.prior
        if isinstance(prior, FiniteDirichlet):
            prior = replace(prior, n_components=prior.n_components + 1)
        return replace(model, prior=prior), self._held | {"labels": labels}


@dataclass
class _Near(Neighbourhood):
    @property
    def points(self) -> Points:
        return self.search.points

    def evaluate(self, labels: Labels) -> ModelMode:
        return self.search.evaluate(labels, self.mode.parameters)

    def row_weights(self) -> Float[np.ndarray, "items clusters+1"]:
        return self.search.row_weights(self.mode)

    def merges(self) -> list[tuple[float, Labels]]:
        if count_of(self.mode.labels) <= self.search.fewest:
            return []
        merged = ward_merges(self.points, self.mode.labels, N_CLIMBED)
        modes = best_first(map(self.evaluate, merged))
        return [(mode.score - self.mode.score, mode.labels) for mode in modes]


def _unconstrained(model: Model) -> tuple[Array, Any]:
    """The parameters' central values as one vector on the real line, and the way back to a dict."""
    transforms, values = transforms_of(model.likelihood), central_values(model.likelihood)
    return ravel_pytree({name: transforms[name].inv(value) for name, value in values.items()})


@jax.jit
def _free_centre(model: Model) -> Float[Array, " free"]:
    return _unconstrained(model)[0].astype(float)


def _constrained(parameters: Array, model: Model) -> tuple[Position, Scalar]:
    """The entries that `parameters` stand for, and the log Jacobian."""
    transforms, values, log_jacobian = transforms_of(model.likelihood), {}, jnp.zeros(())
    for name, free in _unconstrained(model)[1](parameters).items():
        values[name] = transforms[name](free)
        log_jacobian += transforms[name].log_abs_det_jacobian(free, values[name]).sum()
    return values, log_jacobian


@jax.jit
def _position(parameters: Array, model: Model, others: Position) -> Position:
    return others | _constrained(parameters, model)[0]


def _log_density(parameters: Array, model: Model, others: Position) -> Scalar:
    """With the Jacobian, so that no parameter runs to an edge of its support."""
    values, log_jacobian = _constrained(parameters, model)
    log_density = model.log_density(others | values) + log_jacobian
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


_with_gradient = jax.jit(jax.value_and_grad(_log_density))


@jax.jit
def _measure(parameters: Array, model: Model, others: Position, with_rows: bool) -> tuple[Any, Any]:
    """One program for both, so that the likelihood's code is compiled once."""
    zeros = jnp.zeros((others["labels"].size, model.n_slots))
    weights = jax.lax.cond(with_rows, _row_weights, lambda *_: zeros, parameters, model, others)
    return _log_density(parameters, model, others), weights


def _row_weights(parameters: Array, model: Model, others: Position) -> Float[Array, "items slots"]:
    position, labels = _position(parameters, model, others), others["labels"]
    statistics = model.likelihood.statistics(position, model.n_slots)

    def scores(item: Index) -> Float[Array, " slots"]:
        return model.likelihood.score(statistics, item, labels[item], slice(None))

    length = block_length(model, statistics, labels.size, model.n_slots)
    others_in = slot_sizes(labels, model.n_slots) - (labels[:, None] == jnp.arange(model.n_slots))
    weights = jax.vmap(partial(log_placings, model, position))(others_in)
    return weights + for_items(scores, jnp.arange(labels.size), length)


def log_placings(model: Model, position: Position, sizes: Array) -> Float[Array, " slots"]:
    """The prior's log weight for one more row in each slot, were any empty one to open."""
    opening = model.prior.log_open(jnp.sum(sizes > 0), position)
    return jnp.where(sizes > 0, model.prior.log_join(sizes), opening)
