"""Two collapsed likelihoods of the same rows, on different columns."""

from typing import Any

from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import CollapsedLikelihood, Index, Position, Scalar, pytree


@pytree
class Product:
    first: CollapsedLikelihood
    second: CollapsedLikelihood

    def statistics(self, position: Position, n_slots: int) -> tuple[Any, Any]:
        return self.first.statistics(position, n_slots), self.second.statistics(position, n_slots)

    def score(
        self, statistics: Any, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        scores = self.first.score(statistics[0], item, source, slots)
        return scores + self.second.score(statistics[1], item, source, slots)

    def move(self, statistics: Any, item: Index, source: Index, target: Index) -> tuple[Any, Any]:
        moved = self.first.move(statistics[0], item, source, target)
        return moved, self.second.move(statistics[1], item, source, target)

    def log_marginal(self, statistics: Any) -> Scalar:
        return self.first.log_marginal(statistics[0]) + self.second.log_marginal(statistics[1])

    def log_prior(self, position: Position) -> Scalar:
        return self.first.log_prior(position) + self.second.log_prior(position)
