"""What `Impute` and `SharedFactors` must not do to a table."""

import numpy as np
import pytest

from jaxclust._prepare.imputation import fit_imputation, impute
from jaxclust._prepare.shared_factors import SharedFactors, factor_evidence
from jaxclust._read.conversion import as_table
from jaxclust._read.table import standardise


def with_one_factor(loadings, n_rows=200):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=n_rows)
    noise = rng.normal(size=(n_rows, len(loadings))) * np.sqrt(1 - loadings**2)
    return standardise(np.outer(factor, loadings) + noise)[0], factor


def fitted(values, n_factors=1):
    step = SharedFactors(n_factors, np.ones(values.shape[1], bool))
    return step, step.fit(as_table(values)).values


@pytest.mark.filterwarnings("ignore:Imputed")
def test_a_wide_table_is_filled_without_noise_from_near_rows():
    rng = np.random.default_rng(0)
    centres = 5 * rng.normal(size=(10, 100))[np.arange(100) % 10]
    missing = rng.random(centres.shape) < 0.1
    values = np.where(missing, np.nan, centres + rng.normal(size=centres.shape))
    assert (impute(fit_imputation(values), values, fitting=True) - centres)[missing].std() < 0.6


def test_a_factor_rests_on_its_precise_columns():
    values, factor = with_one_factor(np.repeat([0.97, 0.4], [3, 30]))
    assert abs(np.corrcoef(fitted(values)[1][:, 0], factor)[0, 1]) > 0.98


def test_a_copied_column_neither_becomes_the_factor_nor_divides_by_zero():
    values, factor = with_one_factor(np.full(30, 0.5))
    values[:, 1] = values[:, 0]
    assert abs(np.corrcoef(fitted(values)[1][:, 0], factor)[0, 1]) > 0.7
    copies = np.tile(values[:, :1], 10)
    step, prepared = fitted(copies, 3)
    assert step.n_factors == 1 and np.isfinite(factor_evidence(copies)).all()
    assert np.abs(prepared[:, 1:]).max(initial=0) < 1e-6


def test_a_row_with_one_cell_gets_no_wild_factor():
    step, row = fitted(with_one_factor(np.full(100, 0.5))[0])[0], np.full((2, 100), np.nan)
    row[0, 0] = 3
    assert np.abs(step._factors(row)).max() < 3


@pytest.mark.parametrize(("shape", "most"), [((200, 9), 1), ((8, 200), 2), ((200, 400), 30)])
def test_factors_are_few_beside_the_rows_and_columns(shape, most):
    assert len(factor_evidence(np.random.default_rng(0).normal(size=shape))) == most
