import dataclasses

import numpy as np
import pytest

from jaxclust._sampling.modes import Origins
from jaxclust._sampling.problem import Plan, Problem
from jaxclust.models.partition_priors import BoundedCount, FiniteDirichlet
from tests.toy_estimator import Toy, ToySampler, toy_model

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

CORNERS = np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], 15, axis=0)
BY_COLUMN = [{"labels": (column > 0).astype(np.int32)} for column in CORNERS.T]


class TwoOfFour(Toy):
    scouts, follows_scouts = (), False

    def _pose(self, table, seed):
        prior = BoundedCount(FiniteDirichlet(2), 2, 2)
        sampler = ToySampler(dataclasses.replace(toy_model(table.values, 2), prior=prior))
        origins = Origins(scouts=self.scouts, follows_scouts=self.follows_scouts)
        return Problem(sampler, BY_COLUMN[:1] * 3, Plan(500, 1000), origins)


def share_split_by_the_second_column(fit):
    return np.mean(fit.draws_[..., 0] != fit.draws_[..., 15])


@pytest.mark.slow
def test_chains_from_one_grouping_give_a_scouted_rival_its_exact_weight(x64):
    values = 3 * CORNERS + np.random.default_rng(0).normal(0, [0.5, 0.52], CORNERS.shape)
    first, second = (toy_model(values, 2).log_likelihood(position) for position in BY_COLUMN)
    exact = 1 / (1 + np.exp(first - second))
    assert 0.05 < exact < 0.3  # Far from the share of the proposals.
    fit = TwoOfFour(n_temperatures=1, n_draws=2000)
    fit.scouts = BY_COLUMN[:1]
    assert share_split_by_the_second_column(fit.fit(values)) < 0.001
    fit.scouts = BY_COLUMN
    assert share_split_by_the_second_column(fit.fit(values)) == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
def test_chains_that_follow_the_scouts_begin_in_their_modes_and_descend_from_them(x64):
    values = 3 * CORNERS + np.random.default_rng(0).normal(0, 0.5, CORNERS.shape)
    fit = TwoOfFour(n_temperatures=1, n_warmup=0, n_draws=2000)
    fit.scouts, fit.follows_scouts = BY_COLUMN[1:] * 3, True
    assert share_split_by_the_second_column(fit.fit(values)) > 0.999
    assert fit.diagnostics_["n_starts"] == 3
