"""Real fits through real files: those of earlier releases, and fresh ones."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest

import jaxclust as jc
from jaxclust._estimator.base import Estimator
from jaxclust._exports import ESTIMATORS, SAVABLE
from jaxclust._storage.files import FORMAT_VERSION
from tests.saved.write import FOLDER, example, results, small_fit

SAVED = sorted(FOLDER.glob("v*/*.nc"))
each_saved_file = pytest.mark.parametrize("path", SAVED, ids=lambda path: "/".join(path.parts[-2:]))


def test_every_estimator_can_be_loaded_and_has_a_saved_file():
    public = [getattr(jc, name) for name in jc.__all__]
    names = {kind.__name__ for kind in public if Estimator in getattr(kind, "__mro__", ())}
    assert names == set(SAVABLE)
    names.remove("Mixture")  # Its file needs a family, and has a test of its own.
    assert names == {path.stem for path in SAVED if path.parent.name == f"v{FORMAT_VERSION}"}


@each_saved_file
def test_a_saved_file_gives_the_results_it_gave(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = jc.load(path)
    found = results(fit, pd.DataFrame(expected["new_rows"]))
    assert type(fit).__name__ == path.stem
    assert found["labels"] == expected["labels"]
    assert found["predictions"] == expected["predictions"]
    np.testing.assert_allclose(found["probabilities"], expected["probabilities"], atol=1e-8)
    assert path.stem in str(fit.summary())
    if hasattr(fit, "idata_"):
        pd.testing.assert_frame_equal(az.summary(az.from_netcdf(path)), az.summary(fit.idata_))


@pytest.mark.slow
@each_saved_file
def test_a_saved_file_reports(path, tmp_path):
    jc.load(path).report(tmp_path / "report.html")
    assert path.stem in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fresh_fit_is_the_same_after_loading(name, tmp_path):
    table, classes, new_rows = example()
    fit = small_fit(name)
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert vars(loaded).keys() == vars(fit).keys()
    assert results(loaded, new_rows) == results(fit, new_rows)
    assert str(loaded.summary()) == str(fit.summary())
    if hasattr(fit, "labels_"):
        assert repr(loaded.validate(table)) == repr(fit.validate(table))
    assert pd.crosstab(loaded.predict(table), classes).max(axis=1).sum() == len(table)


@pytest.mark.parametrize(
    "path", [at for at in SAVED if "Classifier" not in at.stem], ids=lambda at: at.stem
)
def test_a_saved_file_takes_a_second_cohort_and_a_sample_sheet(path):
    fit, (table, classes, _) = jc.load(path), example()
    found = fit.validate(table.iloc[::-1, ::-1], X=table)
    assert np.mean(found.labels[::-1] == fit.labels_) > 0.9
    assert fit.associate({"class": pd.Series(classes, table.index)})["p_value"].max() < 0.01
