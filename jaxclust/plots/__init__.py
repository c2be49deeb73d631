"""Pictures of a fit. Each draws on ``ax``, or on a new figure, and returns the axes."""

from jaxclust.plots._columns import inclusion, profiles
from jaxclust.plots._heat import heat_map, markers
from jaxclust.plots._ladder import alternatives
from jaxclust.plots._rows import cluster_count, factors, similarity
from jaxclust.plots._runs import bic, tempering
from jaxclust.plots._survival import survival
from jaxclust.plots._tree import dendrogram

__all__ = [
    "alternatives",
    "bic",
    "cluster_count",
    "dendrogram",
    "factors",
    "heat_map",
    "inclusion",
    "markers",
    "profiles",
    "similarity",
    "survival",
    "tempering",
]
