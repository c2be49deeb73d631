"""Scores and ArviZ's groups, through an estimator whose posterior is known and compiles nothing."""

import copy
import pickle
from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV

from jaxclust._estimator.accounting import Account
from jaxclust._estimator.base import Estimator
from jaxclust._posterior.idata import as_datatree, import_arviz, to_idata
from jaxclust._posterior.mixtures import Conjugate
from jaxclust._prepare.columns import MostVariable, Scaling
from jaxclust._prepare.projections import Project
from jaxclust._prepare.reduction import Reduce
from jaxclust._prepare.shared_factors import SharedFactors
from jaxclust._prepare.steps import Step
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read.conversion import as_table
from tests.jaxclust.estimator.every import left_out_densities

az = import_arviz()
pytestmark = [
    pytest.mark.filterwarnings("error:These (fits|scores)"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter|The point-wise LOO|Imputed"),
]


@dataclass(eq=False)
class Shares(Step, saved_as="test shares"):
    def transform(self, table):
        return replace(table, values=table.values / table.values.max(axis=1, keepdims=True))

    def sentence(self):
        return "Divided each row by its largest cell."


@dataclass(eq=False)
class Arcsinh(Step, saved_as="test arcsinh"):
    def transform(self, table):
        return replace(table, values=np.arcsinh(table.values))

    def log_jacobian(self, table):
        return -np.log1p(table.values**2).sum(axis=1) / 2


class Halves(Estimator):
    """Cuts the first prepared column at its mean. Its chains name the halves at random."""

    _warns_if_transposed = _warns_if_unlogged = False

    def __init__(self, steps=(), n_clusters=2):
        self.steps, self.n_clusters = steps, n_clusters

    def _fit(self, table):
        for step in (*copy.deepcopy(self.steps), Scaling()):
            table = self._prepare(step, table)
        rng, self.n_clusters_ = np.random.default_rng(0), self.n_clusters
        self.labels_ = (table.values[:, 0] > 0) * (self.n_clusters - 1)
        draws = {"labels": self.labels_ ^ rng.integers(2, size=(2, 50, 1))}
        posterior = {"scale": rng.gamma(400, 1 / 2000, (2, 50))}
        self.idata_ = to_idata({"posterior": posterior, "partitions": draws}, {"labels": ["row"]})
        self._keep_predictive(table.values, draws | posterior)

    def _predictive_of(self, draw, fitted):
        n_columns = fitted.shape[1]
        scale = draw["scale"] * np.eye(n_columns)
        return Conjugate(fitted, draw["labels"], 0.1, scale, n_columns + 1.0, 1.0)


def table(n_rows=60, n_columns=3, seed=0):
    values = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    values[: n_rows // 3, :2] += 8
    names = [f"c{column}" for column in range(n_columns)]
    return pd.DataFrame(7 * values, [f"r{row}" for row in range(n_rows)], names)


@pytest.fixture(scope="module")
def fit():
    return Halves().fit(table())


STEPS = {
    "none": [],
    "rotation": [Project("pca", 2)],
    "projection": [Project("pca", 1)],
    "clipped projection": [Reduce(1)],
    "dropped column": [MostVariable(count=1)],
    "transformation": [Arcsinh(), Scaling(), Project("pca", 1)],
}


@pytest.mark.parametrize("name", STEPS)
def test_whatever_the_steps_the_score_is_a_density_of_the_input(name):
    fitted = Halves(STEPS[name]).fit(table(n_columns=2).to_numpy())
    axis = (
        np.sinh(np.linspace(-9, 9, 90)) if name == "transformation" else np.linspace(-60, 120, 60)
    )
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    density = np.exp(fitted.score_samples(grid.reshape(-1, 2))).reshape(grid.shape[:2])
    assert integrate.simpson(integrate.simpson(density, x=axis), x=axis) == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize("name", STEPS)
def test_leaving_out_is_in_the_units_of_the_score(name):
    X = table(120, 2)
    fitted = Halves(STEPS[name]).fit(X)
    gaps = fitted.score_samples(X) - left_out_densities(fitted.idata_)
    assert 0 < np.median(gaps) < 0.08


def test_a_search_does_not_reward_discarding():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3)) @ (5 * rng.normal(size=(3, 12))) + rng.normal(size=(300, 12))
    grid = {"steps": [[Project("pca", count)] for count in (1, 2, 3, 11)], "n_clusters": [1]}
    assert GridSearchCV(Halves(), grid, cv=2).fit(X).best_params_["steps"][0].n_factors == 3


