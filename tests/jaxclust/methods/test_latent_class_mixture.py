"""`LatentClassMixture` on mixed tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.accuracy.latent_class_simulations import DESIGNS, classes, observed
from jaxclust._methods.latent_class.columns import Families
from jaxclust._methods.latent_class.dependence import check_independence
from jaxclust._methods.latent_class.estimator import count_prior
from jaxclust._read.mixed import mixed_table
from tests.enumeration import partitions

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RUN = {"n_warmup": 20, "n_draws": 100, "random_state": 0}
X, TRUTH = DESIGNS["four"](np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return jc.LatentClassMixture(**RUN).fit(X)


def test_classes_with_independent_columns_are_found_without_a_warning(fit):
    assert fit.n_clusters_ == 4 and adjusted_rand_score(TRUTH, fit.labels_) > 0.8
    assert fit.cautions_ == []
    assert fit.column_types_[:4].tolist() == ["continuous", "binary", "count", "categorical"]
    np.testing.assert_array_equal(fit.partitions_[3], fit.labels_)
    assert [len(set(own)) for own in fit.partitions_[:6]] == [1, 2, 3, 4, 5, 6]
    assert fit.partition_evidence_[0] == 0 and (np.diff(fit.partition_evidence_[:4]) > 0).all()


def test_results_speak_in_levels_and_shares(fit):
    shares = pd.crosstab(X["categorical 3"], fit.labels_, normalize="columns")
    np.testing.assert_allclose(fit.shares_.loc["categorical 3"], shares, atol=0.03)
    means = X["count 2"].groupby(fit.labels_).mean()
    np.testing.assert_allclose(fit.means_[:, 2], means, rtol=0.05)
    assert ("binary 1", "yes") in fit.markers().set_index(["variable", "level"]).index


def test_an_unseen_level_is_missing_before_and_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="'maybe' in 'binary 1'"):
        unseen = loaded.predict_proba(X.assign(**{"binary 1": "maybe"}))
    np.testing.assert_array_equal(unseen, fit.predict_proba(X.assign(**{"binary 1": None})))
    assert np.mean(unseen.argmax(axis=1) == fit.labels_) > 0.95
    pd.testing.assert_frame_equal(loaded.shares_, fit.shares_)


@pytest.mark.parametrize(
    ("column", "grid", "step"),
    [
        ("categorical 3", list("abcd"), 1),
        ("count 2", np.arange(400), 1),
        ("skewed 4", np.geomspace(1e-4, 1e4, 600), np.gradient(np.geomspace(1e-4, 1e4, 600))),
    ],
)
def test_a_column_alone_has_a_density_that_sums_to_one(fit, column, grid, step):
    rows = pd.DataFrame(np.nan, range(len(grid)), X.columns).assign(**{column: grid})
    assert np.sum(np.exp(fit.score_samples(rows)) * step) == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_the_vectorised_program_finds_the_same_clusters(fit):
    wide = jc.LatentClassMixture(vectorize=True, **RUN).fit(X)
    np.testing.assert_allclose(wide.membership_, fit.membership_, atol=0.3)


@pytest.mark.slow
def test_ten_columns_are_found_among_two_hundred():
    frame, _ = classes(2, 1.5, 200, 0, np.random.default_rng(0))
    chosen = (
        jc.LatentClassMixture(**RUN | {"n_warmup": 5, "n_draws": 20})
        .fit(frame)
        .inclusion_probabilities_
        > 0.5
    )
    assert chosen[:10].sum() >= 9 and chosen[10:].sum() <= 1


@pytest.mark.slow
def test_the_count_matches_the_enumerated_posterior():
    frame = pd.DataFrame({"mark": list("aabbcc"), "size": [-1.2, -0.8, 0.0, 0.1, 0.9, 1.3]})
    table, states = mixed_table(frame), partitions(6)
    likelihood = Families.of(table.values, np.array([True, False])).likelihood(table.values)
    with jax.enable_x64(True):
        log_priors = [count_prior(6).log_density(np.bincount(at), {}) for at in states]
    marginals = [likelihood.log_marginal(likelihood.statistics({"labels": at}, 6)) for at in states]
    exact = np.bincount(states.max(axis=1) + 1, special.softmax(np.add(log_priors, marginals)))
    found = jc.LatentClassMixture(n_draws=4000, random_state=0).fit(frame).n_classes_posterior_
    assert exact.max() < 0.5
    np.testing.assert_allclose(found[:5], exact[:5], atol=0.025)


def test_classes_made_of_correlated_columns_come_with_a_warning():
    frame, _ = DESIGNS["one, all correlated 0.6"](np.random.default_rng(0))
    with pytest.warns(UserWarning, match=r"depend on each other.*jaxclust\.cluster"):
        fit = jc.LatentClassMixture(**RUN).fit(frame)
    assert fit.n_clusters_ > 1 and fit.cautions_[0] in fit.explanation_


@pytest.mark.slow
def test_classes_made_by_a_copied_column_come_with_a_warning_that_names_it():
    with pytest.warns(UserWarning, match="'stage' and 'grade'"):
        jc.LatentClassMixture(**RUN).fit(
            DESIGNS["one, a copied column"](np.random.default_rng(0))[0]
        )


def test_one_population_with_independent_columns_is_one_cluster():
    fit = jc.LatentClassMixture(**RUN).fit(DESIGNS["one, independent"](np.random.default_rng(0))[0])
    assert fit.n_clusters_ == 1 and fit.cautions_ == []


def test_the_check_is_uniform_given_true_classes_and_finds_the_dependent_columns():
    rng, labels = np.random.default_rng(0), np.arange(120) % 3

    def checked(loading):
        hidden = rng.normal(size=(120, 5)) + labels[:, None]
        hidden[:, ::2] += loading * rng.normal(size=(120, 1))
        table = mixed_table(observed(hidden - hidden.mean(axis=0), rng))
        table.values[rng.random(120) < 0.4, :2] = np.nan  # Gaps that go together.
        is_coded = np.array([*map(bool, table.levels)])
        return check_independence(table.values, is_coded, np.tile(labels, (20, 1)), rng)

    p_values = np.array([checked(0).p_value for _ in range(105)])
    assert stats.chisquare(np.bincount((20 * p_values).round().astype(int) // 3)).pvalue > 0.001
    p_value, by_column = checked(1.5)
    assert p_value == 0 and set(np.argsort(by_column)[-3:]) == {0, 2, 4}
