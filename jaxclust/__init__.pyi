# The export list. Type checkers read it, and so do the lazy imports, `load` and the command line.
from . import datasets as datasets
from . import designs as designs
from . import models as models
from . import plots as plots
from . import samplers as samplers
from ._auto.estimator import AutoClustering as AutoClustering
from ._auto.estimator import cluster as cluster
from ._auto.groupings import groupings as groupings
from ._estimator.mixture import Mixture as Mixture
from ._estimator.saving import load as load
from ._methods.contaminated.estimator import ContaminatedMixture as ContaminatedMixture
from ._methods.factor.estimator import FactorMixture as FactorMixture
from ._methods.latent_class.estimator import LatentClassMixture as LatentClassMixture
from ._methods.selection.estimator import SelectionMixture as SelectionMixture
from ._methods.sparse_shift.estimator import SparseShiftMixture as SparseShiftMixture
from ._methods.spike_slab.classifier import SpikeSlabClassifier as SpikeSlabClassifier
from ._methods.spike_slab.estimator import SpikeSlabClustering as SpikeSlabClustering
from ._methods.student.estimator import StudentMixture as StudentMixture
from ._methods.tied.estimator import TiedMixture as TiedMixture
from ._prepare.dudoit import DudoitFilter as DudoitFilter
from ._read.reader import read_annotations as read_annotations
from ._read.reader import read_table as read_table
from .models.family import Family as Family

__version__: str
