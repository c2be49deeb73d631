import base64
import codecs
import csv
import io
import re
from dataclasses import replace
from html import escape
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from jaxclust._report.answer import answer
from jaxclust._report.methods import methods
from jaxclust._report.page import write_report
from jaxclust._report.summary import summarise
from jaxclust._results.tables import labels_table, uncertain_rows, variables_table, write_csv
from tests.jaxclust.made_up_fit import AWKWARD, MadeUp, bare_fit, full_fit, made_up_table, told


def elements(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "new" / "report.html"
    return write_report(full_fit(), path, made_up_table()).read_text(encoding="utf-8")


def test_labels_table_gives_each_row_its_own_clusters_probability():
    table = labels_table(full_fit())
    assert list(table) == ["id", "cluster", "probability"]
    assert table.iloc[-1].tolist() == [AWKWARD[0], 0, pytest.approx(0.7)]
    assert labels_table(bare_fit())["probability"].isna().all()


def test_contamination_gets_the_probability_that_the_clusters_leave():
    fit = full_fit()
    fit.labels_[0], fit.membership_[0], fit.membership_[1] = -1, [0, 0.2, 0], [0, 0, 0.6]
    table = uncertain_rows(fit).loc[[0, 1]].drop(columns="id")
    np.testing.assert_allclose(table, [[-1, 0.8, 1, 0.2], [2, 0.6, -1, 0.4]])
    assert "contamination" in str(summarise(fit))


def test_factors_are_not_mistaken_for_as_many_columns():
    fit = full_fit().set_params(projection="pca")
    fit.factors_ = np.zeros((24, 8))
    assert variables_table(fit)["variable"][0] == "factor 1"
    assert variables_table(fit.set_params(projection=None))["variable"][0] == AWKWARD[0]


def test_csv_keeps_formulas_text_and_everything_else_as_it_is(tmp_path):
    formulas, others = (
        ["=1+1", "+A1", "-A1", "@SUM(1)", " =1", "\t1"],
        ["01005", "NA", "-1", 'a,"\r'],
    )
    write_csv(pd.DataFrame({"=id": formulas + others, "value": -1.5}), tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv", dtype=str, keep_default_na=False)
    assert read["'=id"].tolist() == [f"'{name}" for name in formulas] + others
    assert set(read["value"]) == {"-1.5"}


def test_csv_has_no_formula_whichever_separator_splits_it_and_marks_its_encoding(tmp_path):
    names = ["a;=1+1", 'a;"=1', "a; @x;-y", "a\t=1", "a\n=1", "Müller; 基因"]
    write_csv(pd.DataFrame({"id": names, "again": pd.Categorical(names)}), tmp_path / "table.csv")
    data = (tmp_path / "table.csv").read_bytes()
    assert data.startswith(codecs.BOM_UTF8)
    for separator in ",;\t":
        lines = csv.reader(io.StringIO(data.decode("utf-8-sig")), delimiter=separator)
        assert not [cell for line in lines for cell in line if re.match(r"\s*[=+@-]", cell)]
    assert pd.read_csv(tmp_path / "table.csv")["id"].tolist()[::5] == ["a;'=1+1", names[-1]]


def test_the_page_opens_with_three_sentences_and_ends_with_the_methods(page):
    assert re.search(r'</h1>\s*<p class="answer">The 24 rows fall into 3 clusters, of 12, 8', page)
    assert re.findall("<h2>(.*)</h2>", page)[-1] == "Methods"
    assert "did not pass the checks" in page and f"numpy {np.__version__}" in page
    assert "Wade S, Ghahramani Z (2018)" in page and "Lian" not in page


def test_the_answer_names_each_clusters_marker_and_the_doubts():
    fit = full_fit()
    _, differences, trust = answer(fit, fit.markers())
    assert differences.endswith("and cluster 2 by high f.") and "provisional" in trust
    fit.converged_ = True
    assert answer(fit, fit.markers())[2] == (
        "The fit converged, 23 of the rows are placed with probability 0.9 or more and this "
        "number of clusters has probability 0.80."
    )
    fit._count_method = "was put to a vote"
    assert "80% of resamples" in answer(fit, None)[2] and "Posterior of" not in str(fit.summary())


def test_levels_are_spoken_of_in_shares_and_components_are_counted():
    labels = bare_fit().labels_
    codes = np.where(np.arange(24) % 12 == 11, 1, labels == 1)

    def indicators(table):
        return np.eye(2)[codes], np.array([0, 0]), np.array(["I", "II"], object)

    fit = told(pd.DataFrame({"stage": codes}), labels, _indicators=indicators)
    fit.shares_ = pd.crosstab([["stage"] * 24, np.array(["I", "II"])[codes]], labels, normalize=1)
    fit.component_labels_ = np.where(np.arange(24) > 18, 3, labels)
    assert fit.markers().query("cluster == 1")["level"].tolist() == ["II", "I"]
    assert "stage = II (100% against 6% elsewhere)" in answer(fit, fit.markers()[2:4])[1]
    text = str(fit.summary())
    assert re.search(r"stage +II +8% +100% +0%", text) and "cluster 0 of 2." in text


def test_cautions_come_once_and_before_the_results():
    fit = bare_fit()
    fit.cautions_, fit.explanation_ = ["They follow depth."], "Chosen. They follow depth."
    text = str(fit.summary())
    assert text.count("follow depth") == 1 and text.index("depth") < text.index("Chosen")
    assert answer(fit, None)[2].endswith("see the cautions below.")


def test_with_one_cluster_the_best_split_is_offered_as_unsupported():
    fit = told(made_up_table(), np.zeros(24, int))
    fit.alternatives_ = full_fit().alternatives_[:2].assign(supported=[True, False])
    fit.alternatives_["reported"] = [True, False]
    groups, split, _ = answer(fit, fit.markers())
    assert groups == "The 24 rows form one group." and "do not support it" in split
    assert re.search(r"2 +20\.00 +0\.90 +12 +unsupported", str(fit.summary()))


def test_methods_give_the_seed_and_the_versions_that_made_the_fit():
    fit = told(made_up_table(), bare_fit().labels_, random_state=17)
    fit._versions["jax"] = "0.0.1"
    paragraph = methods(fit, None).blocks[0]
    assert "seed was 17" in paragraph and "jax 0.0.1" in paragraph
    assert "were not recorded" in methods(bare_fit(), None).blocks[0]


def test_summary_starts_with_the_verdict_and_lists_the_doubts():
    text = str(summarise(full_fit()))
    titles = re.findall(r"^\S.*", text, re.MULTILINE)
    assert titles[:2] == ["MadeUp: 3 clusters in 24 rows x 8 columns", "Convergence"]
    assert "Not converged: the chains disagree on the log-density" in text
    assert re.search(r"alert\(1\)</script> +0 +0\.700 +1 +0\.300", text)
    assert "r_hat" in text and "\x1b" not in text


def test_summary_needs_only_labels():
    titles = re.findall(r"^\S.*", str(summarise(bare_fit())), re.MULTILINE)
    assert titles[1:] == ["Convergence", "Clusters", "Uncertain rows", "Settings"]


def test_results_of_a_chosen_model_show_through():
    fit = bare_fit()
    fit.model_ = full_fit()
    assert "3 round trips" in str(summarise(fit))


def test_a_model_chosen_on_a_sample_of_the_rows_can_be_reported(tmp_path):
    fit = bare_fit()
    fit.model_, fit.factors_ = full_fit(), None
    fit.model_.linkage_ = fit.model_.bic_table_ = fit.model_.alternatives_ = None
    fit.labels_, fit.row_names_ = np.arange(100_000) % 3, np.arange(100_000)
    fit.membership_ = np.eye(3)[fit.labels_]
    page = write_report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'alt="similarity"' in page and 'alt="factors"' not in page
    assert "The first 2000 rows" in page


def test_names_stay_text_in_the_page_and_in_a_notebook(page):
    for markup in (page, summarise(full_fit())._repr_html_()):
        assert escape(AWKWARD[0]) in markup
        assert not {"script", "b"} & {tag for tag, _ in elements(markup)}


def test_page_holds_every_picture_and_refers_to_nothing_outside(page):
    sources = [at[key] for _, at in elements(page) for key in ("src", "href") if key in at]
    assert len(sources) == 12
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    pictures = [ElementTree.fromstring(base64.b64decode(at.split(",")[1])) for at in sources]
    texts = {text for picture in pictures for text in picture.itertext()}
    assert set(AWKWARD[:3]) <= texts


def test_a_failed_report_leaves_the_old_one(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(ValueError, match="table that was fitted"):
        write_report(bare_fit(), path, np.zeros((3, 3)))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("labels", [[0, 0], [0, 1], [-1, -1]])
def test_two_rows_and_one_column_can_be_reported(labels, tmp_path):
    fit = MadeUp()
    fit.labels_, fit.row_names_, fit.column_names_ = np.array(labels), np.arange(2), np.arange(1)
    fit.membership_ = np.full((2, max(max(labels), 0) + 1), 0.4)
    fit.factors_, fit.linkage_ = np.array([[0.0], [1.0]]), np.array([[0.0, 1, 0, 2]])
    fit.inclusion_probabilities_, fit.log_bayes_factors_ = np.zeros(1), np.zeros(1)
    page = write_report(fit, tmp_path / "report.html", fit.factors_).read_text(encoding="utf-8")
    assert page.count("<figure>") == 4 and "2 of the 2 rows" in page


def test_the_doubt_and_the_data_lead_and_the_rest_is_folded(page):
    standing = re.findall(r"<section[^>]*>\n<h2>(.*)</h2>", page)
    assert standing == ["Convergence", "Heat map", "Clusters", "Markers"]
    assert "<summary><h2>Draws</h2></summary>" in page


def test_names_replace_the_numbers_in_every_table_and_picture(tmp_path):
    fit = full_fit().name_clusters(["alpha", "<beta>", "x"]).name_clusters({2: r"$\gamma{$"})
    sheet = pd.DataFrame({"age": np.arange(24.0), "sex": np.arange(24) % 2}, fit.row_names_)
    page = fit.report(tmp_path / "page.html", made_up_table(), annotations=sheet).read_text("utf-8")
    pictures = re.findall(r'alt="([^"]*)" src="[^,]*,([^"]*)"', page)
    texts = {name: base64.b64decode(picture).decode() for name, picture in pictures}
    assert all("alpha" in texts[name] for name in ("heat map", "similarity", "factors", "markers"))
    for text in (page, str(fit.summary()), *texts.values()):
        assert not re.search(r"[Cc]luster \d|mean.\d\b", text)
    assert "<beta>" not in page and "alpha is marked by" in page
    for table in (fit.markers(), fit.signature(), fit.associate(sheet)):
        assert set(table["cluster"]) == set(fit.cluster_names_)
    assert set(fit.name_clusters(None).markers()["cluster"]) == {0, 1, 2}
    for names in (["a", "b"], "abc", {3: "d"}, ["a", "a", "b"], ["a", "", 1]):
        with pytest.raises(ValueError, match=r"[Nn]ame|numbered"):
            fit.name_clusters(names)


def test_effects_on_logged_data_are_fold_changes(tmp_path):
    labels = np.arange(20) % 2
    logs = pd.DataFrame({"gene": 5 + 3 * labels + np.arange(20) // 2 % 2 / 10})

    def comparable(table, logged):
        return replace(table, values=np.log(table.values)) if logged else table

    given, taken = told(logs, labels), told(2**logs, labels, _comparable=comparable)
    assert "fold_change" not in given.markers()
    for table in (given.markers(log_base=2), taken.markers()):
        assert table["fold_change"].tolist() == pytest.approx([1 / 8, 8])
    page = given.report(tmp_path / "page.html", log_base=2).read_text("utf-8")
    assert "high gene (8-fold)" in page and ">fold change</th>" in page
