"""`method="mcmc"`: the sampler, its starts, and summaries that set contamination apart."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Bool, Float, Int

from jaxclust._methods.contaminated import layout
from jaxclust._methods.contaminated.layout import Values
from jaxclust._methods.contaminated.problem import Frame
from jaxclust._sampling.sampler import ModelSampler, Observation, partition_moves
from jaxclust._search.modes import filled
from jaxclust.models.contaminated import Mixture
from jaxclust.models.contaminated_clusters import ContaminatedClusters
from jaxclust.models.contracts import Position, Scalar, pytree
from jaxclust.models.gaussian import GaussianClusters, NormalInverseWishart
from jaxclust.samplers.compose import compose
from jaxclust.samplers.contaminated_gibbs import contaminated_gibbs

#: Beta shapes: a tenth of the rows on average, and rarely a third.
CONTAMINATION_PRIOR = (1.0, 9.0)
MEAN_PRECISION = 0.01
# Beyond this a sweep of single rows adds little to the draw of all rows at once.
MOST_ROWS_FOR_A_SWEEP = 2000

Membership = Float[np.ndarray, "rows clusters+1"]


@pytree
class ContaminatedSampler(ModelSampler):
    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        likelihood: Any = model.likelihood
        if len(likelihood.places) > MOST_ROWS_FOR_A_SWEEP:
            return compose(**partition_moves(model, contaminated_gibbs(model)))
        return compose(**partition_moves(model), rows=contaminated_gibbs(model))

    def observe(self, position: Position) -> Observation:
        flags = position["contaminated"]
        members = jnp.zeros(self.n_slots, int).at[position["labels"]].add(~flags)
        traces = {"_contaminated": flags, "n_clusters": jnp.sum(members > 0)}
        likelihood: Any = self.model.likelihood
        if likelihood.contamination_prior is not None:
            traces["contaminated_share"] = flags.mean(dtype=float)
        return Observation(traces, {})


def likelihood_for(values: Values, frame: Frame, contamination: bool) -> ContaminatedClusters:
    """The model of the columns measured from their medians, in units of their spreads."""
    scores = (values - frame.origin) / frame.spreads
    log_ranges = frame.log_ranges - np.log(frame.spreads)
    # Never wide blocks, so that a checkpoint resumes on any device.
    blocks = layout.lay_out(scores, np.ones(len(scores)), log_ranges, independent=False)
    rows = np.concatenate([places.ravel() for places in blocks.places])
    return ContaminatedClusters(
        GaussianClusters(
            np.nan_to_num(scores),
            NormalInverseWishart.for_shape(len(scores), scores.shape[1], MEAN_PRECISION),
        ),
        -(~np.isnan(scores) @ log_ranges),
        CONTAMINATION_PRIOR if contamination else None,
        blocks.stacks,
        np.argsort(rows)[(rows < 0).sum() :],
    )


def start_from(
    membership: Membership, scores: Values | None, count: int, generator: np.random.Generator
) -> Position:
    """A position with `count` clusters, drawn from an EM fit's memberships and imputations."""
    noisy = np.log(membership + 1e-300) + generator.gumbel(size=membership.shape)
    labels = filled(noisy[:, 1:].argmax(1).astype(np.int32), count, generator)
    start: Any = {"labels": labels, "contaminated": noisy.argmax(1) == 0}
    return start if scores is None else start | {"values": scores}


def average_membership(
    labels: Int[np.ndarray, "chains draws rows"],
    contaminated: Bool[np.ndarray, "chains draws rows"],
    mapping: Int[np.ndarray, "chains draws slots"],
) -> Membership:
    """The share of draws that put each row in the contamination, and in each cluster.

    A slot that stands for no cluster holds only rows that are usually contamination.
    """
    counts = np.zeros((labels.shape[-1], mapping.max() + 2))
    for chain in range(len(labels)):
        classes = np.take_along_axis(mapping[chain], labels[chain], axis=1)
        classes[contaminated[chain]] = -1
        for column in range(counts.shape[1]):
            counts[:, column] += (classes == column - 1).sum(0)
    return counts / counts.sum(1, keepdims=True)


def posterior_mixture(
    likelihood: ContaminatedClusters,
    positions: Iterable[Position],
    membership: Membership,
    spreads: Float[np.ndarray, " columns"],
) -> Mixture:
    """Posterior means of the parameters: the average of their means given each position."""
    n_clusters = membership.shape[1] - 1
    moments = jax.jit(ContaminatedClusters.moments, static_argnums=2)
    likelihood = jax.device_put(dataclasses.replace(likelihood, stacks=()))
    means, covariances = [], []
    for position in positions:
        slots = np.asarray(position["labels"])
        overlaps = np.zeros((slots.max() + 1, n_clusters))
        np.add.at(overlaps, slots, membership[:, 1:])
        aligned = position | {"labels": overlaps.argmax(1).astype(np.int32)[slots]}
        sizes, centres, scatters = jax.device_get(moments(likelihood, aligned, n_clusters))
        present = np.where(sizes > 0, 1, 1e-9)[:, None]
        means.append((centres, np.broadcast_to(present, centres.shape)))
        covariances.append(scatters / np.maximum(sizes - 1, 1)[:, None, None] * present[:, :, None])
    centres, presence = np.swapaxes(means, 0, 1)
    covariance = np.sum(covariances, axis=0) / presence.sum(0)[:, :, None]
    scales = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    fields: Any = (
        membership.mean(0),
        np.average(centres, axis=0, weights=presence) * spreads,
        scales * spreads,
        covariance / scales[:, :, None] / scales[:, None, :],
    )
    return Mixture(*fields)
