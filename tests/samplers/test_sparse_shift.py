"""The sparse-shift kernels, against the forward simulator and an enumerated posterior."""

import dataclasses
import itertools
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from jaxclust._methods.sparse_shift.sampler import SparseShiftSampler
from jaxclust.models.atoms import OFF, Evidence, InverseGamma, Normal, Process
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.models.sparse_shift import SparseShiftModel
from jaxclust.models.sparse_shift_simulator import draw_position, draw_values
from jaxclust.samplers.compose import compose
from jaxclust.samplers.sparse_shift import _reseating, algorithm7, proposal
from jaxclust.samplers.sparse_shift import sweep as sweeps
from jaxclust.samplers.sparse_shift.censoring import with_censoring
from jaxclust.samplers.sparse_shift.split_merge import cluster_moves
from jaxclust.samplers.sparse_shift.sweep import sweep
from tests.geweke import drifting, geweke_scores

N_ITEMS, N_COLUMNS = 5, 3


def tiny_model(variance_shifts=False):
    """Marks are common and one cell is missing, so that every term of every ratio matters."""
    weights = np.ones((N_ITEMS, N_COLUMNS))
    weights[1, 2] = 0
    return SparseShiftModel(
        values=np.zeros_like(weights),
        weights=weights,
        prior=DirichletProcess(None, 2.0, 1.5),
        baseline_variance=1.5,
        inclusion_prior=0.5,
        n_slots=N_ITEMS + 1,
        variance_shifts=variance_shifts,
        n_column_atoms=2,
        n_shift_atoms=2,
    )


def statistics(model, position, values):
    labels, sizes = position["labels"], model.sizes(position)
    model = dataclasses.replace(model, values=values)
    spreads = position["variance"] * model.factors(position, labels)
    found = {name: jnp.log(value) for name, value in position.items() if value.ndim == 0}
    found |= {
        "n_clusters": jnp.sum(sizes > 0),
        "n_singletons": jnp.sum(sizes == 1),
        "largest": sizes.max(),
        "together": labels[0] == labels[1],
        "misfit": jnp.sum(model.weights * jnp.log1p(model.residuals(position) ** 2 / spreads)),
        "baseline": jnp.sum(position["baseline"] ** 2),
        "variance": jnp.log(position["variance"]).sum(),
        "shift": jnp.log1p(position["shift"][labels] ** 2).sum(),
    }
    for name in ("baseline", "variance", *model.layers):
        tables = position[f"{name}_table"]
        found[f"{name} alone"] = jnp.sum(tables == 2)
        found[f"{name} tied"] = jnp.sum((tables[..., 0] == tables[..., 1]) & (tables[..., 0] >= 0))
    for layer, n_marked in model.n_marked(position).items():
        found[f"{layer} marks"] = n_marked.sum()
        found[f"{layer} columns"] = jnp.sum(n_marked > 0)
        found[f"{layer} marks of an item"] = jnp.sum(position[f"{layer}_table"][labels[0]] != OFF)
    if model.variance_shifts:
        found["factor"] = jnp.log(position["factor"][labels]).sum()
    return found


def scores(model, kernel, names=None, **options):
    def step(key, position, values):
        algorithm = kernel(dataclasses.replace(model, values=values))
        return algorithm.step(key, algorithm.init(position, None))[0].position

    def chosen(position, values):
        found = statistics(model, position, values)
        return {name: found[name] for name in names or found}

    return geweke_scores(partial(draw_position, model=model), draw_values, step, chosen, **options)


def guided_sweep(model):
    return sweep(model, jnp.array([[0, 0, 1, 1, 2], [0, 1, 0, 1, 0]]))


def test_a_sweep_keeps_the_joint_distribution():
    assert not drifting(scores(tiny_model(), guided_sweep, n_chains=4000))


@pytest.mark.parametrize("n_columns", [50, 2000])
def test_only_the_sweep_of_a_wide_table_reseats(n_columns):
    cells = np.ones((N_ITEMS, n_columns))
    model = dataclasses.replace(tiny_model(), values=cells, weights=cells)
    assert ("reseating" in sweep(model).init({}, None).parts) == (n_columns == 2000)


@pytest.fixture
def reseats(monkeypatch):
    """Three columns get the sweep of a wide table."""
    monkeypatch.setattr(sweeps, "_COLUMNS_A_ROUND", 1)
    monkeypatch.setattr(sweeps, "_FEWEST_ROUNDS", 1)
    assert "reseating" in sweep(tiny_model()).init({}, None).parts


