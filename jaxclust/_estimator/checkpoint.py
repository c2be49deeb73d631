"""The file of one run: what it was given, what it decided, and how far it has come."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from jaxclust._estimator import identity, saving
from jaxclust._legacy.checkpoints import OldRun
from jaxclust._read.table import Table
from jaxclust._sampling.devices import agreed
from jaxclust._storage.archive import DAMAGE, Archive
from jaxclust._version import __version__

FORMAT_VERSION = 3
_FEWEST_SECONDS_BETWEEN_WRITES = 5.0
# Writing takes this share of a run's time at most, however large the file grows.
_SHARE_OF_THE_TIME = 0.1

_Decision = TypeVar("_Decision")


class Checkpoint:
    """Refuses the file of other settings or other data. With `path` None it keeps nothing.

    `old` is the run of an earlier release that the file holds, if it does.
    """

    def __init__(
        self, path: Any, estimator: Any, table: Table, fit_arguments: dict[str, Any]
    ) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._estimator, self._next_write = estimator, 0.0
        self.old: OldRun | None = None
        self.is_decided = False
        if self._path is None:
            return
        given = {name: part for name, part in vars(table).items() if isinstance(part, np.ndarray)}
        for name, value in estimator.get_params(deep=False).items():
            given |= identity.objects_in(name, value)
        self._archive = Archive(given, {kind.__module__ for kind in _own_classes(estimator)})
        settings, data = identity.settings_of(estimator), identity.input_of(table, fit_arguments)
        if self._path.exists():
            self._open(self._path, settings, data)
        agreed(0)  # Every process has read the file before the first one writes it.
        self._archive.header = {
            "format": "jaxclust-checkpoint",
            "format_version": FORMAT_VERSION,
            "release": __version__,
            "settings": settings,
            "entries": self._archive.header["entries"],
        }
        self._archive.put("input", data)

    @property
    def fixes_columns(self) -> bool:
        return self.old is not None and self.old.may_go_on(self._estimator)

    def decided(self, decide: Callable[[], _Decision]) -> _Decision:
        """What `decide` returns. It is called once in the life of the file.

        The steps and attributes that the estimator has by then are kept too, for `restore`.
        """
        if self.is_decided:
            return self.read("decision")
        decision = decide()
        if self._path is not None:
            self._archive.put("estimator", saving.learnt_state(self._estimator))
            self._archive.put("decision", decision)
            if self.old is None:  # An unwritable path should fail now, not after an hour.
                self.write({})
        return decision

    def note_imputed(self, kept: Table, prepared: Table) -> None:
        if self._path is not None and prepared.values is not kept.values:
            self._archive.put("imputed", prepared.values[np.isnan(kept.values)])

    def restore(self, table: Table) -> tuple[Table, Table]:
        """Give the estimator what it had learnt. Returns the kept columns, with gaps and filled."""
        saving.restore(self._estimator, self.read("estimator"))
        kept = self._estimator._steps[0].transform(table)
        if (imputed := self.read("imputed")) is None:
            return kept, kept
        values = kept.values.copy()
        values[np.isnan(values)] = imputed
        return kept, replace(kept, values=values)

    def read(self, name: str) -> Any:
        """What was last written under `name`, or None."""
        try:
            return None if self._path is None else self._archive.get(name)
        except (*DAMAGE, ImportError) as error:
            raise self.refusal(f"holds something that cannot be read here ({error})") from error

    def write(self, entries: Any, only_if_due: bool = False) -> None:
        """Add or replace `entries`: a dict, or a function that gives one if it is needed."""
        began = time.monotonic()
        if self._path is None or jax.process_index() or (only_if_due and began < self._next_write):
            return
        for name, value in (entries() if callable(entries) else entries).items():
            self._archive.put(name, value)
        self._archive.save(self._path)
        ended = time.monotonic()
        pause = max(_FEWEST_SECONDS_BETWEEN_WRITES, (ended - began) / _SHARE_OF_THE_TIME)
        self._next_write = ended + pause

    def set_aside(self) -> Int[np.ndarray, "chains rows"] | None:
        """Keep an earlier release's file beside the new one, say so, and offer its draws.

        Returns where its chains stood, or None if there is no such file.
        """
        old, self.old = self.old, None
        if old is None or self._path is None:
            return None
        return old.set_aside(self._path, self._estimator)

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It is untouched; "
            "give `checkpoint` another path to start a new run."
        )

    def _open(self, path: Path, settings: dict[str, str], data: dict[str, Any]) -> None:
        try:
            self._archive.load(path)
            version, saved = (self._archive.header[key] for key in ("format_version", "settings"))
            if version < FORMAT_VERSION:
                self.old = OldRun(self._archive)
                saved = self.old.settings_for(settings)
        except DAMAGE as error:
            raise self.refusal("is cut short, or is not a jaxclust checkpoint") from error
        if version > FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, which needs a newer jaxclust")
        # An argument that the file does not name came with a later release.
        changes = [
            f"{name} was {saved[name]} and is now {value}"
            for name, value in settings.items()
            if saved.get(name, value) != value
        ]
        if changes:
            raise self.refusal(f"belongs to a run with other settings: {'; '.join(changes)}")
        self.is_decided = self.old is None
        if self.is_decided and not identity.is_same_input(self.read("input"), data):
            raise self.refusal("belongs to a run on other data")


def _own_classes(estimator: Any) -> list[type]:
    """A subclass may bring samplers of its own, from its module."""
    return [kind for kind in type(estimator).__mro__ if hasattr(kind, "_keeps_checkpoint")]
