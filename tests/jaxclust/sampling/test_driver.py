import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from jaxclust._estimator.sampled import Plan
from jaxclust._sampling import chunk, driver
from jaxclust._sampling.keys import iteration_key
from jaxclust._search.starts import dispersed_labels
from tests.enumeration import LEVEL, chi_squared_p_value, partitions, probabilities, state_numbers
from tests.toy_estimator import VALUES, Toy, toy_model

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def plain():
    return Toy().fit(VALUES)


def assert_same_run(one, other):
    np.testing.assert_array_equal(one.draws_, other.draws_)
    np.testing.assert_array_equal(one.averages_, other.averages_)
    np.testing.assert_allclose(*(fit.tempering_["inverse_temperatures"] for fit in (one, other)))


def stop_at(monkeypatch, iteration, error):
    """Run in chunks of seven, and raise `error` in the first that starts at or past `iteration`."""
    advanced = driver.Driver._advanced

    def failing(self, n_steps):
        if self._progress.iteration >= iteration:
            raise error
        return advanced(self, n_steps)

    monkeypatch.setattr(driver, "capacity", lambda n_items: 7)
    monkeypatch.setattr(driver.Driver, "_advanced", failing)


def test_a_tempered_run_matches_the_enumerated_posterior(x64):
    fit = Toy(n_draws=8000).fit(VALUES)
    positions = {"labels": partitions(6)}
    exact = probabilities(toy_model(VALUES, 6).log_density, positions)
    numbers = state_numbers({"labels": fit.draws_[:, ::4].reshape(-1, 6)}, positions)
    assert chi_squared_p_value(numbers, exact) > LEVEL
    together = positions["labels"][:, :, None] == positions["labels"][:, None, :]
    np.testing.assert_allclose(fit.similarity_, np.tensordot(exact, together, 1), atol=0.03)
    np.testing.assert_allclose(fit.averages_.mean(axis=0), exact @ together[:, 0], atol=0.02)
    assert (fit.tempering_["round_trips"] > 100).all()


def test_keys_give_independent_uniforms_across_seeds_chains_and_iterations(x64):
    def uniforms(*counters):
        return jax.vmap(lambda key: jax.random.uniform(key, (2,)))(
            jax.random.split(iteration_key(*counters))
        )

    counters = np.indices((20, 20, 20)).reshape(3, -1)
    cube = np.asarray(jax.jit(jax.vmap(uniforms))(*counters)).reshape(20, 20, 20, 2, 2)
    assert np.unique(cube).size == cube.size
    for axis in range(cube.ndim):
        first, second = (np.moveaxis(cube, axis, 0)[start::2].ravel() for start in (0, 1))
        cells = np.histogram2d(first, second, bins=10, range=[(0, 1), (0, 1)])[0]
        assert stats.chisquare(cells.ravel()).pvalue > LEVEL


def test_an_explicit_number_of_draws_is_obeyed(plain):
    assert plain.idata_["partitions"]["labels"].shape == (3, 120, 6)
    assert set(plain.idata_["posterior"]) == {"log_density", "n_clusters", "partition_entropy"}


def test_an_estimator_may_report_the_count_that_most_draws_have():
    class Counting(Toy):
        _reports_likeliest_count = True

        def _summarise(self, run, *rest):
            """Three draws in five set a random row apart, which no free estimate would."""
            rng, labels = np.random.default_rng(0), 0 * run.draws.labels
            is_apart = rng.random(labels.shape[:2]) < 0.6
            np.put_along_axis(labels, rng.integers(6, size=(3, 120, 1)), is_apart[..., None], -1)
            run.draws.labels[:], run.draws.traces["n_clusters"][:] = labels, 1 + is_apart
            return super()._summarise(run, *rest)

    fit = Counting().fit(VALUES)
    assert fit.n_clusters_ == fit.point_estimate().max() + 1 == 2
    fit._reports_likeliest_count = False
    assert fit.point_estimate().max() == 0


def test_chunking_and_the_number_of_chains_change_no_draw(plain, monkeypatch):
    monkeypatch.setattr(driver, "capacity", lambda n_items: 7)
    assert_same_run(Toy().fit(VALUES), plain)
    few, more = (Toy(n_chains=n, temperatures=[1, 2, 4]).fit(VALUES) for n in (2, 3))
    np.testing.assert_array_equal(few.draws_, more.draws_[:2])
    np.testing.assert_array_equal(few.tempering_["inverse_temperatures"], [1, 0.5, 0.25])


