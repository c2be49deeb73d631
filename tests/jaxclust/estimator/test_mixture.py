"""`Mixture` from a family to its results and files, and what it says of a wrong family."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpyro import distributions as dist
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from jaxclust.models.contracts import pytree, slot_sizes
from tests.families import coins, counts, trends
from tests.jaxclust.estimator.every import left_out_densities
from tests.saved.write import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

GROUPS = np.arange(60) % 3
CHANCES = np.full((3, 30), 0.5)
CHANCES[:, :12] = np.where(np.arange(12) % 3 == np.arange(3)[:, None], 0.95, 0.05)
FLIPS = (np.random.default_rng(0).random((60, 30)) < CHANCES[GROUPS]).astype(float)
FLIPS[:, -1] = 0  # A constant column stays, like every other value of the table.


def model(family=coins, **arguments):
    short = {"n_chains": 2, "n_draws": 100, "random_state": 0}
    return jc.Mixture(family, select_variables=True, **short | arguments)


@functools.cache
def fitted():
    return model().fit(FLIPS)


def test_the_groups_and_their_columns_are_found_and_reported(tmp_path):
    fit = fitted()
    assert adjusted_rand_score(fit.labels_, GROUPS) == 1
    np.testing.assert_array_equal(np.flatnonzero(fit.inclusion_probabilities_ > 0.5), range(12))
    np.testing.assert_array_equal(fit.predict(FLIPS), fit.labels_)
    assert set(fit.markers()["variable"]) >= set(range(12))
    assert "strength" in str(fit.summary()) and fit.report(tmp_path / "page.html").exists()


def test_a_file_opens_without_its_family_and_predicts_with_it(tmp_path):
    fit, path = fitted(), tmp_path / "fit.nc"
    fit.save(path)
    bare = jc.load(path)
    np.testing.assert_allclose(left_out_densities(bare.idata_), left_out_densities(fit.idata_))
    assert "3 clusters" in str(bare.summary())
    with pytest.raises(ValueError, match=r"load\(path, family="):
        bare.predict(FLIPS)
    with pytest.raises(ValueError, match="not the fit's family"):
        jc.load(path, family=counts)
    assert jc.load(path, family=coins).score(FLIPS) == fit.score(FLIPS)


def test_a_file_that_was_saved_earlier_scores_as_it_did():
    fit = jc.load(FOLDER / "Mixture-v2.nc", family=coins)
    assert fit.score(FLIPS) == pytest.approx(-14.64404071)
    np.testing.assert_array_equal(fit.predict(FLIPS), fit.labels_)


@pytest.mark.slow
def test_a_pickle_holds_lambdas_and_new_rows_may_have_gaps():
    copy, gappy = pickle.loads(pickle.dumps(fitted())), FLIPS.copy()
    gappy[:, :3] = gappy[0] = np.nan
    np.testing.assert_array_equal(copy.predict(gappy)[1:], fitted().labels_[1:])
    assert copy.score_samples(gappy)[0] == pytest.approx(0)


def test_a_checkpoint_goes_on_with_the_same_draws(tmp_path):
    path = tmp_path / "run.npz"
    model(n_draws=40, checkpoint=path).fit(FLIPS)
    resumed = clone(model(checkpoint=path)).fit(FLIPS)
    for group, name in (("partitions", "labels"), ("posterior", "strength")):
        np.testing.assert_array_equal(resumed.idata_[group][name], fitted().idata_[group][name])


@pytest.mark.slow
def test_noise_is_one_cluster_and_a_given_count_is_kept():
    assert model().fit(np.random.default_rng(1).random((60, 30)) < 0.5).n_clusters_ == 1
    assert model(n_clusters=2).fit(FLIPS).n_clusters_posterior_[2] == 1


def family(log_marginal, statistics=lambda row: row, **priors):
    return jc.Family(statistics, log_marginal, priors)


GAPPY = np.where(np.eye(60, 30), np.nan, FLIPS)
SUMMED = family(lambda size, total: -total.sum())
WRONG = {
    "0 for an empty cluster": (family(lambda size, total: 1 - total), FLIPS),
    "not nan": (family(lambda size, total: total / size), FLIPS),
    r"not finite.*rows 7": (coins, np.where(np.arange(60)[:, None] == 7, 5, FLIPS)),
    r"30 columns, not an array of shape \(2,\)": (family(lambda size, total: total[:2]), FLIPS),
    "statistics failed on a row of 30": (family(len, lambda row: row @ jnp.ones(4)), FLIPS),
    "JAX cannot trace it": (family(lambda size, total: np.log1p(total)), FLIPS),
    "missing 1 required": (family(lambda size, total, scale: total), FLIPS),
    "not free": (family(lambda size, total, labels: -total, labels=dist.Normal()), FLIPS),
    "needs one term for each column": (SUMMED, FLIPS),
    "30 missing cells": (trends, GAPPY),
    "must be a jaxclust.Family": ("bernoulli", FLIPS),
}


@pytest.mark.parametrize("words", WRONG)
def test_a_wrong_family_is_refused_before_the_search(words, monkeypatch):
    monkeypatch.setattr(jc.Mixture, "_posed", lambda *_, **__: pytest.fail("searched"))
    with pytest.raises(ValueError, match=words):
        model(WRONG[words][0]).fit(WRONG[words][1])


def test_gaps_are_refused_where_the_marginal_is_one_number():
    with pytest.raises(ValueError, match="takes_missing=True"):
        jc.Mixture(SUMMED).fit(GAPPY)


def cluster_terms(sizes, sums, rate):
    return jnp.log(rate) + gammaln(1 + sums) - (1 + sums) * jnp.log(rate + sizes)


@pytree
class PoissonClusters:
    counts: jax.Array

    def statistics(self, position, n_slots):
        sums = jax.ops.segment_sum(self.counts, position["labels"], n_slots)
        return slot_sizes(position["labels"], n_slots), sums, position["rate"]

    def score(self, statistics, item, source, slots):
        sizes, sums, rate = statistics
        count = self.counts[item]
        sizes, sums = sizes.at[source].add(-1)[slots], sums.at[source].add(-count)[slots]
        return cluster_terms(sizes + 1, sums + count, rate) - cluster_terms(sizes, sums, rate)

    def move(self, statistics, item, source, target):
        sizes, sums, rate = statistics
        count = self.counts[item]
        sizes = sizes.at[source].add(-1).at[target].add(1)
        return sizes, sums.at[source].add(-count).at[target].add(count), rate

    def log_marginal(self, statistics):
        return cluster_terms(*statistics).sum() - gammaln(1 + self.counts).sum()

    def log_prior(self, position):
        return dist.Gamma(2, 4).log_prob(position["rate"])


@pytest.mark.slow
def test_five_methods_give_the_posterior_that_their_family_does(tmp_path):
    X = np.random.default_rng(0).poisson(np.repeat([2, 30], 20))[:, None].astype(float)
    likelihood, run = PoissonClusters(X[:, 0]), {"n_draws": 1000, "random_state": 0}
    own = jc.Mixture(likelihood, checkpoint=tmp_path / "run.npz", **run).fit(X)
    plain = jc.Mixture(counts, **run).fit(X)
    np.testing.assert_allclose(own.similarity_, plain.similarity_, atol=0.08)
    assert own.hyperparameters_ == pytest.approx(plain.hyperparameters_, rel=0.1)
    densities = [left_out_densities(fit.idata_) for fit in (own, plain)]
    np.testing.assert_allclose(*densities, atol=0.15)
    own.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc", family=likelihood)
    np.testing.assert_allclose(loaded.score_samples(X), plain.score_samples(X), atol=0.1)
    np.testing.assert_array_equal(clone(own).fit(X).labels_, own.labels_)
