import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from jaxclust import SpikeSlabClustering, plots
from jaxclust._posterior.idata import to_idata
from tests.jaxclust.made_up_fit import MadeUp, bare_fit, full_fit, made_up_table, told

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture
def fit():
    return full_fit()


@pytest.fixture
def ax():
    return Figure().subplots()


def names(ticks):
    return [tick.get_text() for tick in ticks]


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_renders_awkward_names_on_the_axes_given(name, fit, ax):
    sheet = pd.DataFrame({"time": np.arange(24), "event": True}, fit.row_names_)
    data = {"heat_map": [made_up_table()], "survival": [sheet]}.get(name, [])
    assert getattr(plots, name)(fit, *data, ax=ax) is ax
    assert ax.has_data()
    ax.figure.savefig(io.BytesIO(), format="svg")


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"heat_map", "survival"}))
def test_a_missing_result_is_named(name, ax):
    with pytest.raises(ValueError, match=r"This MadeUp (has no \w+_|.* kept no markers)"):
        getattr(plots, name)(bare_fit(), ax=ax)
    with pytest.raises(NotFittedError):
        getattr(plots, name)(MadeUp(), ax=ax)


def test_similarity_is_ordered_into_blocks(fit, ax):
    image = plots.similarity(fit, ax=ax).images[0].get_array()
    ordered = np.sort(fit.labels_)
    np.testing.assert_array_equal(image > 0.5, ordered[:, None] == ordered)


def test_similarity_of_many_rows_needs_no_whole_matrix_and_keeps_small_clusters(ax):
    fit = bare_fit()
    fit.labels_, fit.row_names_ = np.repeat([0, 1, 2], [99_990, 1, 9]), np.arange(100_000)
    fit.idata_ = to_idata({"partitions": {"labels": np.tile(fit.labels_, (1, 3, 1))}})
    image = plots.similarity(fit, ax=ax).images[0].get_array()
    assert len(image) <= 510 and len(np.unique(image, axis=0)) == 3


def test_heat_map_shows_the_selected_variables_by_cluster(fit, ax):
    image = plots.heat_map(fit, made_up_table(), ax=ax).images[0].get_array()
    assert image.argmax(axis=0).tolist() == np.sort(fit.labels_).tolist()
    assert names(ax.get_yticklabels())[::2] == [r"\$\broken{\$", "f"]


def test_heat_map_chooses_variables_itself_if_the_fit_does_not(ax):
    image = plots.heat_map(bare_fit(), made_up_table(), n_variables=3, ax=ax).images[0].get_array()
    assert image.argmax(axis=0).tolist() == np.sort(bare_fit().labels_).tolist()


def test_heat_map_has_the_markers_and_the_rows_of_a_rare_cluster(ax):
    labels = np.repeat([0, 1, 2], [3000, 2000, 10])
    X = np.random.default_rng(0).normal(size=(5010, 60))
    X[:, :50] += 3 * labels[:, None] % 6
    X[labels == 2, 59] += 4
    plots.heat_map(told(X, labels), X, n_variables=6, ax=ax)
    assert "59" in names(ax.get_yticklabels())
    assert ax.images[0].get_array()[-1, -10:].mean() > 3


def test_heat_map_has_a_bar_for_each_annotation_that_follows_its_rows(fit, ax):
    sheet = pd.DataFrame({"kind": np.array(list("abc"))[fit.labels_]}, fit.row_names_)
    sheet["age"] = np.arange(24.0)
    plots.heat_map(fit, made_up_table(), annotations=sheet.sample(frac=1, random_state=0), ax=ax)
    bars = {names(bar.get_yticklabels())[0]: bar for bar in ax.child_axes if bar.images}
    key, colours = bars["kind"].get_legend(), bars["kind"].images[0].get_array()[0]
    assert set(bars) == {"kind", "age"} and names(key.texts) == ["a", "b", "c"]
    expected = np.array([patch.get_facecolor() for patch in key.legend_handles])
    np.testing.assert_allclose(colours, expected[np.sort(fit.labels_)])


def test_the_bands_between_two_counts_hold_every_row_once(fit, ax):
    plots.alternatives(fit, ax=ax)
    assert len(ax.patches) == 1 + 2 + 3 + 4 and "3\nreported" in names(ax.get_xticklabels())
    for bands in ax.collections:
        widths = [path.vertices[-2, 1] - path.vertices[0, 1] for path in bands.get_paths()]
        assert sum(widths) == pytest.approx(1)
    assert len(widths) == len(set(zip(fit.labels_, fit.labels_at(4), strict=True)))


def test_another_table_is_refused(fit, ax):
    with pytest.raises(ValueError, match="24 rows x 8 columns"):
        plots.heat_map(fit, made_up_table().T, ax=ax)
    with pytest.raises(ValueError, match="same order"):
        plots.heat_map(fit, made_up_table()[::-1], ax=ax)


def test_profiles_from_the_data_are_the_clusters_means(fit, ax):
    lines = plots.profiles(bare_fit(), made_up_table(), ax=ax).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], fit.means_)


def test_factors_defaults_to_the_pair_that_separates(fit, ax):
    plots.factors(fit, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("factor 2", "factor 4")
    with pytest.raises(ValueError, match="from 0 to 3"):
        plots.factors(fit, pair=(0, 4), ax=ax)


def test_dendrogram_ranks_the_bayes_factors(fit, ax):
    bars = plots.dendrogram(fit, n_variables=3, ax=ax).figure.axes[1].patches
    assert [bar.get_width() for bar in bars] == [9, 7, 5]


@pytest.mark.slow
def test_dendrogram_of_replicates_has_a_leaf_for_each_type_in_its_clusters_colour(ax):
    rng = np.random.default_rng(0)
    types = np.tile(list("abcd"), 3)
    X = rng.normal(size=(12, 30)) + 4 * np.isin(types, ["a", "c"])[:, None] * rng.normal(size=30)
    plots.dendrogram(SpikeSlabClustering(2, refine=True).fit(X, groups=types), ax=ax)
    colours = {tick.get_text(): tick.get_color() for tick in ax.get_yticklabels()}
    assert colours["a"] == colours["c"] != colours["b"] == colours["d"]


def test_bic_leaves_out_collapsed_models(fit, ax):
    assert [list(line.get_ydata()) for line in plots.bic(fit, ax=ax).lines] == [[-30, -10], [-40]]
