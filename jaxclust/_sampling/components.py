"""The `Sampler` for many rows: it keeps the components' parameters, and reports clusters."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax.scipy.special import entr
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust._posterior.fusing import contacts, fuse
from jaxclust._sampling.sampler import ModelSampler, Observation
from jaxclust._search.components import separations_by
from jaxclust.models import variates
from jaxclust.models._blocks import PerRow
from jaxclust.models._components import ComponentModel, means_of
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static
from jaxclust.samplers._component_splits import split_or_merge
from jaxclust.samplers._kept_parameters import draw_components, draw_parameters
from jaxclust.samplers._summed_out import glide, own_distances
from jaxclust.samplers.base import from_update, only_if
from jaxclust.samplers.split_merge import SplitMergeInfo

_BY_SLOT = ("sizes", "products", "maps", "log_shares", "clusters")
# Among many blocks a split is dear and seldom accepted, so it is proposed less often.
_FEW_BLOCKS, _SPLIT_PERIOD = 8, 4
# Separations, in standard deviations.
_OVERLAPPING, _SURELY_FUSED = 3.8, 2.5
# In multiplications a pass: a gradient move takes some fifty passes, here about 0.15 CPU seconds.
_WORK_A_SCORE, _MOST_GRADIENT_WORK = 100, 4e7


class Watch(NamedTuple):
    """Places in the flattened blocks.

    Every draw records the clusters of the `recorded` rows. The `sampled` ones, each standing for
    `counts` rows, show where components meet.
    """

    recorded: Int[np.ndarray, " recorded"]
    sampled: Int[np.ndarray, " sampled"]
    counts: Float[np.ndarray, " sampled"]


@pytree
class ComponentSampler(ModelSampler):
    """A subclass adds the moves of its own parameters, at the three places where they fit.

    Beside the model's entries, a position holds each slot's cluster in "clusters". With
    `cluster_limits` None every component is a cluster. `glides` adds gradient moves.
    """

    model: ComponentModel  # type: ignore[assignment]
    watch: Watch
    cluster_limits: tuple[int, int] | None
    count_is_fixed: bool = static(default=False)
    glides: bool = static(default=False)
    iteration: Index | None = None

    #: The traces that change with how a cluster is divided into components.
    of_components: ClassVar[tuple[str, ...]] = ("log_density", "n_components", "partition_entropy")

    @property
    def mesh(self) -> Mesh | None:
        return self.model.mesh

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)

        def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, dict[str, Any]]:
            seeds = variates.split(variates.seed_from(rng_key), 6)
            position, whole = self._split_or_merge(seeds[0], model, position)
            position = self.move_collapsed(seeds[1], model, position)
            position = draw_parameters(seeds[2], model, position)
            position = self.move_given_parameters(seeds[3], model, position)
            position, distances, info = self._draw_components(seeds[4], model, position)
            position = self.move_given_distances(seeds[5], model, position, distances)
            position = model.counted(position, means_of(position["products"]))
            return position | {"clusters": self._clusters(position)}, info | {"split_merge": whole}

        return from_update(update)

    def move_collapsed(
        self, seed: variates.Seed, model: ComponentModel, position: Position
    ) -> Position:
        """With the components' parameters integrated out. The sums must stay up to date."""
        return position

    def move_given_parameters(
        self, seed: variates.Seed, model: ComponentModel, position: Position
    ) -> Position:
        return position

    def move_given_distances(
        self, seed: variates.Seed, model: ComponentModel, position: Position, distances: PerRow
    ) -> Position:
        """With the rows' weights integrated out; this is where they are drawn afresh."""
        return position

    def observe(self, position: Position) -> Observation:
        clusters, sizes = jnp.asarray(position["clusters"]), position["sizes"]
        totals = jnp.zeros(sizes.size).at[clusters].add(sizes)
        traces = {
            "labels": clusters[jnp.ravel(position["labels"])[self.watch.recorded]],
            "log_density": self.model.log_density(position),
            "n_clusters": jnp.sum(totals > 0),
            "partition_entropy": entr(totals / totals.sum()).sum(),
            "share_entropy": entr(self._population_shares(position)).sum(),
            "n_components": jnp.sum(sizes > 0),
        }
        return Observation(traces, {})

    def unjudged(self, traces: Mapping[str, np.ndarray]) -> set[str]:
        """The verdict is on the clusters, once any of them has several components."""
        is_fused = np.any(traces["n_components"] > traces["n_clusters"])
        return traces.keys() & self.of_components if is_fused else set()

    def suited_to(self, start: Position) -> Self:
        """With gradient moves if the start's components are clusters, two of which overlap.

        Gibbs steps may creep among the components of one cluster, since those are not judged.
        """
        occupied, blocks = np.asarray(start["sizes"]) > 0, start["labels"]
        maps, products = (np.asarray(start[name])[occupied] for name in ("maps", "products"))
        separations = separations_by(maps, means_of(products))
        nearest = separations[np.triu_indices(len(maps), 1)].min(initial=np.inf)
        work = blocks.size * self.n_slots * (_WORK_A_SCORE + maps.shape[1] ** 2)
        if nearest > _OVERLAPPING or work > _MOST_GRADIENT_WORK:
            return self
        if self.cluster_limits is not None and len(maps) > self.cluster_limits[0]:
            if nearest < _SURELY_FUSED:
                return self
            clusters = np.asarray(jax.jit(type(self)._clusters)(self, start))
            if len(np.unique(clusters[occupied])) < len(maps):
                return self
        return dataclasses.replace(self, glides=True)

    def widen(self, position: Position, n_slots: int) -> Position:
        def padded(entry: Any) -> Any:
            return np.pad(entry, [(0, n_slots - len(entry))] + [(0, 0)] * (entry.ndim - 1))

        return position | {name: padded(position[name]) for name in _BY_SLOT}

    def _draw_components(
        self, seed: variates.Seed, model: ComponentModel, position: Position
    ) -> tuple[Position, PerRow, dict[str, Scalar]]:
        if not self.glides:
            position, distances, moved = draw_components(seed, model, position)
            return position, distances, {"labels_acceptance_rate": moved.astype(float)}
        glide_seed, rows_seed = variates.split(seed)
        proposed, rate = glide(glide_seed, model, position)
        proposed, distances, moved = draw_components(rows_seed, model, proposed, screen=False)
        # Refusing the labels refuses the parameters that they were drawn for.
        after = only_if(
            ~moved, lambda _: (position, own_distances(model, position)), (proposed, distances)
        )
        return *after, {"labels_acceptance_rate": moved.astype(float), "hmc_acceptance_rate": rate}

    def _population_shares(self, position: Position) -> Float[Array, " slots"]:
        """The clusters' drawn shares, without the prior's pull towards those of many components.

        Their error is the scale on which a few rows at a border matter or not.
        """
        sizes = position["sizes"]
        expected = jnp.where(sizes > 0, jnp.exp(self.model.prior.log_join(sizes)), 0.0)
        errors = (
            jnp.where(sizes > 0, jnp.exp(position["log_shares"]), 0) - expected / expected.sum()
        )
        shares = jnp.zeros(sizes.size).at[position["clusters"]].add(sizes / sizes.sum() + errors)
        return jnp.maximum(shares, 0)

    def _split_or_merge(
        self, seed: variates.Seed, model: ComponentModel, position: Position
    ) -> tuple[Position, SplitMergeInfo]:
        def propose() -> tuple[Position, SplitMergeInfo]:
            return split_or_merge(seed, model, position, self.count_is_fixed)

        if self.iteration is None or len(position["labels"]) <= _FEW_BLOCKS:
            return propose()
        skipped = position, SplitMergeInfo(jnp.zeros(()), jnp.array(False))
        return jax.lax.cond(self.iteration % _SPLIT_PERIOD == 0, propose, lambda: skipped)

    def _clusters(self, position: Position) -> Int[Array, " slots"]:
        if self.cluster_limits is None:
            return jnp.arange(self.n_slots, dtype=jnp.int32)
        prior, sizes = self.model.family.prior_at(position), position["sizes"]
        roots = prior.roots(position["products"])
        spreads = roots[:, 1:, 1:] * jax.lax.rsqrt(prior.freedom + sizes)[:, None, None]
        spreads = jnp.where(prior.selected, spreads, jnp.eye(prior.selected.size))
        block, row = jnp.divmod(self.watch.sampled, position["labels"].shape[1])
        found = contacts(
            sizes,
            roots[:, 1:, 0] / roots[:, :1, 0],
            spreads @ spreads.mT,
            prior.selected,
            self.model.rows(position).blocks[block, 1:, row],
            position["labels"][block, row],
            jnp.asarray(self.watch.counts),
        )
        return fuse(sizes, found, *self.cluster_limits)
