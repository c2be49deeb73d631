"""Each writer on a disk that fills up, and the other limits and settings of a process."""

import errno
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import jaxclust
from jaxclust._cli import fit as command
from jaxclust._cli.main import main
from jaxclust._common.memory import memory_limit
from jaxclust._report.page import figure_of, write_report
from jaxclust._report.pictures import Picture
from jaxclust._results.tables import labels_table, write_csv
from tests.jaxclust.made_up_fit import bare_fit

resource = pytest.importorskip("resource")


@contextmanager
def limited(kind, n_bytes):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.fixture(scope="module")
def fit():
    return jaxclust.load(Path(__file__).parents[2] / "saved" / "v2" / "TiedMixture.nc")


WRITERS = {
    "save": lambda fit, path: fit.save(path),
    "report": lambda fit, path: write_report(bare_fit(), path),
    "table": lambda fit, path: write_csv(labels_table(fit), path),
}


@pytest.mark.parametrize("share", [0.05, 0.6, 0.99])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_raises_and_changes_nothing(fit, tmp_path, writer, share):
    path = tmp_path / "earlier"
    WRITERS[writer](fit, path)
    earlier = path.read_bytes()
    for target in (path, tmp_path / "new" / "folder" / "file"):
        room = limited(resource.RLIMIT_FSIZE, int(share * len(earlier)))
        with pytest.raises(OSError) as raised, room:
            WRITERS[writer](fit, target)
        assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(target))
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == earlier


def test_a_checkpoint_that_does_not_fit_is_not_left(tmp_path, monkeypatch):
    # Only while it is written, or the limit would also cut the programs that JAX caches.
    monkeypatch.setattr(np, "savez", limited(resource.RLIMIT_FSIZE, 1000)(np.savez))
    estimator = jaxclust.TiedMixture(checkpoint=tmp_path / "run", random_state=0)
    with pytest.raises(OSError, match="run"):
        estimator.fit(np.random.default_rng(0).normal(size=(20, 2)))
    assert not list(tmp_path.iterdir())


def test_the_command_never_mixes_the_files_of_two_runs(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "enable_compilation_cache", lambda: None)
    monkeypatch.setattr(jaxclust.TiedMixture, "fit", lambda self, X: fit)
    (tmp_path / "labels.csv").write_text("earlier")
    with limited(resource.RLIMIT_FSIZE, 10_000):
        status = main(["fit", "--example", "golub", "--model", "tied", "--out", str(tmp_path)])
    assert status == 1 and f"{tmp_path / 'fit.nc'}: File too large" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_limit_on_data_counts_less_what_is_in_use():
    in_use = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    with limited(resource.RLIMIT_DATA, in_use + 10**9):
        assert memory_limit() == pytest.approx(10**9, rel=0.1)


def test_threads_that_draw_leave_matplotlib_as_it_was():
    def draw(start):
        time.sleep(start)  # So that the second begins and ends after the first.
        figure_of(Picture("slow", (), "", (1, 1), lambda figure: time.sleep(0.1 + 2 * start)))

    with matplotlib.rc_context({"font.size": 17}), ThreadPoolExecutor() as pool:
        list(pool.map(draw, [0, 0.05]))
        assert matplotlib.rcParams["font.size"] == 17
