"""A checkpoint holds its problem. `test_driver` has the chains' side of resuming."""

import dataclasses
import signal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxclust as jc
from jaxclust._estimator import identity
from jaxclust._prepare.columns import Scaling
from jaxclust._prepare.imputation import Impute
from jaxclust._read.conversion import as_table
from jaxclust._sampling.problem import Plan, Problem
from jaxclust._storage.archive import Archive
from jaxclust.models.contracts import pytree, static
from tests.saved.runs import RUNS, SHORT_RUN
from tests.toy_estimator import VALUES, Toy, ToySampler, toy_model

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.filterwarnings("ignore:Imputed")
def test_resuming_neither_plans_nor_imputes_again(tmp_path, monkeypatch):
    class Keeping(Toy):
        def _fit(self, table):
            super()._fit(table)
            self.values_ = table.values

    gappy = np.where(np.eye(6, 2), np.nan, VALUES)
    whole = Keeping().fit(gappy)
    Keeping(n_draws=50, checkpoint=tmp_path / "run.npz").fit(gappy)
    monkeypatch.setattr(Toy, "_pose", None)
    monkeypatch.setattr(Impute, "fit", None)
    fit = Keeping(checkpoint=tmp_path / "run.npz").fit(gappy)
    np.testing.assert_array_equal(fit.draws_, whole.draws_)
    np.testing.assert_array_equal(fit.values_, whole.values_)
    assert fit.explanation_ == whole.explanation_ != ""


@pytest.mark.slow
@pytest.mark.parametrize("run", [run for run in RUNS if not run.startswith("auto")])
@pytest.mark.filterwarnings("ignore")
def test_every_model_resumes_to_the_results_of_an_unbroken_run(run, tmp_path, monkeypatch):
    name, arguments, table = RUNS[run]
    whole = getattr(jc, name)(**SHORT_RUN | arguments | {"checkpoint": tmp_path / "run.npz"})
    fit = type(whole)(**whole.get_params())
    whole.fit(table())
    monkeypatch.setattr(type(whole), "_pose", None)
    fit.fit(table())
    assert vars(fit).keys() == vars(whole).keys()
    assert str(fit.summary()) == str(whole.summary())
    for method in ("predict_proba", "score_samples"):
        np.testing.assert_allclose(*(getattr(at, method)(table()) for at in (fit, whole)))


@pytree
class Bent(ToySampler):
    bend: object = static()

    def log_prior(self, position):
        return super().log_prior(position) + self.bend(position["labels"] == position["labels"][0])


class WithCode(Toy):
    def __init__(self, code=None, weights=None, n_draws=20, checkpoint=None):
        super().__init__(n_draws=n_draws, n_temperatures=1, checkpoint=checkpoint)
        self.code, self.weights = code, weights

    def _pose(self, table, seed):
        sampler = Bent(toy_model(table.values, 6), self.code["bend"])
        return dataclasses.replace(super()._pose(table, seed), sampler=sampler)


def test_code_comes_from_the_estimator_and_must_give_the_same_density(tmp_path):
    def fit(bend, weights=(1.0, 2.0)):
        return WithCode({"bend": bend}, np.array(weights), checkpoint=tmp_path / "run.npz").fit(
            VALUES
        )

    first = fit(lambda same: 0.1 * same.sum())
    np.testing.assert_array_equal(fit(lambda same: same.sum() / 10).draws_, first.draws_)
    with pytest.raises(ValueError, match="another model"):
        fit(lambda same: 0.2 * same.sum())
    with pytest.raises(ValueError, match="other settings: weights"):
        fit(first.code["bend"], (1.0, 3.0))


def test_input_is_told_apart_by_cells_gaps_names_and_arguments_but_not_by_rounding():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)) * [1e9, 1, 1e-9])

    def is_same(other, **arguments):
        inputs = (
            identity.input_of(as_table(frame), {}),
            identity.input_of(as_table(other), arguments),
        )
        return identity.is_same_input(*inputs)

    assert is_same(frame * (1 + 1e-14))
    one_cell = np.eye(50, 3, 2)
    for other in (frame + 1e-13 * one_cell, frame.mask(one_cell > 0), frame.add_prefix("gene")):
        assert not is_same(other)
    assert not is_same(frame, groups=np.arange(50) % 5)
    grouped = [identity.input_of(as_table(frame), {"groups": at}) for at in ([1], pd.Series([1]))]
    assert identity.is_same_input(*grouped)


def test_an_archive_gives_back_what_was_put_and_builds_no_foreign_class(tmp_path):
    cells, archive = sparse.csr_array(np.eye(70)), Archive({})
    archive.put("all", [cells, Scaling(np.ones(70)), Problem(toy_model(VALUES, 3), [], Plan(1, 1))])
    archive.save(tmp_path / "run.npz")
    archive.load(tmp_path / "run.npz")
    table, step, problem = archive.get("all")
    assert (table != cells).nnz == 0 and step.centre.sum() == 70 and problem.sampler.n_slots == 3
    for module, name in [("pstats", "FunctionProfile"), ("jaxclust._storage.archive", "Path")]:
        entry = {"type": "fields", "parts": [module, name, {"type": "dict", "items": []}]}
        archive.header["entries"]["all"] = entry
        with pytest.raises(KeyError, match=name):
            archive.get("all")


class Interrupted(Toy):
    n_presses = 1

    def _summarise(self, *arguments):
        for _ in range(self.n_presses):
            signal.raise_signal(signal.SIGINT)
        return super()._summarise(*arguments)


def test_ctrl_c_after_the_last_draw_keeps_the_results_and_a_second_one_stops(capsys):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        np.testing.assert_array_equal(Interrupted().fit(VALUES).labels_, Toy().fit(VALUES).labels_)
        assert "Ctrl-C again" in capsys.readouterr().err
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        impatient = Interrupted()
        impatient.n_presses = 2
        with pytest.raises(KeyboardInterrupt):
            impatient.fit(VALUES)
    finally:
        signal.signal(signal.SIGINT, before)
