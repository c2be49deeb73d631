"""SelectionMixture's kernels against the enumerated posterior of labels and indicators."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

from jaxclust._methods.selection.samplers import DiagonalSampler, FullSampler
from jaxclust._search.guides import guides_to
from jaxclust._search.sparse import Mode
from jaxclust.models.contracts import Model
from jaxclust.models.diagonal_selection import Columns, DiagonalSelection
from jaxclust.models.full_selection import GramSelection, Hyperparameters, ScatterSelection
from jaxclust.models.gaussian import GaussianClusters, NormalInverseWishart
from jaxclust.models.inclusion import FixedInclusion, SampledInclusion
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.models.product import Product
from jaxclust.samplers import _mode_jumps
from jaxclust.samplers.gibbs import gibbs
from jaxclust.samplers.working_set import on_working_set
from tests.enumeration import LEVEL, all_positions, compare, partitions, probabilities, subsets

slow = pytest.mark.slow
VALUES = np.random.default_rng(0).normal(size=(5, 6))
VALUES[:2, :3] += 2.5
GAPPY = np.where(np.eye(5, 6, dtype=bool), np.nan, VALUES)
RATES = np.linspace(0.15, 0.5, 6)
SCALE = np.log(3.0)


def full_model(form, inclusion=None):
    inclusion = inclusion or FixedInclusion(special.logit(RATES[-3:]))
    constants = Hyperparameters(3.0, 1.5, 4.0, 1.0, 3.0, 2.0)
    return Model(DirichletProcess(1.0), form.build(VALUES[:, 1:4] - 0.5, constants, inclusion), 6)


def diagonal_model(values):
    inclusion = FixedInclusion(special.logit(RATES))
    return Model(
        DirichletProcess(1.0), DiagonalSelection(Columns.standardise(values), inclusion, False), 6
    )


def check(kernel, positions, exact, **options):
    comparison = compare(kernel, positions, exact, **options)
    assert comparison.moved > 0.2
    return comparison.p_value


@pytest.mark.parametrize(
    ("form", "move", "power"),
    [
        (GramSelection, "informed_flips", 1.0),
        pytest.param(GramSelection, "add_delete_swap", 0.5, marks=slow),
        pytest.param(ScatterSelection, "informed_flips", 0.5, marks=slow),
    ],
)
def test_indicator_moves_keep_the_posterior(form, move, power):
    model = full_model(form)
    positions = all_positions(labels=partitions(5)[::9], selected=subsets(3))
    exact = probabilities(model.tempered(power).log_density, positions)
    kernel = FullSampler(model, n_plain=3, n_informed=3).indicator_moves(power)[move]
    assert check(kernel, positions, exact, n_steps=2) > LEVEL


@slow
def test_informed_flips_fail_without_their_hastings_term(monkeypatch):
    model = full_model(GramSelection)
    positions = all_positions(labels=partitions(5)[::9], selected=subsets(3))
    exact = probabilities(model.log_density, positions)
    monkeypatch.setattr(jax.nn, "logsumexp", lambda weights: jnp.zeros(()))
    kernel = FullSampler(model, n_informed=3).indicator_moves(1.0)["informed_flips"]
    assert check(kernel, positions, exact, n_steps=2) < LEVEL


@pytest.mark.parametrize("form", [GramSelection, pytest.param(ScatterSelection, marks=slow)])
def test_the_full_sampler_reaches_the_joint_posterior(form):
    model = full_model(form)
    positions = all_positions(labels=partitions(5), selected=subsets(3))
    exact = probabilities(model.log_density, positions)
    kernel = FullSampler(model, n_plain=2, n_informed=2).kernel(1.0)
    assert check(kernel, positions, exact, n_steps=12, n_chains=3000, start=0) > LEVEL


def test_the_diagonal_sampler_reaches_the_joint_posterior():
    """A working set of 3 columns in 6 overflows often, so both of its branches run."""
    model, sets = diagonal_model(GAPPY), subsets(6)
    labelled = all_positions(labels=partitions(5), log_effect_scale=[SCALE])
    likelihood = model.likelihood
    factors = jax.jit(
        jax.vmap(lambda p: likelihood.log_bayes_factors(likelihood.statistics(p, 6).totals))
    )(labelled)
    joint = np.asarray(jax.jit(jax.vmap(model.log_prior))(labelled))[:, None]
    joint = joint + np.asarray(factors) @ sets.T + np.log(np.where(sets, RATES, 1 - RATES)).sum(1)
    exact = special.softmax(joint) @ (sets.sum(axis=1)[:, None] == np.arange(7))
    positions = all_positions(
        labels=partitions(5), log_effect_scale=[SCALE], n_selected=np.arange(7, dtype=np.int32)
    )
    kernel = DiagonalSampler(model, width=3).kernel(1.0)
    assert check(kernel, positions, exact.ravel(), n_steps=12, start=0) > LEVEL


def some_guides():
    """Modes of one to three clusters, with arbitrary chances and the defensive one."""
    rng = np.random.default_rng(0)
    modes = [Mode(labels, 0.0, *[None] * 4) for labels in partitions(5)[[0, 3, 8, 9, 14, 20, 36]]]

    def row_weights(mode):
        own = np.eye(mode.labels.max() + 2)[mode.labels]
        return 2 * own + rng.normal(size=own.shape)

    return guides_to(modes, row_weights, 6)


@pytest.mark.parametrize("corrected", [True, pytest.param(False, marks=slow)])
def test_jumps_of_labels_and_columns_are_exact_only_with_their_density(corrected, monkeypatch):
    model = full_model(GramSelection).tempered(0.5)
    positions = all_positions(labels=partitions(5), selected=subsets(3))
    exact = probabilities(model.log_density, positions)
    guides = some_guides()._replace(log_odds=np.random.default_rng(1).normal(size=(8, 3)))
    if not corrected:
        monkeypatch.setattr(_mode_jumps, "_log_proposals", lambda *_: jnp.zeros(8))
    kernel = _mode_jumps.mode_jumps(model, guides, n_steps=3)
    assert (check(kernel, positions, exact, n_steps=2) > LEVEL) == corrected


@slow
def test_jumps_carry_a_hyperparameter_with_them():
    """The modes' centres differ by whole steps of a grid, so the chain stays on that grid."""
    likelihood = dataclasses.replace(diagonal_model(VALUES).likelihood, samples_effect=True)
    model = Model(DirichletProcess(1.0), likelihood, 6, vectorize=True)
    positions = all_positions(labels=partitions(5), log_effect_scale=np.arange(-8, 11) / 2)
    exact = probabilities(model.log_density, positions)
    guides = some_guides()._replace(centres={"log_effect_scale": np.arange(8) % 3 / 2})
    assert check(_mode_jumps.mode_jumps(model, guides, 2), positions, exact) > LEVEL


