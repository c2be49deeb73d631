"""The least estimator that uses the whole driver; it compiles in a few seconds."""

import numpy as np

from jaxclust._estimator.sampled import Plan, Problem, SampledEstimator
from jaxclust._sampling.sampler import ModelSampler, Observation
from jaxclust.models.contracts import Model, pytree
from jaxclust.models.gaussian import GaussianClusters, NormalInverseWishart
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.samplers.compose import compose
from jaxclust.samplers.gibbs import gibbs

VALUES = np.random.default_rng(3).normal(size=(6, 2))


@pytree
class ToySampler(ModelSampler):
    def kernel(self, inverse_temperature):
        return compose(gibbs=gibbs(self.model.tempered(inverse_temperature)))

    def observe(self, position):
        return Observation({}, {"inclusion": position["labels"] == position["labels"][0]})


def toy_model(values, n_slots):
    likelihood = GaussianClusters(values, NormalInverseWishart.for_shape(*values.shape, 1.0, 2.0))
    return Model(DirichletProcess(1.0), likelihood, n_slots)


class Toy(SampledEstimator):
    n_clusters = max_clusters = None

    def __init__(
        self,
        n_slots=6,
        plan=Plan(40, 50, 3200),  # noqa: B008
        n_chains=3,
        n_warmup=None,
        n_draws=120,
        n_temperatures=3,
        temperatures=None,
        checkpoint=None,
        progress=None,
        random_state=0,
        device=None,
        vectorize=None,
    ):
        vars(self).update({name: value for name, value in locals().items() if name != "self"})

    def _pose(self, table, seed):
        starts = [{"labels": np.arange(6) % (1 + chain % 2)} for chain in range(self.n_chains)]
        return Problem(ToySampler(toy_model(table.values, self.n_slots)), starts, self.plan)

    def _fit(self, table):
        draws = self._sample(self._problem_for(table)).draws
        self.draws_, self.averages_ = draws.labels, draws.averages["inclusion"]
