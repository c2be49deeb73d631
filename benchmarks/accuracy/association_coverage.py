"""How often the 95% intervals of `associate` cover the truth, beside those from hard labels.

    python -m benchmarks.accuracy.association_coverage [--tables 100] [--fits FOLDER]

Two normal clusters overlap, and three outcomes depend on the true cluster alone.
"""

import argparse
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import jaxclust
from benchmarks.common.running import show
from jaxclust._results.association import associate

_N_ROWS, _N_COLUMNS, _SHARE = 300, 4, 0.4
# The second cluster's mean less the first's, the same for a share, and its hazard ratio.
_TRUTH = {"number": 1.0, "category": 0.4, "time": 3.0}


def simulated(seed: int, apart: float) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    second = rng.random(_N_ROWS) < _SHARE
    X = rng.normal(size=(_N_ROWS, _N_COLUMNS)) + second[:, None] * apart / np.sqrt(_N_COLUMNS)
    event, end = rng.exponential(1 / _TRUTH["time"] ** second), rng.uniform(0, 3, _N_ROWS)
    sheet = {
        "number": rng.normal(size=_N_ROWS) + _TRUTH["number"] * second,
        "category": rng.random(_N_ROWS) < 0.3 + _TRUTH["category"] * second,
        "unrelated": rng.lognormal(size=_N_ROWS),
        "time": np.minimum(event, end),
        "event": event < end,
    }
    return X, second, pd.DataFrame(sheet)


def fitted(model: str, X: np.ndarray, path: Path | None) -> Any:
    if path and path.exists():
        return jaxclust.load(path)
    fit = getattr(jaxclust, model)(2, random_state=0).fit(X)
    if path:
        fit.save(path)
    return fit


def coverage(fit: Any, second: np.ndarray, sheet: pd.DataFrame) -> dict[str, float]:
    cluster = int(second[fit.labels_ == 1].mean() > second[fit.labels_ == 0].mean())
    table = associate(fit, sheet, ("time", "event"))
    table = table[(table["cluster"] == cluster) & (table["level"] != "False")].set_index("variable")
    found = {}
    for name, truth in _TRUTH.items():
        found[f"{name}: covers"] = (
            table["effect_lower"][name] <= truth <= table["effect_upper"][name]
        )
    found |= {f"{name}: effect": table["effect"][name] for name in _TRUTH}
    return found | {"unrelated: p < 0.05": table["p_value"]["unrelated"] < 0.05}


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--tables", type=int, default=100)
    arguments.add_argument("--apart", type=float, nargs="+", default=[2.5], help="in deviations")
    arguments.add_argument("--models", nargs="+", default=["AutoClustering", "TiedMixture"])
    arguments.add_argument("--fits", type=Path, help="a folder that keeps the fits for next time")
    options, lines = arguments.parse_args(), []
    warnings.simplefilter("ignore")
    for model in options.models:
        for apart in options.apart:
            for seed in range(options.tables):
                X, second, sheet = simulated(seed, apart)
                fit = fitted(model, X, options.fits and options.fits / f"{model}-{apart}-{seed}.nc")
                hard = SimpleNamespace(
                    labels_=fit.labels_, row_names_=fit.row_names_, column_names_=np.arange(0)
                )
                wrong = np.mean(fit.labels_ != second)
                for name, own in {"associate": fit, "hard labels": hard}.items():
                    line = {"model": model, "apart": apart, "from": name}
                    line |= {"misplaced": min(wrong, 1 - wrong)}
                    lines.append(line | coverage(own, second, sheet))
    show(f"The truth is {_TRUTH}", pd.DataFrame(lines).groupby(["model", "apart", "from"]).mean().T)


if __name__ == "__main__":
    main()
