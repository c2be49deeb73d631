"""EM with its rows sharded over devices and processes gives what one device gives."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def results():
    import jaxclust as jc
    from tests.mixtures import table_with_gaps

    values = table_with_gaps(np.random.default_rng(0), 1100, 3)
    fit = jc.ContaminatedMixture(2, covariance="UUE", n_init=0, random_state=0).fit(values)
    return np.concatenate([[fit.log_likelihood_], fit.covariances_.ravel(), fit.labels_])


def work(path, address=None, process=None):
    import jax

    from jaxclust._methods.contaminated import layout

    if address:
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    to_devices, shares = layout.to_devices, []

    def watched(*arguments):
        rows = to_devices(*arguments)
        shares.extend(len(stack.values.sharding.device_set) for stack in rows.stacks)
        return rows

    layout.to_devices = watched
    np.save(path, results())
    assert shares == [4, 4]


@pytest.fixture(scope="module")
def on_one_device():
    return results()


@pytest.mark.parametrize("n_processes", [1, 2])
def test_four_devices_give_the_same_fit(n_processes, on_one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: v for name, v in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(4 // n_processes)}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # Nearly all the time is compilation.
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A warm one hangs several processes.
    paths = [tmp_path / f"{process}.npy" for process in range(n_processes)]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.jaxclust.methods.test_em_devices", path]
            + ([address, str(process)] if n_processes > 1 else []),
            cwd=Path(__file__).parents[3],
            env=environment,
        )
        for process, path in enumerate(paths)
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0] * n_processes
    finally:
        for worker in workers:
            worker.kill()
    for path in paths:
        np.testing.assert_allclose(np.load(path), on_one_device, atol=1e-6)


if __name__ == "__main__":
    work(*sys.argv[1:])
