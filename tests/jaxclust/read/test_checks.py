"""What would pass for clusters in a table in memory. All values and names are made up."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning

import jaxclust
from jaxclust._common.messages import warn
from jaxclust._estimator.base import Estimator
from jaxclust._read.mixed import mixed_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Keeper(Estimator):
    """Keeps the table that a model would be given."""

    _integrates_missing = _takes_sparse = _drops_computed = True
    _warns_if_unlogged = False

    def _fit(self, table, **others):
        self.fitted_ = list(table.column_names[table.kept])

    def _predict_proba(self, values):
        return values


class Namer(Keeper):
    _drops_computed = False


class Stuck(Keeper):
    def _fit(self, table):
        self.converged_ = False
        self.convergence_message_ = "Not converged: R-hat is 1.5. A longer run should help."
        warn(self.convergence_message_, ConvergenceWarning)


def cautions(X, kind=Keeper):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = kind().fit(X).input_cautions_
    assert all([str(one.message) for one in said].count(sentence) == 1 for sentence in found)
    return " ".join(found)


def three_groups():
    rng, group = np.random.default_rng(0), np.arange(150) % 3
    X = pd.DataFrame(rng.normal(size=(150, 4)) + 5 * np.eye(4)[group], columns=list("abcd"))
    return X, group


def with_codes(code=999):
    rng, group = np.random.default_rng(0), np.arange(200) % 2
    X = (rng.normal(50, 5, (200, 5)) + 15 * group[:, None]).round(1)
    return pd.DataFrame(np.where(rng.random(X.shape) < 0.04, code, X), columns=list("abcde"))


def patients():
    rng = np.random.default_rng(0)
    height, bmi = rng.normal(170, 9, 300).round(), np.exp(rng.normal(3.27, 0.16, 300))
    weight, sbp = (bmi * (height / 100) ** 2).round(1), rng.normal(130, 16, 300).round()
    dbp = (80 + 0.4 * (sbp - 130) + rng.normal(0, 7, 300)).round()
    return pd.DataFrame({"height": height, "weight": weight, "sbp": sbp, "dbp": dbp})


def with_formulas():
    X = patients()
    X.insert(2, "bmi", (X.weight / (X.height / 100) ** 2).round(1))
    return X.assign(map=((X.sbp + 2 * X.dbp) / 3).round(1), pulse_pressure=X.sbp - X.dbp)


def visits():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(30, 6)), 6, 0) + rng.normal(0, 0.3, (180, 6))
    return pd.DataFrame(X, np.repeat([f"P{i:02}" for i in range(30)], 6), list("abcdef"))


def cells(n_kinds=1, level=-1):
    rng = np.random.default_rng(0)
    raised = 4 * (rng.random((n_kinds, 600)) < 0.05)[np.arange(300) % n_kinds]
    return rng.poisson(np.exp(rng.normal(level, 1.5, 600) + raised + rng.normal(0, 0.3, (300, 1))))


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("patient_id", np.r_[1001:1076, 2001:2076]),
        ("Unnamed: 0", np.arange(0, 450, 3)),
        ("MRN", np.random.default_rng(0).integers(10**6, size=150)),
        ("fiche", np.r_[1001:1076, 2001:2076]),
        ("fiche", np.random.default_rng(0).permutation(150)),
    ],
)
def test_ids_are_left_out_and_new_rows_may_have_them(name, ids):
    X = three_groups()[0]
    X.insert(1, name, ids)
    for table in (X, mixed_table(X.assign(sex=["f", "m"] * 75))):
        assert name not in Keeper().fit(table).fitted_
    assert f"Left out 1 column of ids ('{name}')" in cautions(X)
    fit = Keeper().fit(X)
    assert name in fit.explanation_
    np.testing.assert_array_equal(fit.predict_proba(X[:3]), X[:3].drop(columns=name))


def test_ranks_and_indices_are_measurements():
    X = three_groups()[0]
    assert not cautions(X.rank()) and not cautions(np.arange(30.0)[:, None])
    assert not cautions(X.assign(**{"body mass index": np.arange(150) * 7 % 90, "BID": X.a // 1}))


@pytest.mark.parametrize("code", [999, -999, 9999, 888, -9])
def test_codes_for_missing_are_named(code):
    X = with_codes(code)
    found = f"Read {code}, in {(code == X).sum().sum()} cells"
    assert found in cautions(X.assign(platelets=np.linspace(2e4, 9e4, 200) ** 1.1))
    assert found in cautions(sparse.csr_array(X))


def test_a_count_may_be_999():
    counts = np.random.default_rng(0).lognormal(4, 2, (12, 5000)).round()
    counts[:, :2] = np.arange(24).reshape(12, 2)
    counts[0, 0] = counts[1, 1] = 999
    assert not cautions(counts)


@pytest.mark.parametrize("store", [sparse.csr_matrix, np.log1p])
@pytest.mark.parametrize(("n_kinds", "level"), [(1, -1), (4, -1), (1, -2)])
def test_the_zeros_of_an_outer_join_are_named(store, n_kinds, level):
    counts = cells(n_kinds, level)
    assert not cautions(store(counts))
    counts[:150, :60] = counts[150:, 60:120] = 0
    found = cautions(store(counts))
    sizes = pd.Series([found]).str.extractall(r"(\d+) rows .*? are 0 throughout (\d+) columns")
    np.testing.assert_allclose(sizes.astype(int), [[150, 60]] * 2, rtol=0.15)
    assert "outer join" in found


def test_ids_that_repeat_are_named_wherever_they_are():
    X, sentence = visits(), "each occur 6 times"
    assert f"30 ids {sentence}" in cautions(X) and "not independent" in cautions(X)
    numbers, column = np.arange(180) // 6, X.reset_index(names="patient_id")
    assert sentence in cautions(X.set_axis(numbers))
    assert f"30 ids of 'patient_id' {sentence}" in cautions(column.assign(patient_id=numbers))
    fit = Keeper().fit(mixed_table(column.assign(sex=["f", "m"] * 90)))
    assert sentence in fit.input_cautions_[-1] and fit.fitted_ == [*"abcdef", "sex"]
    assert not Keeper()._fit_input(X, groups=X.index).input_cautions_
    first, second = np.random.default_rng(0).normal(size=(2, 40, 5))
    assert not cautions(pd.concat([pd.DataFrame(first), pd.DataFrame(second)]))


def test_computed_columns_are_named_with_their_sources():
    X, plain = with_formulas(), list(patients())
    details = "'bmi' from 'height', 'weight'; 'map' from 'sbp', 'dbp'; 'pulse_pressure' from 'sbp'"
    assert details in cautions(X, Namer) and Namer().fit(X).fitted_ == list(X)
    fit = Keeper().fit(X)
    assert details in fit.explanation_
    np.testing.assert_array_equal(fit.predict_proba(X[:2]), X[plain][:2])
    assert Keeper().fit(mixed_table(X.assign(sex=["f", "m"] * 150))).fitted_ == [*plain, "sex"]
    X.iloc[::7, 0], X.iloc[3, 2] = np.nan, 72.0  # Gaps, and a mistyped cell.
    assert Keeper().fit(X).fitted_ == plain


@pytest.mark.parametrize(
    "formula",
    [
        lambda X: (X.weight / (X.height / 100) ** 2).round(1),
        lambda X: (X.sbp / X.dbp).round(2),
        lambda X: ((X.sbp + X.dbp) / 2).round(),
        lambda X: np.sqrt(X.height * X.weight / 3600).round(2),
        lambda X: (2.20462 * X.weight).round(1),
        lambda X: np.log(X.weight).round(3),
    ],
)
def test_the_result_of_a_formula_is_known_even_if_it_comes_first(formula):
    X = patients()
    X.insert(0, "x", formula(X))
    assert Keeper().fit(X).fitted_ == list(patients())


def test_shares_second_measurements_and_tables_of_low_rank_stay_whole():
    rng, X = np.random.default_rng(0), patients()
    shares = 100 * rng.dirichlet([9, 5, 3, 1], 200)
    tables = [shares, shares.round(1), rng.normal(size=(30, 50)), rng.integers(1, 6, (200, 10))]
    tables += [X.assign(again=(X.weight + rng.normal(0, 0.2, 300)).round(1))]
    tables += [rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20))]
    tables += [load().data for load in (load_wine, load_breast_cancer, load_diabetes, load_digits)]
    assert [cautions(table) for table in tables] == [""] * len(tables)


@pytest.mark.parametrize(("X", "cause"), [(with_codes(), "999"), (visits(), "ids that repeat")])
def test_a_fit_that_fails_names_the_cause_in_place_of_a_longer_run(X, cause):
    with pytest.warns(ConvergenceWarning) as said:
        message = Stuck().fit(X).convergence_message_
    assert [str(one.message) for one in said if one.category is ConvergenceWarning] == [message]
    assert message.startswith("Not converged: R-hat is 1.5. The likely cause")
    assert cause in message and "should help" not in message
    with pytest.warns(ConvergenceWarning, match="should help"):
        Stuck().fit(with_formulas())


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_values_whose_squares_no_float_holds_are_refused(unit):
    with pytest.raises(ValueError, match=r"'a', 'b'.* Change their unit"):
        Keeper().fit(unit * three_groups()[0])


def test_a_plain_tall_table_does_not_look_transposed():
    rng, group = np.random.default_rng(0), np.arange(30_000) % 3
    noise = rng.normal(size=(30_000, 20))
    with warnings.catch_warnings(action="error"):
        for X in (
            noise,
            50 + noise + 4 * rng.normal(size=(3, 20))[group],
            noise + 3 * group[:, None],
        ):
            Keeper().fit(X)
    with pytest.warns(UserWarning, match="looks transposed"):
        Keeper().fit(noise / 2 + rng.gamma(9, 1, (30_000, 1)) + 3)


@pytest.mark.slow
def test_cluster_gives_what_it_gives_without_ids_and_computed_columns():
    X, group = three_groups()
    fit = jaxclust.cluster(X.assign(patient_id=np.r_[1001:1076, 2001:2076]), random_state=0)
    assert (pd.crosstab(fit.labels_, group).max() == 50).all() and fit.n_clusters_ == 3
    fit = jaxclust.cluster(with_formulas(), random_state=0, n_warmup=150, n_draws=150)
    assert fit.n_clusters_ == 1 and "'bmi'" in fit.input_cautions_[0]
    assert not fit.predict(with_formulas()[:5]).any()


def test_real_tables_draw_no_false_caution(corpus_folder):
    names = ["counts/hmp_sites", "counts/twins", "counts/breton_dendritic", "narrow/segment"]
    for name in [*names, "batch/kolodziejczyk_mesc", "views/scgem__rna"]:
        assert not cautions(pd.read_csv(corpus_folder / f"{name}.csv.gz", index_col=0))
    athletes = pd.read_csv(corpus_folder / "narrow/ais_athletes.csv.gz", index_col=0)
    assert "1 column computed from others ('BMI' from 'Ht', 'Wt')" in cautions(athletes)