@pytest.mark.slow
def test_a_wide_sweep_with_variance_shifts_keeps_the_joint_distribution(reseats):
    assert not drifting(scores(tiny_model(True), guided_sweep, n_chains=4000))


@pytest.mark.slow
def test_geweke_notices_a_reseating_that_misweighs_the_concentration(monkeypatch):
    monkeypatch.setattr(_reseating, "log_seating", lambda process, _: -0.3 * process.concentration)
    names = [f"{name}_concentration" for name in ("baseline", "variance", "shift")]
    kernel = partial(_reseating.reseating, n_rounds=3)
    assert drifting(scores(tiny_model(), kernel, names, n_chains=4000))


@pytest.mark.slow
def test_a_vectorised_sweep_keeps_the_joint_distribution(monkeypatch, reseats):
    monkeypatch.setattr(proposal, "_N_STAGES", 2)  # So that columns share a stage.
    model = dataclasses.replace(tiny_model(), vectorize=True)
    assert not drifting(scores(model, guided_sweep, n_chains=4000))


@pytest.mark.parametrize("base", [Normal(2.0), InverseGamma(1.0, 1.0)], ids=["shift", "factor"])
def test_the_staged_proposal_weighs_its_draws_as_the_sequential_one(base, monkeypatch):
    """Both weights are target over proposal, so both have the target's total mass as their mean."""
    monkeypatch.setattr(proposal, "_N_STAGES", 2)
    evidence = Evidence(
        *np.tile(np.random.default_rng(0).uniform(0.3, 2, (2, 1, 5)), (1, 20_000, 1))
    )
    process, unused = Process(base, jnp.array(1.5), 2), np.full((10_000, 5), OFF, np.int32)
    weights = [
        np.exp(jax.jit(seat)(np.uint64(0), process, evidence, 0 * evidence.total + 1, unused)[2])[
            10_000:
        ]
        for seat in (proposal._walk_columns, proposal._stage_columns)
    ]
    assert stats.ttest_ind(*weights, equal_var=False).pvalue > 1e-4
    assert stats.sem(weights[1]) < 0.03 * weights[1].mean()  # Or a bias could go unseen.


@pytest.mark.slow
def test_a_sweep_keeps_the_joint_distribution_of_a_censored_table(reseats):
    model, floor = tiny_model(), 0.3

    def step(key, position, values):
        cut_off = np.asarray(model.weights > 0) & (values <= floor)
        shown = jnp.where(cut_off, floor, values)
        kernel = sweep(dataclasses.replace(model, values=shown, censored=cut_off))
        moved = kernel.step(key, kernel.init(position | {"completed": shown}, None))[0].position
        return {name: moved[name] for name in position}

    def chosen(position, values):
        # The kernel never sees the hidden values, so it cannot be judged against them.
        return statistics(model, position, jnp.maximum(values, floor))

    prior = partial(draw_position, model=model)
    assert not drifting(geweke_scores(prior, draw_values, step, chosen, n_chains=4000))


@pytest.mark.parametrize("limit", [-60.0, -8.0, 0.0, 12.0])
@pytest.mark.parametrize("inverse_temperature", [1.0, 0.25])
def test_censored_cells_follow_a_truncated_normal(limit, inverse_temperature):
    values = np.full((500, 4), limit)
    censored = np.arange(4) > np.zeros((500, 1))
    model = dataclasses.replace(
        tiny_model(), values=values, weights=np.ones_like(values), censored=censored
    )
    kernel = with_censoring(model.tempered(inverse_temperature), lambda _: compose())
    start = kernel.init(standard_start(model, np.zeros(500, int)), None)
    completed = np.asarray(kernel.step(jax.random.key(0), start)[0].position["completed"])
    scale = inverse_temperature**-0.5
    law = stats.truncnorm(-np.inf, limit / scale, scale=scale)
    assert stats.kstest(completed[censored], law.cdf).pvalue > 0.001
    assert (completed[~censored] == limit).all()


@pytest.mark.slow
def test_geweke_notices_a_missing_correction_for_the_sequential_proposal(monkeypatch):
    def uncorrected(*arguments, propose=algorithm7.propose_clusters):
        proposed = propose(*arguments)
        return proposed._replace(log_ratios=0 * proposed.log_ratios)

    monkeypatch.setattr(algorithm7, "propose_clusters", uncorrected)
    assert drifting(scores(tiny_model(), algorithm7.singleton_moves, ["n_clusters", "shift"]))


