"""Logarithms are taken of long tails, and of nothing that only looks like one."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from jaxclust._prepare.logarithms import fit_logarithms, take_logarithms

GROUPS = np.arange(200) % 3
SKEWED = {
    "log-normal cells": lambda rng: rng.lognormal(5, 1, 200) * rng.lognormal(0, 1, (60, 200)),
    "rows too few to lean": lambda rng: (
        rng.lognormal(5, 1.5, 400) * rng.lognormal(0, 0.1, (8, 400))
    ),
    "one population": lambda rng: rng.lognormal(0, 0.7, (200, 5)),
    "wine": lambda rng: load_wine().data,
}
LEFT_ALONE = {
    "short tails": lambda rng: rng.beta(rng.uniform(1, 3, 200), 8, (60, 200)),
    "like spreads": lambda rng: rng.exponential(size=(60, 200)) ** 1.5 + rng.normal(size=200),
    "pixels": lambda rng: load_digits().data,
    "columns in their own units": lambda rng: load_breast_cancer().data,
    "unlike spreads": lambda rng: rng.normal(4 * GROUPS**2, 0.3 * 3**GROUPS, (2, 200)).T,
    "few rows": lambda rng: rng.lognormal(0, 1, (5, 1)),
}


@pytest.mark.parametrize("name", SKEWED)
def test_long_tails_are_logged(name):
    assert all(fit_logarithms(SKEWED[name](np.random.default_rng(seed))) for seed in range(3))


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_other_tables_are_left_alone(name):
    tables = [LEFT_ALONE[name](np.random.default_rng(seed)) for seed in range(3)]
    assert not any(map(fit_logarithms, tables))


def test_gaussian_columns_beside_skewed_ones_are_left_alone():
    values = np.random.default_rng(0).normal(size=(200, 10))
    values[:, :3] = np.exp(values[:, :3])
    assert fit_logarithms(values)["sign"].tolist() == [1] * 3 + [0] * 7


def test_the_noise_of_faint_cells_is_not_magnified():
    rng, levels = np.random.default_rng(0), np.geomspace(1, 1e4, 200)
    values = levels * rng.lognormal(0, 0.4, (60, 200)) + rng.normal(0, 5, (60, 200))
    spreads = take_logarithms(fit_logarithms(values), values).std(axis=0)
    assert spreads[:40].mean() < spreads[-40:].mean()
