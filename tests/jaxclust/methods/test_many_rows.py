"""`StudentMixture` and `FactorMixture` where they keep the parameters."""

import os
import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.speed.large_tables import uneven_clusters

pytestmark = pytest.mark.slow
short = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHARES = np.array([0.5, 0.3, 0.196, 0.004])


def assert_coherent(fit, values):
    assert np.mean(fit.predict(values) != fit.labels_) < 0.005
    np.testing.assert_array_equal(fit.membership_.argmax(axis=1), fit.labels_)
    np.testing.assert_allclose(fit.membership_.sum(axis=1), 1)
    assert np.all(np.diff(np.bincount(fit.labels_)) <= 0)


@short
def test_a_skewed_cluster_is_one_and_a_rare_one_is_found(tmp_path):
    values, truth = uneven_clusters(1, 15_000, 6, SHARES)
    fit = jc.StudentMixture(n_warmup=30, n_draws=30, random_state=0).fit(values[:12_000])
    assert fit.n_clusters_ == 4
    assert adjusted_rand_score(truth[:12_000], fit.labels_) > 0.995
    assert np.mean((fit.labels_ == 3) != (truth[:12_000] == 3)) < 0.0005
    assert_coherent(fit, values[:12_000])
    owners = [np.unique(fit.component_labels_[fit.labels_ == label]) for label in range(4)]
    assert len(owners[1]) > 1 and sum(map(len, owners)) == fit.component_labels_.max() + 1
    assert fit.idata_["partitions"]["labels"].shape[-1] == 12_000
    assert adjusted_rand_score(fit.labels_, fit.point_estimate("map")) > 0.99

    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert np.mean(loaded.predict(values[12_000:]) == truth[12_000:]) > 0.995
    assert loaded.score(values[12_000:]) == pytest.approx(fit.score(values[:3000]), abs=0.15)


@short
def test_the_vectorised_program_finds_a_skewed_and_a_rare_cluster():
    values, truth = uneven_clusters(1, 3000, 4, np.array([0.5, 0.3, 0.195, 0.005]))
    fit = jc.StudentMixture(vectorize=True, n_warmup=10, n_draws=10, random_state=0).fit(values)
    assert fit.n_clusters_ == 4 and adjusted_rand_score(truth, fit.labels_) > 0.995


@short
def test_factor_mixture_selects_and_fuses_on_many_rows():
    values, truth = uneven_clusters(2, 2500, 4, SHARES[:3] / SHARES[:3].sum())
    values = np.column_stack([values, np.random.default_rng(0).normal(size=(len(values), 2))])
    settings = {"projection": None, "selection": "free", "partition_prior": "dirichlet-process"}
    fit = jc.FactorMixture(n_chains=2, n_draws=100, random_state=0, **settings).fit(values)
    assert fit.n_clusters_ == 3 < fit.component_labels_.max() + 1
    assert adjusted_rand_score(truth, fit.labels_) > 0.98
    np.testing.assert_allclose(fit.inclusion_probabilities_[4:], 0, atol=0.05)
    assert_coherent(fit, values)


@short
@pytest.mark.parametrize(("name", "n_rows"), [("StudentMixture", 1000), ("FactorMixture", 200)])
def test_a_count_forced_on_noise_is_used_and_predicted(name, n_rows):
    values = np.random.default_rng(0).normal(size=(n_rows, 5))
    fit = getattr(jc, name)(3, n_warmup=100, n_draws=100, random_state=0).fit(values)
    assert len(np.unique(fit.predict(values))) == fit.n_clusters_ == 3
    assert np.mean(fit.predict(values) != fit.labels_) <= 0.03
    assert np.mean(fit.membership_.argmax(axis=1) != fit.labels_) <= 0.03


def test_rows_divided_among_devices_give_the_draws_of_one_device():
    script = """
import jax, numpy as np
from jax.sharding import Mesh
from jaxclust.models._blocks import block_shape, blocks_of, in_blocks
from jaxclust.models._components import ComponentModel
from jaxclust.models.factor import _FactorFamily
from jaxclust.models.partition_priors import FiniteDirichlet
from jaxclust.samplers._kept_parameters import draw_components, draw_parameters

rng, shape = np.random.default_rng(0), block_shape(5000, 2)
family = _FactorFamily(blocks_of(rng.normal(size=(5000, 2)), shape), None, 0.1, 1, 0, "regressed")
start = {"labels": in_blocks(rng.integers(2, size=5000, dtype=np.int32), shape, -1)}

@jax.jit
def swept(model):
    position = model.counted(start | {"selected": np.ones(2, bool)}, np.zeros((3, 2)))
    position = draw_parameters(np.uint64(1), model, position)
    return model.counted(draw_components(np.uint64(2), model, position)[0], np.zeros((3, 2)))

one, two = (
    swept(ComponentModel(FiniteDirichlet(2), family, 3, mesh=mesh))
    for mesh in (None, Mesh(np.array(jax.devices()), ("rows",)))
)
assert len(two["labels"].addressable_shards[0].data) == shape[0] // 2
assert np.mean(one["labels"] != start["labels"]) > 0.3
np.testing.assert_array_equal(one["labels"], two["labels"])
np.testing.assert_allclose(one["products"], two["products"], rtol=1e-9, atol=1e-6)
"""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
