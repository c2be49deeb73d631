"""First and second cohorts cut from labelled tables, and fits of them that are made once."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

import jaxclust
from benchmarks.accuracy.corpus import Study

Rows = Bool[np.ndarray, " rows"]


def first_half(study: Study) -> Rows:
    """Half of each class, at random."""
    chance = pd.Series(np.random.default_rng(0).random(len(study.classes)))
    return (chance.groupby(study.classes).rank() % 2 == 1).to_numpy()


def held_out(study: Study) -> Rows:
    """The rows of the second largest class."""
    return study.classes == np.argsort(-np.bincount(study.classes), kind="stable")[1]


def fitted(table: pd.DataFrame, name: str, folder: Path | None, **arguments: Any) -> Any:
    """`cluster`'s fit, read from `folder` if an earlier run left it there."""
    if folder and (folder / f"{name}.nc").exists():
        return jaxclust.load(folder / f"{name}.nc")
    fit = jaxclust.cluster(table, random_state=0, **arguments)
    if folder:
        fit.save(folder / f"{name}.nc")
    return fit
