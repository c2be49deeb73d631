"""`TiedMixture` learns how far apart its clusters lie."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]
RUN = {"n_chains": 2, "n_draws": 500, "random_state": 0}


@pytest.mark.parametrize("n_clusters", [3, None])
def test_faint_groups_are_found(n_clusters):
    rng, group = np.random.default_rng(2), np.arange(100) % 3
    X = rng.normal(size=(100, 2000))
    X[:, :200] += 0.42 * rng.normal(size=(3, 200))[group]
    X += rng.normal(size=(100, 3)) @ (
        0.25 * rng.normal(size=(3, 2000)) * (rng.random((3, 2000)) < 0.1)
    )
    assert adjusted_rand_score(jc.TiedMixture(n_clusters, **RUN).fit(X).labels_, group) > 0.8


def test_one_population_is_one_cluster():
    fit = jc.TiedMixture(**RUN).fit(np.random.default_rng(0).normal(size=(100, 2000)))
    assert fit.n_clusters_ == 1 and fit.n_clusters_posterior_[1] > 0.9


def test_the_leukaemias_are_not_one_cluster():
    assert jc.TiedMixture(**RUN).fit(jc.datasets.golub().data).n_clusters_posterior_[1] < 0.05
