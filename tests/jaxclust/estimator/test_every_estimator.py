"""What holds for every estimator. A new shape costs a compilation, so most tests share one."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxclust
from jaxclust._common import memory
from jaxclust._exports import ESTIMATORS
from tests.jaxclust.estimator.every import (
    CLASSES,
    FRAME,
    NOISE,
    VALUES,
    every_clusterer,
    every_estimator,
    fit,
    make,
    reference,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

IMPUTERS = ["FactorMixture", "StudentMixture", "TiedMixture"]
TAKE_TEXT = ["AutoClustering", "LatentClassMixture"]


def partition(fitted, X):
    return fitted.predict(X) if is_classifier(fitted) else fitted.labels_


def assert_finite(fitted, X):
    assert np.isfinite(fitted.predict_proba(X)).all()
    for result in ("membership_", "log_likelihood_", "bic_"):
        assert getattr(fitted, result, None) is None or np.isfinite(getattr(fitted, result)).all()
    if getattr(fitted, "idata_", None) is not None:
        for trace in fitted.idata_["posterior"].data_vars.values():
            assert np.isfinite(trace).all(), trace.name


@pytest.fixture
def nothing_fits(monkeypatch):
    """Fails a test that gets as far as the model, and so as far as a compilation."""
    for name in ESTIMATORS:
        monkeypatch.setattr(getattr(jaxclust, name), "_fit", lambda *_, **__: pytest.fail("fitted"))


@every_estimator
def test_two_plain_clusters_are_found_and_predicted(name):
    fitted = reference(name)
    np.testing.assert_array_equal(partition(fitted, VALUES), CLASSES)
    np.testing.assert_array_equal(fitted.predict(VALUES), CLASSES)
    probabilities = fitted.predict_proba(VALUES)
    assert type(probabilities) is np.ndarray and probabilities.shape == (40, 2)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=0.01)
    assert fitted.n_features_in_ == 8 and not hasattr(fitted, "feature_names_in_")
    assert name in str(fitted.summary())
    assert not any(isinstance(value, jax.Array) for value in vars(fitted).values())
    undeclared = [name for name in fitted.__getstate__()["attributes"] if name.startswith("_")]
    assert undeclared == [], "name these in the estimator's _saved"


KINDS = {
    "integer": lambda: VALUES.astype(np.int32),
    "float32": lambda: VALUES.astype(np.float32),
    "JAX": lambda: jnp.asarray(VALUES),
    "sparse": lambda: sparse.csr_array(VALUES),
    "pandas": lambda: FRAME,
    "polars": lambda: pytest.importorskip("polars").from_pandas(FRAME),
    "AnnData": lambda: pytest.importorskip("anndata").AnnData(FRAME),
}


@every_estimator
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_fit(name, kind):
    X = KINDS[kind]()
    fitted = fit(name, X)
    np.testing.assert_array_equal(fitted.predict_proba(X), reference(name).predict_proba(VALUES))
    if kind in ("pandas", "polars", "AnnData"):
        assert list(fitted.column_names_) == list(fitted.feature_names_in_) == list(FRAME.columns)
    if kind in ("pandas", "AnnData"):
        assert list(fitted.row_names_) == list(FRAME.index)


@every_estimator
def test_units_do_not_matter(name):
    moved = 1000 * (VALUES / 100) + 1e8
    np.testing.assert_array_equal(partition(fit(name, moved), moved), CLASSES)


@every_estimator
def test_it_clones_pickles_and_sits_in_a_pipeline(name):
    fitted = reference(name)
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copy.predict_proba(VALUES), fitted.predict_proba(VALUES))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(VALUES)
    pipeline = make_pipeline(StandardScaler(), clone(fitted)).fit(FRAME, CLASSES)
    np.testing.assert_array_equal(pipeline.predict(FRAME), CLASSES)


@every_estimator
def test_idle_columns_are_left_out_and_named(name):
    X = FRAME.assign(twin=FRAME["b"])
    X.insert(0, "flat", 3.0)
    X.insert(4, "empty", np.nan)
    with pytest.warns(UserWarning, match="'empty'.*'flat'.*'twin'"):
        fitted = fit(name, X)
    np.testing.assert_array_equal(partition(fitted, X), CLASSES)
    np.testing.assert_array_equal(fitted.predict(X), CLASSES)
    for result in ("inclusion_probabilities_", "log_bayes_factors_", "means_", "shifts_"):
        is_by_factor = (name, result) == ("FactorMixture", "inclusion_probabilities_")
        if getattr(fitted, result, None) is not None and not is_by_factor:
            kept = getattr(fitted, result)[..., X.columns.isin(FRAME.columns)]
            np.testing.assert_allclose(kept, getattr(reference(name), result), atol=1e-9)


@every_estimator
@pytest.mark.parametrize(
    "X", [VALUES[np.arange(40) % 10], np.round(VALUES / 250)], ids=["duplicated", "tied"]
)
def test_repeated_rows_and_ties(name, X):
    fitted = fit(name, X)
    assert_finite(fitted, X)
    # Ties may split a cluster, but must not mix the two.
    counts = pd.crosstab(partition(fitted, X), CLASSES).drop(index=-1, errors="ignore")
    n_mixed = counts.min(axis=1).sum()
    assert n_mixed == 0 and counts.sum().sum() >= 36


@every_estimator
def test_half_the_cells_missing(name, recwarn):
    missing = np.random.default_rng(0).random(VALUES.shape) < 0.5
    X = np.where(missing, np.nan, VALUES)
    fitted = fit(name, X)
    counted = [w for w in recwarn if f"Imputed {missing.sum()} missing cells" in str(w.message)]
    assert name == "AutoClustering" or len(counted) == (name in IMPUTERS)
    labels, can_tell = partition(fitted, X), ~missing[:, :5].all(axis=1)
    # Donors from both clusters can put an imputed row between them, where it stands alone.
    assert np.sum(np.bincount(labels[labels >= 0]) == 1) <= len(counted)
    assert adjusted_rand_score(CLASSES[can_tell], labels[can_tell]) > 0.7
    assert_finite(fitted, X)


@every_estimator
def test_one_huge_value(name):
    X = VALUES / 100
    X[3, 2] = 1e6
    assert_finite(fit(name, X), X)


@every_clusterer
def test_noise_is_one_cluster_with_no_variables(name):
    fitted = fit(name, NOISE)
    assert fitted.n_clusters_ == 1 and np.mean(fitted.labels_ == 0) > 0.9
    if getattr(fitted, "inclusion_probabilities_", None) is not None:
        assert fitted.inclusion_probabilities_.max() < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@every_estimator
def test_one_column(name, quick_compilation):
    X = VALUES[:, :1]
    fitted = fit(name, X)
    assert_finite(fitted, X)
    assert partition(fitted, X).shape == (40,)


@every_estimator
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FRAME.replace(VALUES[3, 2], -np.inf), "infinite.*row 'r3', column 'c'"),
        (FRAME.assign(tissue="liver"), "'tissue'.*'liver'"),
        (FRAME[:1], "at least two rows"),
        (FRAME[:0], "no rows"),
    ],
    ids=["infinity", "text", "one row", "no rows"],
)
def test_a_bad_table_is_refused_at_once(name, X, message, nothing_fits):
    if "tissue" in X and name in TAKE_TEXT:
        pytest.skip("it models text columns")
    with pytest.raises(ValueError, match=message):
        fit(name, X)


@every_clusterer
@pytest.mark.parametrize("n_clusters", [41, 0, 2.5])
def test_an_impossible_count_is_refused_at_once(name, n_clusters, nothing_fits):
    with pytest.raises(ValueError, match="n_clusters"):
        fit(name, VALUES, n_clusters=n_clusters)


@every_estimator
def test_every_argument_is_checked_and_named(name):
    unchecked = []
    for argument in make(name).get_params():
        for nonsense in (-1.5, object()):
            try:
                fit(name, VALUES, **{argument: nonsense})
            except (ValueError, TypeError) as error:
                if argument in str(error):
                    continue
            unchecked.append((argument, nonsense))
    assert not unchecked


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "AutoClustering"])
def test_a_table_beyond_memory_is_refused_at_once(name, nothing_fits, monkeypatch):
    """`AutoClustering` keeps a sparse table sparse, so it has nothing to refuse."""
    monkeypatch.setattr(memory, "memory_limit", lambda: 16e9)
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*most variable"):
        make(name).fit(sparse.coo_array((200_000, 50_000)), np.arange(200_000) % 2)


@every_estimator
@pytest.mark.filterwarnings("error:The (values|table) look")
def test_counts_and_gene_rows_draw_a_warning(name, nothing_fits):
    # One takes its own logarithms, and the other models counts.
    if name not in ("AutoClustering", "LatentClassMixture"):
        with pytest.raises(UserWarning, match="logarithm"):
            fit(name, np.round(np.exp(3 + 2 * NOISE)))
    # These two are as much for genes as for samples.
    if name not in ("ContaminatedMixture", "SpikeSlabClassifier"):
        with pytest.raises(UserWarning, match="transposed"):
            fit(name, FRAME.set_axis([f"ENSG{row:011}" for row in range(40)]))


@every_clusterer
def test_every_clustering_is_validated_listed_and_associated(name):
    fitted = reference(name)
    found = fitted.validate(np.log(VALUES + 10_000))
    assert found.labels.tolist() == fitted.labels_.tolist()
    assert found.replication["replicates"].all()
    assert set(fitted.signature()["variable"]) <= set(range(5))
    assert np.mean(fitted.label_draws(50) == fitted.labels_) > 0.95
    effects = fitted.associate({"dose": 10 * CLASSES + NOISE[:, 7]})["effect"]
    assert effects.tolist() == pytest.approx([-10, 10], abs=1)


@every_clusterer
def test_predictions_for_other_scales_warn_and_empty_rows_get_the_weights(name):
    fitted = reference(name)
    with pytest.warns(UserWarning, match="unlike those fitted"):
        fitted.predict(VALUES + 5000)
    empty = fitted.predict_proba(np.vstack([VALUES[1:], np.full(8, np.nan)]))[-1]
    assert empty == pytest.approx(np.bincount(fitted.labels_) / 40, abs=0.02)


def test_covariates_that_the_fit_never_had_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="made without covariates"):
        reference("AutoClustering").predict(VALUES, covariates={"batch": CLASSES})