def test_leading_factors_are_scored_in_the_input_too():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 12)) @ (9 * rng.normal(size=(12, 40))) + rng.normal(size=(800, 40))
    scores = [
        Halves(steps, 1).fit(X[:600]).score(X[600:])
        for steps in (
            [Project("pca", 12)],
            [LeadingFactors(12)],
        )
    ]
    assert scores[1] == pytest.approx(scores[0])


def test_shared_factors_beside_their_residuals_are_counted_once():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 40))
    X = rng.normal(size=(2000, 2)) @ loadings + rng.normal(size=(2000, 40))
    scaling, step = Scaling(), SharedFactors(2, np.ones(40, bool))
    before = scaling.fit(as_table(X))
    after = step.fit(before)
    found = stats.norm.logpdf(after.values).sum(axis=1) + Account.of(step, before, after).offsets
    truth = stats.multivariate_normal.logpdf(X, cov=loadings.T @ loadings + np.eye(40))
    assert step.keeps_residuals
    assert found.mean() - np.log(scaling.scale).sum() == pytest.approx(truth.mean(), abs=0.2)


def test_imputed_cells_add_nothing_whatever_their_unit():
    X = table().mask(np.arange(180).reshape(60, 3) % 7 == 0)
    change = Halves().fit(10 * X).score_samples(10 * X) - Halves().fit(X).score_samples(X)
    np.testing.assert_allclose(change, -np.log(10) * X.count(axis=1))


def test_a_step_without_a_density_is_named():
    with pytest.warns(UserWarning, match="not of the rows as given.*largest cell"):
        Halves([Shares()]).fit(table() + 100).score(table() + 100)


def test_loo_is_that_of_refitting_without_each_row(fit):
    scaling, draws = fit._steps[-1], fit._scoring["draws"]
    for row in (0, 59):
        rest, values = np.arange(60) != row, fit._scoring["fitted"]
        draw = {"labels": fit.labels_[rest], "scale": draws["scale"].mean()}
        expected = fit._predictive_of(draw, values[rest]).log_density(values[[row]])[0]
        found = left_out_densities(fit.idata_)[row]
        assert found == pytest.approx(expected - np.log(scaling.scale).sum(), abs=0.01)


def test_loo_bears_a_long_run_whose_kept_draws_are_few_and_all_alike():
    fitted = Halves(n_clusters=1).fit(table(12))
    fitted._scoring["draws"]["scale"] = np.ones((2, 50))
    groups = {
        "posterior": {"scale": np.random.default_rng(0).random((2, 4000))},
        "partitions": {"labels": np.zeros((2, 4000, 12), int)},
    }
    fitted.idata_ = to_idata(groups, {"labels": ["row"]})
    exact = fitted._forecast().left_out()[0, 0]
    np.testing.assert_allclose(left_out_densities(fitted.idata_), exact, atol=1e-4)


@pytest.mark.parametrize("n_columns", [3, 600])
def test_compare_ranks_and_weighs_fits_that_were_prepared_alike(n_columns):
    X, steps = table(n_columns=n_columns), [MostVariable(count=3)]
    fits = {"one": Halves(steps, 1).fit(X).idata_, "two": Halves(steps).fit(X).idata_}
    ranking = az.compare(fits)
    assert ranking.index[0] == "two" and float(ranking["weight"].iloc[0]) > 0.9


def test_a_change_of_units_or_axes_is_no_other_preparation(fit):
    az.compare({"plain": fit.idata_, "turned": Halves([Project("pca", 3)]).fit(table()).idata_})