@slow
def test_the_vectorised_sampler_of_factors_and_residuals_keeps_the_posterior():
    factors = GaussianClusters(VALUES[:, :1], NormalInverseWishart.for_shape(5, 1, 0.5, 2.0))
    joint = Product(diagonal_model(VALUES).likelihood, factors)
    model = Model(DirichletProcess(1.0), joint, 6, vectorize=True)
    positions = all_positions(labels=partitions(5), log_effect_scale=[SCALE])
    exact = probabilities(model.log_density, positions)
    kernel = DiagonalSampler(model, width=3, guides=some_guides()).kernel(1.0)
    counted = kernel._replace(init=lambda at: kernel.init(at | {"n_selected": np.int32(0)}))
    assert check(counted, positions, exact, n_steps=2) > LEVEL


@slow
@pytest.mark.parametrize(("power", "corrected"), [(1.0, True), (0.5, True), (1.0, False)])
def test_the_working_set_is_exact_only_with_its_raised_odds(power, corrected, monkeypatch):
    model = diagonal_model(VALUES).tempered(power)
    positions = all_positions(labels=partitions(5), log_effect_scale=[SCALE])
    exact = probabilities(model.log_density, positions)
    if not corrected:
        restricted = DiagonalSelection.restricted
        monkeypatch.setattr(
            DiagonalSelection,
            "restricted",
            lambda self, kept, odds: restricted(self, kept, odds + np.log(4 / 12)),
        )
    assert (check(on_working_set(model, gibbs, 4), positions, exact) > LEVEL) == corrected


@slow
@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_sampled_hyperparameters_follow_their_conditional(covariance):
    inclusion = SampledInclusion(dist.Beta(1.0, 3.0))
    start = {"labels": np.array([0, 0, 1, 1, 1], np.int32), "rate_logit": 0.0}
    grids = {"rate_logit": np.linspace(-14, 6, 201)}
    if covariance == "diagonal":
        likelihood = DiagonalSelection(Columns.standardise(VALUES), inclusion)
        model = dataclasses.replace(diagonal_model(VALUES), likelihood=likelihood)
        kernel = DiagonalSampler(model).hyperparameter_moves(1.0)
        start |= {"log_effect_scale": 0.0, "n_selected": np.int32(0)}
        grids["log_effect_scale"] = np.linspace(-3, 4, 141)
    else:
        model = full_model(GramSelection, inclusion)
        kernel = FullSampler(model).indicator_moves(1.0)["rate"]
        start["selected"] = np.array([True, True, False])
    points = all_positions(**grids)
    exact = probabilities(lambda point: model.log_density(start | point), points)

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 10_000)
    draws = jax.jit(lambda: jax.lax.scan(step, kernel.init(start), keys)[1])()
    for name, grid in grids.items():
        mass = np.bincount(np.searchsorted(grid, points[name]), exact)
        levels = np.interp(np.asarray(draws[name])[::5], grid, np.cumsum(mass) - mass / 2)
        assert stats.kstest(levels, "uniform").pvalue > LEVEL
