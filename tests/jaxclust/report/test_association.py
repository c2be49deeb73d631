import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxclust._posterior.idata import to_idata
from tests.jaxclust.made_up_fit import full_fit, told


def outcomes(kinds, rng):
    """The second kind is 1 higher, has 0.4 more of a level, and has three times the hazard."""
    size = len(kinds)
    event, end = rng.exponential(1 / 3.0**kinds), rng.uniform(0, 3, size)
    columns = {
        "number": rng.normal(size=size) + kinds,
        "level": rng.random(size) < 0.3 + 0.4 * kinds,
    }
    return pd.DataFrame(columns | {"time": np.minimum(event, end), "event": event < end})


@pytest.fixture(scope="module")
def sure():
    rng, kinds = np.random.default_rng(0), np.arange(80) % 2
    fit = told(pd.DataFrame({"gene": rng.normal(size=80) + 9 * kinds}), kinds)
    return fit, outcomes(kinds, rng)


def test_sure_labels_give_the_textbook_results(sure):
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import SurvfuncRight, survdiff

    (fit, sheet), second = sure, sure[0].labels_ == 1
    table = fit.associate(sheet, survival=("time", "event"))
    assert table["p_value"].is_monotonic_increasing and not table["in_fit"].any()
    table = table.query("cluster == 1 and level != 'False'").set_index("variable")
    number, level, time = (table.loc[name] for name in ("number", "level", "time"))
    interval = ["effect_lower", "effect_upper"]

    samples = sheet["number"][second], sheet["number"][~second]
    welch = stats.ttest_ind(*samples, equal_var=False).confidence_interval()
    assert number["estimate"] == pytest.approx(samples[0].mean())
    assert number[interval].tolist() == pytest.approx(welch, abs=0.02)
    assert level["estimate"] == pytest.approx(sheet["level"][second].mean())
    exact = stats.fisher_exact(pd.crosstab(second, sheet["level"])).pvalue
    assert level["p_value"] == pytest.approx(exact, abs=0.003)

    times, events = sheet["time"].to_numpy(), sheet["event"].to_numpy(int)
    cox = PHReg(times, 1.0 * second[:, None], events).fit()
    assert time["effect"] == pytest.approx(np.exp(cox.params[0]), rel=0.01)
    assert time[interval].tolist() == pytest.approx(np.exp(cox.conf_int()[0]), rel=0.03)
    assert time["p_value"] == pytest.approx(survdiff(times, events, second)[1], rel=1e-6)
    curve = SurvfuncRight(times[second], events[second])
    assert time["estimate"] == curve.surv_times[np.argmax(curve.surv_prob.round(9) <= 0.5)]
    assert time["lower"] < time["estimate"] < time["upper"]


def test_overlap_shrinks_the_effects_of_hard_labels_and_not_those_of_the_memberships():
    rng = np.random.default_rng(0)
    kinds = (rng.random(1500) < 0.5).astype(int)
    place = rng.normal(size=1500) + 2 * kinds - 1
    chances, sheet = special.expit(2 * place), outcomes(kinds, rng)
    sheet["time"] = np.ceil(40 * sheet["time"])
    hard = told(place[:, None], (place > 0).astype(int))
    soft = told(place[:, None], hard.labels_, membership_=np.column_stack([1 - chances, chances]))
    for fit, covers in ((soft, True), (hard, False)):
        table = fit.associate(sheet, ("time", "event")).query("cluster == 1 and level != 'False'")
        truth = table["variable"].map({"number": 1, "level": 0.4, "time": 3})
        assert truth.between(table["effect_lower"], table["effect_upper"]).tolist() == [covers] * 3


def test_columns_of_the_fit_are_marked_and_ids_are_left_out(sure):
    fit = told(pd.DataFrame({"number": sure[1]["number"]}), sure[0].labels_)
    fit.covariates_ = sure[1][["level"]]
    sheet = sure[1].assign(barcode=[f"b{row}" for row in range(80)])
    table = fit.associate(sheet)
    firsts = table.groupby("variable").first()
    assert firsts["in_fit"].to_dict() == {
        "event": False,
        "level": True,
        "number": True,
        "time": False,
    }
    assert firsts["p_value"].isna().tolist() == [False, False, True, False]
    assert "'barcode'" in table.attrs["notes"][0]


def test_replicates_count_once(sure):
    fit, sheet = sure
    thrice = told(np.zeros((240, 1)), fit.labels_.repeat(3), row_leaves_=np.arange(80).repeat(3))
    repeated = sheet.loc[sheet.index.repeat(3)].reset_index(drop=True)
    pd.testing.assert_frame_equal(thrice.associate(repeated), fit.associate(sheet))


def test_survival_takes_the_usual_spellings_and_refuses_the_rest(sure):
    fit, sheet = sure[0], sure[1][["time", "event"]]
    spelt = sheet.assign(event=np.where(sheet["event"], "1:DECEASED", "0:LIVING"))
    names = "time", "event"
    pd.testing.assert_frame_equal(fit.associate(spelt, names), fit.associate(sheet, names))
    spared = fit.associate(sheet.assign(event=sheet["event"] & (fit.labels_ == 1)), names).iloc[0]
    assert np.isnan(spared["estimate"]) and 0 < spared["effect_upper"] < 0.5
    for change, given, words in (
        ({"event": sheet["event"] + 1}, names, "must be 1 or True"),
        ({"time": -sheet["time"]}, names, "from 0 up"),
        ({"event": 0}, names, "no events"),
        ({}, ("months", "event"), "'months'"),
        ({}, "time", "two columns"),
    ):
        with pytest.raises(ValueError, match=words):
            fit.associate(sheet.assign(**change), given)


def test_label_draws_are_the_chains_own_under_the_numbers_of_the_labels():
    fit = full_fit()
    labels = fit.idata_["partitions"]["labels"].values
    switched = (labels + np.arange(100)[:, None]) % 5
    switched[:, 5] = 0  # A draw that joins the clusters cannot say who is in which.
    fit.idata_ = to_idata({"partitions": {"labels": switched}})
    draws = fit.label_draws(198)
    assert draws.shape == (198, 24) and (draws[:, :-1] == fit.labels_[:-1]).all()
    assert np.bincount(draws[:, -1]).tolist() == [138, 60]
