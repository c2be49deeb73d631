"""Runs in other processes: killed outright, over several devices, and across two processes."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.toy_estimator import VALUES, Toy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

TWO_DEVICES = "assert jax.device_count() == 2\n"


def launch(script, setting_up=""):
    imports = (
        f"import jax, numpy as np\n{setting_up}\nfrom tests.toy_estimator import VALUES, Toy\n"
    )
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(
        [sys.executable, "-c", imports + script], cwd=Path(__file__).parents[3], env=environment
    )


def finish(*processes):
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def saved_iteration(path):
    if not path.exists():
        return 0
    with np.load(path) as archive:
        return archive["draws/labels"].shape[1] if "draws/labels" in archive else 0


def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.npz"
    process = launch(f"""
from jaxclust._estimator import checkpoint
checkpoint._FEWEST_SECONDS_BETWEEN_WRITES = 0
Toy(n_draws=10**7, checkpoint={str(path)!r}).fit(VALUES)
""")
    try:
        deadline = time.monotonic() + 600
        while not saved_iteration(path) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    assert saved_iteration(path) > 0
    n_draws = saved_iteration(path) + 200
    resumed = Toy(n_draws=n_draws, checkpoint=path).fit(VALUES)
    np.testing.assert_array_equal(resumed.draws_, Toy(n_draws=n_draws).fit(VALUES).draws_)


def test_a_first_fit_traces_its_chains_once():
    finish(
        launch("""
from unittest import mock
from jaxclust._sampling import chunk
with mock.patch.object(chunk, "_iterate", wraps=chunk._iterate) as iterate:
    Toy().fit(VALUES).fit(VALUES)
assert iterate.call_count == 1, iterate.call_count
""")
    )


def test_several_devices_give_the_draws_of_one(tmp_path):
    script = f"np.save({str(tmp_path / 'draws.npy')!r}, Toy(n_slots=3).fit(VALUES).draws_)"
    finish(launch(TWO_DEVICES + script, "jax.config.update('jax_num_cpu_devices', 2)"))
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), Toy().fit(VALUES).draws_)


def test_two_processes_on_loopback_give_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        launch(
            TWO_DEVICES + f"np.save({str(tmp_path / f'{rank}.npy')!r}, Toy().fit(VALUES).draws_)",
            # Processes that find their programs in JAX's cache wait for each other for ever.
            "jax.config.update('jax_enable_compilation_cache', False)\n"
            f"jax.distributed.initialize({address!r}, 2, {rank}, "
            f"coordinator_bind_address={address!r})",
        )
        for rank in range(2)
    ]
    finish(*processes)
    for rank in range(2):
        np.testing.assert_array_equal(np.load(tmp_path / f"{rank}.npy"), Toy().fit(VALUES).draws_)
