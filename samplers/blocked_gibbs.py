"""Uncollapsed Gibbs sampling: draw the clusters' parameters, then all labels at once."""

from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from jaxclust.models import _random
from jaxclust.models.contracts import Model, Position, slot_sizes
from jaxclust.samplers.base import from_update, pick
from jaxclust.samplers.metropolis import MetropolisInfo

__all__ = ["blocked_gibbs"]


def blocked_gibbs(model: Model) -> SamplingAlgorithm:
    """Section 3.1 of Liu et al. (2003), among the occupied clusters.

    The likelihood needs a further method, ``draw_scores(rng_key, statistics)``, that gives each
    item's log-density in each slot under freshly drawn parameters. A draw that empties a cluster
    is refused, so the step is exact under every Dirichlet-type prior and the count is left to
    `split_merge`. A tempered likelihood is no longer conjugate, so this kernel is for inverse
    temperature 1 alone and refuses every draw at any other.

    An item with `n_slots` added to its label is only predicted, and counts in no cluster.
    """
    likelihood: Any = model.likelihood

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, MetropolisInfo]:
        weight_key, parameter_key, label_key = _random.split(rng_key, 3)
        labels = position["labels"]
        sizes = slot_sizes(labels, model.n_slots)
        occupied = sizes > 0
        shapes = jnp.where(occupied, jnp.exp(model.prior.log_join(sizes)), 1.0)
        log_weights = _random.log_gamma(weight_key, shapes)
        statistics = likelihood.statistics(position, model.n_slots)
        scores = log_weights + likelihood.draw_scores(parameter_key, statistics)
        drawn = jax.vmap(pick)(
            _random.uniform(label_key, labels.shape), jnp.where(occupied, scores, -jnp.inf)
        )
        drawn = jnp.where(labels < model.n_slots, drawn, drawn + model.n_slots)
        accept = jnp.all((slot_sizes(drawn, model.n_slots) > 0) == occupied)
        accept &= model.inverse_temperature == 1
        labels = jnp.where(accept, drawn, labels)
        return position | {"labels": labels}, MetropolisInfo(accept.astype(float))

    return from_update(update)
