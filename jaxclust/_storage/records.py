"""Every kind of object that a file may hold, and how each is taken apart and put together.

Loading calls nothing but the ``build`` functions here and the estimators' own, so a file cannot
make it run other code.
The names, and the order of the parts, are the file format: add to them, never change them.
"""

import datetime
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxclust._common.devices import device_name
from jaxclust._posterior.idata import as_datatree, from_datatree

_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}

# Each class with the attributes that are its constructor's arguments, in order.
_NUMPYRO = {
    "AffineTransform": ("loc", "scale"),
    "Beta": ("concentration1", "concentration0"),
    "BetaProportion": ("mean", "concentration"),
    "Cauchy": ("loc", "scale"),
    "Delta": ("v",),
    "ExpTransform": (),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Kumaraswamy": ("concentration1", "concentration0"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Logistic": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "Pareto": ("scale", "alpha"),
    "SigmoidTransform": (),
    "StudentT": ("df", "loc", "scale"),
    "TransformedDistribution": ("base_dist", "transforms"),
    "TwoSidedTruncatedDistribution": ("base_dist", "low", "high"),
    "Uniform": ("low", "high"),
}


class Record(NamedTuple):
    matches: Callable[[Any], bool]
    parts: Callable[[Any], Sequence[Any]]
    build: Callable[..., Any]


Records = dict[str, Record]


def _is_draws(value: Any) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def _instance(*classes: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, classes)


def _exactly(kind: type) -> Callable[[Any], bool]:
    """Subclasses such as named tuples would come back as something else, so they do not match."""
    return lambda value: type(value) is kind


def _draws_parts(draws: Any) -> list[Any]:
    return [{node.path: node.to_dataset(inherit=False) for node in as_datatree(draws).subtree}]


def _dataset_parts(dataset: xr.Dataset) -> list[Any]:
    variables = [
        {name: (array.dims, array.values, dict(array.attrs)) for name, array in arrays.items()}
        for arrays in (dataset.data_vars, dataset.coords)
    ]
    return [*variables, dict(dataset.attrs)]


def _cells(values: pd.Index | pd.Series) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _frame_parts(frame: pd.DataFrame) -> list[Any]:
    """One block where the columns share a NumPy type, since there may be thousands of them."""
    dtypes = set(frame.dtypes)
    if len(dtypes) <= 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return [frame.to_numpy(), frame.index, frame.columns]
    return [[_cells(column) for _, column in frame.items()], frame.index, frame.columns]


def _build_frame(cells: Any, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    if isinstance(cells, np.ndarray):
        return pd.DataFrame(cells, index, columns, dtype=cells.dtype)
    series = {place: pd.Series(column, dtype=column.dtype) for place, column in enumerate(cells)}
    return pd.DataFrame(series).set_axis(index, axis=0).set_axis(columns, axis=1)


def _build_bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    bits = _BIT_GENERATORS[state["bit_generator"]]()
    bits.state = state
    return bits


def _build_random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]]())
    random_state.set_state(state)
    return random_state


def _is_numpyro(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.") and type(value).__name__ in _NUMPYRO


def _numpyro_parts(value: Any) -> list[Any]:
    name = type(value).__name__
    return [name, *(getattr(value, attribute) for attribute in _NUMPYRO[name])]


def _build_numpyro(name: str, *arguments: Any) -> Any:
    if name not in _NUMPYRO:
        raise KeyError(name)
    from numpyro import distributions

    home = distributions.transforms if name.endswith("Transform") else distributions
    return getattr(home, name)(*arguments)


# The first match is taken, so a class stands before those it derives from.
RECORDS: Records = {
    "tuple": Record(_exactly(tuple), list, lambda *items: items),
    "set": Record(_exactly(set), list, lambda *items: set(items)),
    "range": Record(_exactly(range), lambda steps: [steps.start, steps.stop, steps.step], range),
    "path": Record(_instance(PurePath), lambda path: [str(path)], Path),
    "missing": Record(lambda value: value is pd.NA, lambda _: [], lambda: pd.NA),
    "timestamp": Record(
        _instance(datetime.datetime), lambda time: [time.isoformat()], pd.Timestamp
    ),
    "date": Record(
        _instance(datetime.date), lambda date: [date.isoformat()], datetime.date.fromisoformat
    ),
    "time": Record(
        _instance(datetime.time), lambda time: [time.isoformat()], datetime.time.fromisoformat
    ),
    "timedelta": Record(_instance(datetime.timedelta), lambda span: [str(span)], pd.Timedelta),
    "period": Record(_instance(pd.Period), lambda period: [str(period), period.freqstr], pd.Period),
    "interval": Record(
        _instance(pd.Interval), lambda span: [span.left, span.right, span.closed], pd.Interval
    ),
    "categorical": Record(
        _instance(pd.Categorical),
        lambda cells: [cells.codes, cells.categories, cells.ordered],
        pd.Categorical.from_codes,
    ),
    "pandas_array": Record(
        _instance(pd.api.extensions.ExtensionArray),
        lambda cells: [cells.tolist(), str(cells.dtype)],
        pd.array,
    ),
    "range_index": Record(
        _instance(pd.RangeIndex),
        lambda index: [index.start, index.stop, index.step, index.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi_index": Record(
        _instance(pd.MultiIndex),
        lambda index: [list(index.levels), list(index.codes), list(index.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": Record(
        _instance(pd.Index),
        lambda index: [_cells(index), index.name],
        lambda cells, name: pd.Index(cells, dtype=cells.dtype, name=name, tupleize_cols=False),
    ),
    "series": Record(
        _instance(pd.Series),
        lambda series: [_cells(series), series.index, series.name],
        lambda cells, index, name: pd.Series(cells, index, dtype=cells.dtype, name=name),
    ),
    "frame": Record(_instance(pd.DataFrame), _frame_parts, _build_frame),
    "dataset": Record(_instance(xr.Dataset), _dataset_parts, xr.Dataset),
    "draws": Record(
        _is_draws, _draws_parts, lambda groups: from_datatree(xr.DataTree.from_dict(groups))
    ),
    "random_state": Record(
        _instance(np.random.RandomState),
        lambda random_state: [random_state.get_state(legacy=False)],
        _build_random_state,
    ),
    "generator": Record(
        _instance(np.random.Generator),
        lambda generator: [generator.bit_generator.state],
        lambda state: np.random.Generator(_build_bit_generator(state)),
    ),
    "device": Record(_instance(jax.Device), lambda device: [device_name(device)], str),
    "numpyro": Record(_is_numpyro, _numpyro_parts, _build_numpyro),
}
