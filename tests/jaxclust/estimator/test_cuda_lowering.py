"""The program that an accelerator would run, lowered for CUDA without one."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxclust as jc
from jaxclust._auto import programs
from jaxclust._sampling import devices

slow = pytest.mark.slow
HOST_CALLS = r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv)"


class Lowered(Exception):
    pass


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("FactorMixture", {"transformation": "box-cox", "selection": "free"}),
        pytest.param("FactorMixture", {"n_clusters": 3, "method": "uncollapsed"}, marks=slow),
        pytest.param("FactorMixture", {"partition_prior": "dirichlet-process"}, marks=slow),
        pytest.param("SelectionMixture", {}, marks=slow),
        pytest.param("SelectionMixture", {"covariance": "full"}, marks=slow),
        pytest.param("SpikeSlabClustering", {"method": "mcmc"}, marks=slow),
        pytest.param("ContaminatedMixture", {"method": "mcmc"}, marks=slow),
        pytest.param("SparseShiftMixture", {"variance_shifts": True}, marks=slow),
    ],
)
def test_vectorised_chains_lower_for_cuda_without_host_callbacks(monkeypatch, name, settings):
    def lower(self, chains, *counters):
        program = devices.sharded_program(Mesh(jax.devices()[:1], ("chains",)), vectorise=True)
        shares = chains, np.arange(self._n_chains)
        exported = jax.export.export(program, platforms=["cuda"])(
            self._sampler, shares, tuple(map(np.int64, counters))
        )
        raise Lowered(exported.mlir_module())

    monkeypatch.setattr(devices.Shards, "advance", lower)
    values = np.random.default_rng(0).normal(size=(24, 4)) + 5 * (np.arange(24) % 2)[:, None]
    with pytest.raises(Lowered) as caught:
        getattr(jc, name)(vectorize=True, **settings).fit(values)
    module = caught.value.args[0]
    assert "stablehlo.while" in module
    assert not re.search(HOST_CALLS, module)


@slow
def test_the_members_programs_lower_for_cuda_without_host_callbacks(monkeypatch):
    program, modules = programs._program, {}

    def lower(tasks, *settings):
        if settings not in modules:
            modules[settings] = jax.export.export(program, platforms=["cuda"])(tasks, *settings)
        return program(tasks, *settings)

    monkeypatch.setattr(programs, "_program", lower)
    values = np.random.default_rng(0).normal(size=(24, 4)) + 5 * (np.arange(24) % 2)[:, None]
    fit = jc.cluster(values, vectorize=True, temperatures=[1, 1.5, 3], random_state=0)
    assert list(fit.labels_) == [0, 1] * 12 and len(modules) == 2
    assert fit.tempering_["swap_rates"].shape == (2,) and fit.tempering_["swap_rates"].min() > 0
    for exported in modules.values():
        assert not re.search(HOST_CALLS, exported.mlir_module())