def test_slots_grow_without_changing_a_draw(plain):
    assert plain.draws_.max() >= 3
    assert_same_run(Toy(n_slots=3).fit(VALUES), plain)


def test_a_second_fit_of_the_same_shape_traces_nothing(plain, monkeypatch):
    monkeypatch.setattr(chunk, "_iterate", None)
    other = Toy(n_draws=33, n_warmup=5, n_chains=2, random_state=1).fit(VALUES[::-1])
    assert other.draws_.shape == (2, 33, 6)


def test_left_alone_a_run_doubles_until_it_converges():
    fit = Toy(n_draws=None).fit(VALUES)
    assert fit.converged_
    assert 100 < fit.draws_.shape[1] < 2400


def test_a_run_that_reaches_its_limit_says_so():
    with pytest.warns(ConvergenceWarning, match="raise n_draws"):
        fit = Toy(n_draws=None, plan=Plan(40, 20, 40)).fit(VALUES)
    assert not fit.converged_
    assert fit.draws_.shape[1] == 40


def test_the_progress_bar_shows_when_asked(capsys):
    Toy(progress=True).fit(VALUES)
    assert "160/160" in capsys.readouterr().err
    Toy().fit(VALUES)
    assert capsys.readouterr().err == ""


def test_ctrl_c_keeps_the_draws_so_far(plain, monkeypatch):
    stop_at(monkeypatch, 70, KeyboardInterrupt)
    with pytest.warns(ConvergenceWarning, match="Interrupted after"):
        fit = Toy().fit(VALUES)
    n_kept = fit.draws_.shape[1]
    assert 30 <= n_kept < 40
    np.testing.assert_array_equal(fit.draws_, plain.draws_[:, :n_kept])
    assert not fit.converged_


def test_ctrl_c_in_warm_up_has_nothing_to_keep(monkeypatch):
    stop_at(monkeypatch, 10, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        Toy().fit(VALUES)


@pytest.mark.parametrize("iteration", [0, 15, 40, 101])
def test_a_stopped_run_resumes_to_the_same_draws(plain, monkeypatch, tmp_path, iteration):
    settings = {"checkpoint": tmp_path / "run.npz", "n_slots": 3}
    with monkeypatch.context() as patch:
        stop_at(patch, iteration, SystemExit)
        with pytest.raises(SystemExit):
            Toy(**settings).fit(VALUES)
    assert_same_run(Toy(**settings).fit(VALUES), plain)


def test_a_finished_run_is_extended_without_redoing_it(plain, monkeypatch, tmp_path):
    fit = Toy(n_draws=70, checkpoint=tmp_path / "run.npz").fit(VALUES)
    assert_same_run(fit.set_params(n_draws=120).fit(VALUES), plain)
    stop_at(monkeypatch, 0, AssertionError)
    assert_same_run(fit.fit(VALUES), plain)


def test_an_unseeded_run_resumes_with_the_seed_it_began_with(tmp_path):
    fit = Toy(random_state=None, checkpoint=tmp_path / "run.npz")
    first = fit.fit(VALUES).draws_
    np.testing.assert_array_equal(fit.set_params(n_draws=130).fit(VALUES).draws_[:, :120], first)


@pytest.mark.parametrize(
    ("changes", "values", "reason"),
    [
        ({"random_state": 1}, VALUES, "random_state was 0 and is now 1"),
        ({"n_chains": 4}, VALUES, "n_chains was 3"),
        ({}, VALUES + 1e-5 * np.eye(6, 2), "other data"),
        ({}, VALUES[::-1], "other data"),
        ({"n_draws": 50}, VALUES, "already holds 120 draws"),
    ],
)
def test_a_checkpoint_refuses_another_run_and_is_left_alone(tmp_path, changes, values, reason):
    path = tmp_path / "run.npz"
    Toy(checkpoint=path).fit(VALUES)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        Toy(checkpoint=path, **changes).fit(values)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_not_overwritten(tmp_path):
    path = tmp_path / "run.npz"
    Toy(checkpoint=path).fit(VALUES)
    for content in (path.read_bytes()[:500], b"id,gene\n1,2\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short, or is not a jaxclust checkpoint"):
            Toy(checkpoint=path).fit(VALUES)
        assert path.read_bytes() == content


def test_starts_have_the_counts_asked_for_even_among_tied_rows():
    starts = dispersed_labels(
        np.repeat([[0.0], [1.0]], 5, axis=0), 4, 1, 7, np.random.default_rng(0)
    )
    assert [np.unique(labels).size for labels in starts] == [7, 5, 3, 1]
