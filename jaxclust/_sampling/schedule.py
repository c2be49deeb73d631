"""When a run adapts, checks and stops. Nothing here depends on the clock, so runs repeat."""

from dataclasses import dataclass

_FEWEST_LADDER_STEPS = 8


@dataclass(frozen=True)
class Schedule:
    """Warm-up starts at iteration `began`, and draws are counted from its end.

    With `n_draws` None the run is checked after `first_draws` draws and doubled until it passes
    or reaches `most_draws`. With `drop_early` a run that has doubled twice or more also counts
    the first quarter of its draws as warm-up, since the planned one was evidently short.
    """

    n_warmup: int
    n_draws: int | None
    first_draws: int
    most_draws: int
    drop_early: bool
    began: int = 0

    @property
    def warm(self) -> int:
        """The iteration at which warm-up ends."""
        return self.began + self.n_warmup

    def ladder_points(self) -> list[int]:
        """The iterations after which the ladder of temperatures is respaced.

        The rounds double, as in Syed et al. (2022), and the last half of the warm-up settles.
        """
        points = (
            self.n_warmup // 2**halvings for halvings in range(self.n_warmup.bit_length(), 0, -1)
        )
        return [self.began + point for point in points if point >= _FEWEST_LADDER_STEPS]

    def checks(self) -> list[int]:
        """The iterations at which the run may end."""
        return self._doublings() if self.n_draws is None else [self.warm + self.n_draws]

    def marks(self) -> list[int]:
        """The iterations at which a span that is averaged over can begin."""
        return [*self.ladder_points(), self.warm, *self._doublings()]

    def first_kept(self, iteration: int) -> int:
        """Where the kept draws begin, for a run that ends at `iteration`."""
        passed = [point for point in self._doublings() if point <= iteration]
        is_dropping = self.n_draws is None and self.drop_early
        return max(passed[:-2], default=self.warm) if is_dropping else self.warm

    def _doublings(self) -> list[int]:
        rounds = max(self.most_draws // self.first_draws, 1).bit_length()
        return [self.warm + self.first_draws * 2**doubling for doubling in range(rounds)]
