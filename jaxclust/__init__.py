"""Bayesian clustering with variable selection, on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxclust import datasets, designs, models, plots, samplers
    from jaxclust._estimators.auto import AutoClustering, cluster
    from jaxclust._estimators.contaminated import ContaminatedMixture
    from jaxclust._estimators.factor import FactorMixture
    from jaxclust._estimators.selection import SelectionMixture
    from jaxclust._estimators.sparse_shift import SparseShiftMixture
    from jaxclust._estimators.spike_slab import SpikeSlabClustering
    from jaxclust._estimators.spike_slab_classifier import SpikeSlabClassifier
    from jaxclust._estimators.student import StudentMixture
    from jaxclust._inputs.dudoit import DudoitFilter
    from jaxclust._inputs.reader import read_table
    from jaxclust._storage.files import load

__version__ = "0.1.0"

__all__ = [
    "AutoClustering",
    "ContaminatedMixture",
    "DudoitFilter",
    "FactorMixture",
    "SelectionMixture",
    "SparseShiftMixture",
    "SpikeSlabClassifier",
    "SpikeSlabClustering",
    "StudentMixture",
    "cluster",
    "datasets",
    "designs",
    "load",
    "models",
    "plots",
    "read_table",
    "samplers",
]

# JAX, scikit-learn and pandas take seconds to import, so each name loads on first use.
_HOMES = {
    "AutoClustering": "_estimators.auto",
    "ContaminatedMixture": "_estimators.contaminated",
    "DudoitFilter": "_inputs.dudoit",
    "FactorMixture": "_estimators.factor",
    "SelectionMixture": "_estimators.selection",
    "SparseShiftMixture": "_estimators.sparse_shift",
    "SpikeSlabClassifier": "_estimators.spike_slab_classifier",
    "SpikeSlabClustering": "_estimators.spike_slab",
    "StudentMixture": "_estimators.student",
    "cluster": "_estimators.auto",
    "load": "_storage.files",
    "read_table": "_inputs.reader",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxclust.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxclust.{name}")
    raise AttributeError(f"module 'jaxclust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
