"""Golub's training set as the first cohort, and the test set as the second."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxclust
from tests.conftest import SHARED

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (SHARED / "data/golub_test_raw.csv.gz").exists(),
        reason="needs Golub's raw tables: set JAXCLUST_SHARED to the folder that holds data/",
    ),
]
SCALES = {
    "logarithms": lambda X: np.log2(X.clip(lower=1)),
    "z-scores": lambda X: (X - X.mean()) / X.std(),
    "ranks": lambda X: X.rank(axis=1),
}


@pytest.fixture(scope="module")
def study():
    train, test, classes = (
        pd.read_csv(SHARED / f"data/golub_{name}", index_col=0).copy()
        for name in ("train_raw.csv.gz", "test_raw.csv.gz", "test_raw_labels.csv")
    )
    return jaxclust.cluster(train, random_state=0), test, classes["label"]


@pytest.mark.parametrize("scale", SCALES)
def test_predict_warns_where_validate_finds_the_diagnoses(study, scale):
    fit, test, classes = study
    with pytest.warns(UserWarning, match=f"unlike those fitted.*be {scale}"):
        fit.predict(SCALES[scale](test))
    assert adjusted_rand_score(classes, fit.validate(SCALES[scale](test)).labels) >= 0.9


@pytest.mark.filterwarnings("error")
def test_raw_values_some_genes_and_the_signature_are_enough(study):
    fit, test, classes = study
    fit.predict(test)
    genes = fit.signature()["variable"]
    assert len(genes) <= 30
    for table in (test, test.sample(frac=0.3, axis=1, random_state=0), test[genes]):
        assert adjusted_rand_score(classes, fit.validate(table).labels) >= 0.9


def test_z_scores_of_a_cohort_with_few_of_one_subtype_are_placed(study):
    fit, test, classes = study
    rows = (classes == "ALL-B") | (classes.groupby(classes).cumcount() < 5) & (classes == "AML")
    labels = fit.validate(SCALES["z-scores"](test[rows])).labels
    assert adjusted_rand_score(classes[rows], labels) >= 0.8
