import numpy as np
import pytest

from jaxclust._cohorts.drift import warn_if_unlike
from jaxclust._read.conversion import as_table
from tests.jaxclust.cohorts.studies import NARROW, WIDE, cohort, first
from tests.jaxclust.made_up_fit import told


@pytest.mark.parametrize("n_genes", [WIDE, NARROW])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda X: 2**X, "raw values, where the fitted ones were logarithms"),
        (lambda X: (X - X.mean()) / X.std(), "z-scores"),
        (lambda X: np.roll(X, 1, axis=1), "another order"),
        (lambda X: 100 * X, "another platform, unit"),
    ],
)
def test_rows_on_another_scale_are_warned_of_with_the_cause(change, cause, n_genes):
    with pytest.warns(UserWarning, match=f"The new rows are unlike those fitted.*{cause}"):
        warn_if_unlike(first(n_genes), as_table(change(cohort([10, 10, 10], n_genes)[0])))


def test_logarithms_ranks_and_strangers_are_named():
    (table, kinds), new = cohort([30, 20, 15], seed=0), cohort([10, 10, 10, 10])[0]
    with pytest.warns(UserWarning, match="be logarithms"):
        warn_if_unlike(told(2**table, kinds), as_table(new))
    with pytest.warns(UserWarning, match="be ranks"):
        warn_if_unlike(first(), as_table(new.rank(axis=1)))
    with pytest.warns(UserWarning, match=r"25% of the new rows \('c1-30'.*never saw"):
        warn_if_unlike(first(), as_table(new))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_genes", [WIDE, NARROW])
def test_like_rows_pass_in_silence(n_genes):
    fitted, new = cohort([30, 20, 15], n_genes, seed=0)[0], cohort([0, 0, 40], n_genes)[0]
    holed = new.mask(np.random.default_rng(0).random(new.shape) < 0.5)
    for rows in (fitted, new, new[:1], new.iloc[[0] * 5], holed, new * np.nan):
        warn_if_unlike(first(n_genes), as_table(rows))
