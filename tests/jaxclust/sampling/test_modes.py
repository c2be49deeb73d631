"""Chains in rival modes: the verdict, the remedies and resuming."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxclust._common import memory
from jaxclust._estimator.sampled import Plan, Problem
from jaxclust._sampling import driver
from jaxclust._sampling.modes import Heights, Origins
from jaxclust._sampling.progress import Draws
from jaxclust._sampling.sampler import Observation
from jaxclust.models import _random
from jaxclust.models.contracts import pytree, static
from jaxclust.samplers.base import from_update
from jaxclust.samplers.compose import compose
from tests.jaxclust.sampling.test_driver import stop_at
from tests.toy_estimator import VALUES, Toy

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODES = np.array([[0, 0, 0, 1, 1, 1], [0, 1, 0, 1, 0, 1]], np.int32)
PLAN = Plan(40, 200, 3200)


@pytree
class TwoModes:
    """The second mode is `gap` lower, and only a tempered chain can cross.

    One that `leaks` falls to the second, as a chain with badly started hyperparameters may. The
    vectorised form has another move and another trace.
    """

    values: np.ndarray
    gap: float
    leaks: bool
    vectorize: bool = static(default=False)
    n_slots: int = static(default=2)

    def kernel(self, inverse_temperature):
        def hop(key, position):
            mode = position["labels"][1]
            gain = inverse_temperature * self.gap * (2 * mode - 1)
            accept = (inverse_temperature < 0.7) & (
                jnp.log(_random.uniform(key)) < jnp.minimum(gain, 0) - 0.5
            )
            return {"labels": jnp.asarray(MODES)[(mode ^ accept) | self.leaks]}, {
                "rate": 1.0 * accept
            }

        return compose(**{"leap" if self.vectorize else "hop": from_update(hop)})

    def log_likelihood(self, position):
        return -self.gap * position["labels"][1]

    def log_prior(self, position):
        return jnp.zeros(())

    def observe(self, position):
        return Observation({"later" if self.vectorize else "earlier": jnp.ones(())}, {})

    def with_slots(self, n_slots):
        return self


class Rivals(Toy):
    gap, leaks, modes, origins = 30.0, False, (0, 0, 1, 1), Origins(range(4))

    def _pose(self, table, seed):
        sampler = TwoModes(table.values, self.gap, self.leaks)
        starts = [{"labels": MODES[mode]} for mode in self.modes]
        return Problem(sampler, starts, self.plan, self.origins)

    def _fit(self, table):
        self.draws_ = self._sample(self._problem_for(table)).draws


def fitted(values=VALUES, **settings):
    fit = Rivals(plan=PLAN, n_draws=None, n_temperatures=None)
    vars(fit).update(settings)
    return fit.fit(values)


def plan(**remedies):
    return dataclasses.replace(PLAN, **remedies)


@pytest.mark.parametrize(
    "settings",
    [
        {"modes": (0, 1, 1, 1), "leaks": True},
        {"modes": (1, 1, 1, 1), "origins": Origins(modes=[{"labels": MODES[0]}])},
    ],
    ids=["left", "never-entered"],
)
def test_chains_that_agree_far_below_a_known_mode_have_not_converged(settings):
    fit = fitted(gap=12.0, **settings)
    assert not fit.converged_ and "12 log units more probable" in fit.convergence_message_
    assert fitted(gap=8.0, **settings).converged_


def test_a_score_of_partitions_takes_the_place_of_the_density():
    origins = Origins(modes=[{"labels": MODES[0]}], score=lambda labels: -50.0 * labels[1])
    assert fitted(gap=0.0, modes=(1,) * 4, origins=origins).diagnostics_["below_best_mode"] == 50


def test_a_mode_of_many_partitions_outweighs_one_denser_partition():
    rng = np.random.default_rng(0)
    labels = (rng.random((4, 100, 400)) < np.linspace(0, 1, 400)).astype(np.int16)
    draws = Draws(labels, {"log_density": rng.normal(size=(4, 100))}, {}, {}, None)

    def shortfall(height):
        known = {"log_density": np.array([height]), "labels": np.zeros((1, 400), int)}
        return Heights(None, 0).shortfall(draws, known)

    assert shortfall(150.0) == 0  # The labels' entropy is 200.
    assert shortfall(250.0) > 240


def test_the_verdict_says_when_all_chains_descend_from_one_start():
    same = fitted(modes=(0,) * 4, origins=Origins())
    assert same.converged_ and "descend from one start" in same.convergence_message_
    assert "one start" not in fitted(modes=(0,) * 4).convergence_message_


def test_stragglers_restart_and_rivals_of_similar_weight_do_not():
    fit = fitted(plan=plan(restart_stragglers=True))
    assert fit.converged_ and "2 of the 4 chains" in fit.convergence_message_
    assert (fit.draws_.labels == MODES[0]).all() and fit.diagnostics_["n_starts"] == 2
    assert not fitted(plan=plan(restart_stragglers=True), gap=5.0).converged_


def test_tempering_switches_itself_on_and_weighs_the_modes():
    fit = fitted(plan=plan(rescue_temperatures=4, most_draws=25_600), gap=1.0)
    assert fit.converged_ and "Tempering was switched on" in fit.convergence_message_
    assert fit.draws_.labels[..., 1].mean() == pytest.approx(1 / (1 + np.e), abs=0.05)


def test_a_lone_leader_is_not_copied_before_tempering_was_tried():
    fit = fitted(plan=plan(rescue_temperatures=4, restart_stragglers=True), modes=(0, 1, 1, 1))
    assert fit.converged_ and fit.tempering_ and fit.diagnostics_["n_starts"] == 4


@pytest.mark.parametrize("given", [{"n_draws": 300}, {"n_temperatures": 1}])
def test_no_remedy_overrides_the_user(given):
    fit = fitted(plan=plan(rescue_temperatures=4), **given)
    assert not fit.converged_ and fit.tempering_ is None


@pytest.mark.parametrize("iteration", [240, 255, 300])
def test_a_rescued_run_resumes_to_the_same_draws(monkeypatch, tmp_path, iteration):
    settings = {"plan": plan(rescue_temperatures=4), "gap": 1.0}
    with monkeypatch.context() as patch:
        stop_at(patch, iteration, SystemExit)
        with pytest.raises(SystemExit):
            fitted(checkpoint=tmp_path / "run.npz", **settings)
    resumed, whole = fitted(checkpoint=tmp_path / "run.npz", **settings), fitted(**settings)
    np.testing.assert_array_equal(resumed.draws_.labels, whole.draws_.labels)
    assert resumed.convergence_message_ == whole.convergence_message_


def test_ctrl_c_in_a_remedys_warm_up_keeps_the_draws_from_before(monkeypatch):
    stop_at(monkeypatch, 250, KeyboardInterrupt)
    fit = fitted(plan=plan(rescue_temperatures=4))
    assert fit.draws_.labels.shape[1] == 200 and "Interrupted" in fit.convergence_message_


def test_chains_that_would_not_fit_on_their_device_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_device_limit", lambda device: 1000 if device else np.inf)
    with pytest.raises(MemoryError, match="Running 4 chains together"):
        fitted(vectorize=True)


def test_many_chains_share_their_starts_and_are_short():
    fit = fitted(modes=(0,) * 32, origins=Origins(range(32)))
    assert fit.converged_ and fit.draws_.labels.shape[:2] == (32, 50)
    assert fit.diagnostics_["n_superchains"] == fit.diagnostics_["n_starts"] == 8


def test_a_clock_that_stands_still_does_no_harm(monkeypatch):
    monkeypatch.setattr(driver.time, "monotonic", lambda: 1.0)
    assert fitted(modes=(0,) * 4).converged_


@pytest.mark.parametrize("lengths", [(100, 150), (120, 150)])
def test_a_checkpoint_outlives_its_moves_its_records_and_its_plan(tmp_path, lengths):
    run = {"checkpoint": tmp_path / "run.npz", "modes": (0,) * 4}
    fitted(n_draws=100, **run)
    for n_draws in lengths:
        fit = fitted(n_draws=n_draws, vectorize=True, plan=plan(n_warmup=90), **run)
        assert fit.draws_.labels.shape[1] == n_draws and fit.converged_
        assert not {"earlier", "later"} & set(fit.idata_["posterior"])
        rates = fit.draws_.statistics["leap_rate"]
        assert np.isnan(rates[:, :100]).all() and (rates[:, 100:] == 0).all()