def run(kernel, position, n_steps, record):
    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, record(state.position)

    keys = jax.random.split(jax.random.key(0), n_steps)
    return jax.lax.scan(step, kernel.init(position, None), keys)[1]


def standard_start(model, labels):
    """Baselines of 0 and no shifts, with every variance and concentration at 1."""
    position = SparseShiftSampler(model).start(labels)
    position["shift_table"][:] = OFF
    position["shift"][:] = position["baseline"][:] = 0
    position["variance"][:] = 1
    return position | {"concentration": np.float64(1)}


def enumerated_posterior(values):
    """By count of clusters and of marks, for two columns and two atoms."""
    pseudo_counts = np.full(3, 1 / 3)  # Concentration 1.
    posterior = np.zeros((4, 7))

    @cache
    def marks(marked, n_clusters):
        def chance(rho):
            return (0.9 * rho) ** marked * (1 - 0.9 * rho) ** (n_clusters - marked)

        return stats.beta(0.2, 0.2).expect(chance)

    for labels in np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1], [0, 1, 2]]):
        sizes = np.bincount(labels)
        for tables in itertools.product([OFF, 0, 1, 2], repeat=2 * len(sizes)):
            tables = np.reshape(tables, (-1, 2))
            weight = special.gamma(sizes).prod()
            for k in (tables != OFF).sum(0):
                weight *= marks(k, len(sizes))
            for cluster, (first, second) in enumerate(tables):
                counts = np.array([(first == t) + 1 * (second == t) for t in range(3)])
                weight *= special.poch(pseudo_counts, counts).prod() / special.poch(1, counts.sum())
                shared = OFF < first == second < 2
                shifts = np.array([[first != OFF, shared], [shared, second != OFF]], float)
                cells = values[labels == cluster].ravel()
                covariance = np.tile(shifts, (sizes[cluster],) * 2) + np.eye(cells.size)
                weight *= np.exp(-cells @ np.linalg.solve(covariance, cells) / 2)
                weight /= np.sqrt(np.linalg.det(covariance))
            posterior[len(sizes), np.sum(tables != OFF)] += weight
    return posterior / posterior.sum()


@pytest.mark.slow
def test_the_sequential_and_the_prior_proposal_reach_the_enumerated_posterior():
    values = np.array([[1.9, 2.2], [0.2, 1.0], [-1.6, 0.1]])
    model = dataclasses.replace(tiny_model(), values=values, weights=np.ones((3, 2)), n_slots=4)

    @jax.jit
    def counts(sequential, position):
        kernel = compose(
            singletons=algorithm7.singleton_moves(model, sequential=sequential),
            reassign=algorithm7.reassign(model),
        )

        def record(position):
            return jnp.sum(model.sizes(position) > 0), jnp.sum(position["shift_table"] != OFF)

        return run(kernel, position, 60_000, record)

    exact = enumerated_posterior(values)
    assert exact.max() < 0.3
    for sequential in (True, False):
        found = np.zeros_like(exact)
        np.add.at(found, jax.device_get(counts(sequential, standard_start(model, np.arange(3)))), 1)
        np.testing.assert_allclose(found / found.sum(), exact, atol=0.012)


@pytest.mark.slow
def test_whole_clusters_split_and_merge_among_2000_columns():
    rng, truth = np.random.default_rng(0), np.arange(12) % 3
    values = rng.standard_normal((12, 2000))
    values[:, :150] += 4.0 * (truth[:, None] == np.arange(150) % 3)
    model = dataclasses.replace(
        tiny_model(),
        values=values,
        weights=np.ones_like(values),
        inclusion_prior=0.001,
        n_slots=12,
    )
    draw = jax.jit(lambda start: run(cluster_moves(model), start, 800, lambda p: p["labels"]))
    together, halves = (standard_start(model, np.arange(12) % count) for count in (1, 6))
    # Each half of a true cluster starts with shifts of its own, which a merge has to replace.
    marked = truth[:6, None] == np.arange(150) % 3
    halves["shift"][:6, :150][marked] = (values[:6, :150] + values[6:, :150])[marked] / 2
    halves["shift_table"][:6, :150][marked] = model.n_shift_atoms
    for start in (together, halves):
        assert adjusted_rand_score(truth, draw(start)[-1]) == 1
