"""A run's progress on disk: one NumPy archive, without pickles, replaced atomically."""

import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxclust._common.atomic import atomic_write
from jaxclust._sampling import migration
from jaxclust._sampling.progress import Arrays, Progress, Stage
from jaxclust._sampling.sampler import Sampler
from jaxclust._version import __version__

FORMAT_VERSION = 2
_UNREADABLE = (
    OSError,
    TypeError,
    ValueError,
    KeyError,
    EOFError,
    AttributeError,
    zipfile.BadZipFile,
)
_FEWEST_SECONDS_BETWEEN_WRITES = 5.0


def release_that_began(path: str | os.PathLike[str] | None) -> str:
    """As "0.2": the release whose model the run in `path` must keep. Today's, for a new run."""
    try:
        with open(path or "", "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
        began_in_format = header.get("began_in_format", header["format_version"])
        return header.get("began_in_release", "0.1" if began_in_format == 1 else "0.2")
    except _UNREADABLE:
        return ".".join(__version__.split(".")[:2])


def began_in_first_release(path: str | os.PathLike[str] | None) -> bool:
    return release_that_began(path) == "0.1"


class Checkpoint:
    """The file of one run. `settings` are the arguments that a resumed run must share."""

    def __init__(
        self, path: str | os.PathLike[str], sampler: Sampler, settings: dict[str, str]
    ) -> None:
        self._path = Path(path)
        self._settings = settings
        self._sampler, self._fingerprint = sampler, migration.fingerprint(sampler)
        self._began_in_release = release_that_began(path)
        self._next_write = 0.0

    def write(self, progress: Progress, only_if_due: bool = False) -> None:
        began = time.monotonic()
        if jax.process_index() > 0 or (only_if_due and began < self._next_write):
            return
        header = {
            "format": "jaxclust-checkpoint",
            "format_version": FORMAT_VERSION,
            "began_in_format": 1 if self._began_in_release == "0.1" else FORMAT_VERSION,
            "began_in_release": self._began_in_release,
            "settings": self._settings,
            "seed": progress.seed,
            "n_slots": progress.n_slots,
            "iteration": progress.iteration,
            "release": __version__,
            "stage": progress.stage._asdict(),
            "sums_began": progress.sums_began,
        }
        arrays: dict[str, Any] = {"header": json.dumps(header), "fingerprint": self._fingerprint}
        chains = migration.named_leaves(progress.chains)
        arrays |= {f"chains/{name}": leaf for name, leaf in chains.items()}
        arrays |= {f"summits/{name}": best for name, best in progress.summits.items()}
        arrays |= {f"draws/{name}": draws for name, draws in progress.joined_records().items()}
        for mark, sums in progress.marks.items():
            arrays |= {f"marks/{mark}/{name}": total for name, total in sums.items()}
        with atomic_write(self._path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **arrays)
        # Writing takes a tenth of the run's time at most, however large the file grows.
        ended = time.monotonic()
        self._next_write = ended + max(_FEWEST_SECONDS_BETWEEN_WRITES, 10 * (ended - began))

    def resume(self, fresh: Progress) -> Progress:
        """The saved progress, or `fresh` if there is none yet."""
        if not self._path.exists():
            self.write(fresh)  # An unwritable path should fail now, not after an hour.
            return fresh
        header, arrays = self._read()
        saved = _under(arrays, "chains/")
        self._refuse_other_run(header, arrays["fingerprint"], saved, fresh)
        marks = {int(name.split("/")[0]) for name in _under(arrays, "marks/")}
        draws, stage = _under(arrays, "draws/"), header.get("stage", fresh.stage._asdict())
        stage |= {name: tuple(stage[name]) for name in ("lineage", "restarted")}
        progress = Progress(
            seed=header["seed"],
            n_slots=header["n_slots"],
            iteration=header["iteration"],
            chains=migration.restored_chains(saved, fresh.chains),
            marks={mark: _under(arrays, f"marks/{mark}/") for mark in marks},
            records=(draws,) if draws else (),
            stage=Stage(**stage),
            summits=_under(arrays, "summits/") or fresh.summits,
            sums_began=header.get("sums_began", {}),
        )
        return migration.with_new_averages(progress, saved, self._sampler)

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with open(self._path, "rb") as file:
                arrays = dict(np.load(file, allow_pickle=False).items())
            header = json.loads(str(arrays["header"]))
            version = header["format_version"]
        except (ValueError, KeyError, EOFError, AttributeError, zipfile.BadZipFile) as error:
            raise self._refusal("is cut short, or is not a jaxclust checkpoint") from error
        if version > FORMAT_VERSION:
            raise self._refusal(f"has format version {version}, which needs a newer jaxclust")
        return header, arrays

    def _refuse_other_run(
        self, header: dict[str, Any], fingerprint: np.ndarray, chains: Arrays, fresh: Progress
    ) -> None:
        settings, labels = header["settings"], fresh.chains.state.replicas.position["labels"]
        # An argument that the file does not name came with a later release.
        changes = [
            f"{name} was {settings[name]} and is now {value}"
            for name, value in self._settings.items()
            if settings.get(name, value) != value
        ]
        if changes:
            raise self._refusal(f"belongs to a run with other settings: {'; '.join(changes)}")
        n_items, same_release = labels.shape[-1], header.get("release") == __version__
        if chains["state.replicas.position.labels"].shape[-1] != n_items or not (
            migration.is_same_problem(fingerprint, self._sampler, n_items, same_release)
        ):
            raise self._refusal("belongs to a run on other data")
        if not migration.has_same_positions(chains, fresh.chains):
            raise self._refusal("was written by a sampler with another state")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It is untouched; "
            "give `checkpoint` another path to start a new run."
        )


def _under(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}