@pytest.mark.parametrize(
    ("steps", "X"),
    [
        ([Project("pca", 2)], table()),
        ([Arcsinh()], table()),
        ([], table() / 2),
        ([], table()[::-1]),
    ],
    ids=["projected", "transformed", "by the user", "reordered"],
)
def test_compare_warns_of_another_preparation(fit, steps, X):
    other = Halves(steps).fit(X)
    with pytest.warns(UserWarning, match="did not see the same table"):
        az.compare({"plain": fit.idata_, "other": other.idata_})


@pytest.mark.skipif(
    az.__version__ < "1", reason="ArviZ 0.x does not copy the inside of its results"
)
def test_compare_warns_when_given_the_results_of_loo(fit):
    fits = {"plain": fit, "other": Halves().fit(table() / 2)}
    with pytest.warns(UserWarning, match="did not see the same table"):
        az.compare({name: az.loo(each.idata_, pointwise=True) for name, each in fits.items()})


def test_nothing_is_computed_or_kept_until_it_is_read(monkeypatch):
    calls, original = [], Halves._predictive_of
    monkeypatch.setattr(
        Halves, "_predictive_of", lambda *given: calls.append(1) or original(*given)
    )
    fitted = Halves().fit(table())
    idata = fitted.idata_
    az.summary(idata), repr(idata), pickle.dumps(fitted)
    assert not calls and set(as_datatree(idata).children) == {"posterior", "partitions"}
    fitted.fit(table(30))
    assert idata["log_likelihood"]["X"].values.shape == (2, 50, 60)
    az.loo(idata)
    assert len(calls) == 100 and fitted.idata_["log_likelihood"].sizes["row"] == 30


def test_draws_carry_row_names_even_if_they_repeat(fit):
    assert list(fit.idata_["partitions"]["row"].values) == list(table().index)
    twins = Halves().fit(table().set_axis(["a", "b"] * 30)).idata_
    assert twins["log_likelihood"]["row"].values[2] == "a (2)"
    assert np.isfinite(left_out_densities(twins)).all()


def test_weights_and_means_survive_label_switching(fit):
    summary = az.summary(fit.cluster_draws(variables=["c0"]), round_to="none")
    members = table()["c0"][:20]
    assert summary.loc["weights[1]", "mean"] == pytest.approx(1 / 3, abs=0.02)
    assert summary.loc["weights[1]", "sd"] == pytest.approx(stats.beta.std(20, 40), rel=0.2)
    assert summary.loc["means[1, c0]", "mean"] == pytest.approx(members.mean(), abs=0.5)
    assert summary.loc["means[1, c0]", "sd"] == pytest.approx(members.sem(), rel=0.3)


def test_the_means_of_a_wide_table_come_on_request():
    X = table(n_columns=60)
    fitted = Halves([MostVariable(count=2)]).fit(X)
    assert list(fitted.idata_["clusters"].data_vars) == ["weights"]
    assert fitted.cluster_draws(X, ["c1", "c7"])["posterior"]["means"].shape == (2, 50, 2, 2)
    for arguments, message in [
        ((None, ["c1"]), "need X"),
        ((X, ["gene"]), "no fitted column: 'gene'"),
        ((X[::-1],), "the table that was fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.cluster_draws(*arguments)


def test_arviz_draws_predictive_checks_and_forests(fit, tmp_path):
    checks = fit.sample_posterior_predictive(10)
    np.testing.assert_allclose(checks["observed_data"]["X"], table())
    assert list(checks["posterior_predictive"]["column"].values) == ["c0", "c1", "c2"]
    if hasattr(az, "plot_ppc_dist"):
        az.plot_ppc_dist(checks, coords={"column": "c0"}, num_samples=5)
    else:
        az.plot_ppc(checks, coords={"column": ["c0"]}, flatten=["row"], num_pp_samples=5)
    assert len(plt.gcf().axes[0].lines) > 5
    az.plot_forest(fit.cluster_draws(), var_names=["weights"])
    plt.close("all")
    checks.to_netcdf(str(tmp_path / "checks.nc"))
    reread = az.from_netcdf(tmp_path / "checks.nc")
    np.testing.assert_allclose(left_out_densities(reread), left_out_densities(fit.idata_))
