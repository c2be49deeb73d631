import gc
import os
from pathlib import Path

import jax
import pytest

SHARED = Path(os.environ.get("JAXCLUST_SHARED", Path(__file__).parents[2] / "shared"))
MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True, scope="module")
def few_programs():
    """Each compiled program keeps hundreds of memory maps, and Linux aborts a process at 65,530."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Double precision, for tests that call `models` or `samplers` directly."""
    with jax.enable_x64(True):
        yield


def _shared_folder(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"needs the {name} folder: set JAXCLUST_SHARED to the folder that holds it")
    return SHARED / name


@pytest.fixture(scope="session")
def data_folder():
    return _shared_folder("data")


@pytest.fixture(scope="session")
def corpus_folder():
    return _shared_folder("corpus")


@pytest.fixture(scope="session")
def reference_folder():
    return _shared_folder("reference")
