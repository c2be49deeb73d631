"""Predictive densities, for scikit-learn's model selection and for ArviZ."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.arguments import check_integer, check_random_state, seed_from
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import listed
from jaxclust._estimator.accounting import Account, mark_of
from jaxclust._estimator.forecast import Forecast, places_among
from jaxclust._posterior.idata import as_datatree, from_datatree
from jaxclust._posterior.mixtures import Predictive
from jaxclust._posterior.partitions import spread
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values

if TYPE_CHECKING:
    from xarray import Dataset

Draw = dict[str, np.ndarray]

# Importance sampling needs a few hundred draws; more are kept while they hold few numbers.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_CELLS = 200, 1000, 2**21
# A table this small is kept, so that `idata_` can have the clusters' means.
_KEPT_COLUMNS, _KEPT_CELLS = 50, 2**18

# Outside the estimators, so that neither `save` nor pickle carries what can be computed again.
_COMPLETED: WeakKeyDictionary[Any, tuple[Any, Any, Any]] = WeakKeyDictionary()


class _Variables(NamedTuple):
    values: Values
    names: np.ndarray


class ScoringMixin:
    """An estimator calls `_keep_predictive` in its `_fit`, and writes `_predictive_of`.

    One that hands its table to another estimator, `model_`, needs neither.
    """

    _saved: ClassVar[dict[str, str]] = {
        "scoring": "_scoring",
        "accounts": "_accounts",
        "given": "_given",
    }

    @property
    def idata_(self: Any) -> Any:
        """The draws, for ArviZ. Two groups, ``log_likelihood`` and ``clusters``, are computed when
        they are first read."""
        drawn, given = vars(self._modeller).get("idata_"), vars(self).get("_given")
        if drawn is None:
            raise AttributeError("idata_ needs a fit that sampled partitions.")
        if given is None:  # The fit is under way, or comes from the first release.
            return drawn
        known = _COMPLETED.get(self)
        if known is None or known[0] is not drawn or known[1] is not given:
            known = _COMPLETED[self] = drawn, given, self._completed(drawn)
        return known[2]

    @idata_.setter
    def idata_(self, drawn: Any) -> None:
        vars(self)["idata_"] = drawn

    def score_samples(self: Any, X: Any) -> Float[np.ndarray, " rows"]:
        """The log predictive density of each row, with its cluster summed out.

        It is a density of all the observed cells in the input's units, whatever columns or
        components the fit set aside, so fits with different arguments can be compared.
        """
        return self._score_table(self._new_table(X))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`, which ``GridSearchCV`` maximises."""
        return float(self.score_samples(X).mean())

    def sample_posterior_predictive(self: Any, n_draws: int = 25, *, random_state: Any = 0) -> Any:
        """`idata_` with simulated tables and the fitted one, for ArviZ's predictive checks.

        Parameters
        ----------
        n_draws : int
            Tables to simulate from each chain, at most one for each draw that the fit kept.
        random_state : int, RandomState, Generator or None

        Returns
        -------
        DataTree or InferenceData
            ``X`` in ``posterior_predictive`` and ``observed_data`` is rows x columns: the
            input's columns in their units, or the factors if the model saw only those.
        """
        import xarray as xr

        from jaxclust._posterior.derived import axis_labels

        check_integer("n_draws", n_draws)
        check_random_state(random_state)
        self._check_sampled()
        forecast = self._forecast()
        tables = forecast.simulate(n_draws, np.random.default_rng(seed_from(random_state)))
        values, names = forecast.observed()
        labels = {"row": axis_labels(forecast.model.row_names_), "column": axis_labels(names)}
        coords = _numbered(tables.shape) | labels
        groups = self._groups(vars(forecast.model)["idata_"]) | {
            "observed_data": xr.Dataset({"X": (list(labels), values)}, labels),
            "posterior_predictive": xr.Dataset({"X": (list(coords), tables)}, coords),
        }
        return from_datatree(xr.DataTree.from_dict(groups))

    def cluster_draws(self: Any, X: Any = None, variables: Sequence[Any] | None = None) -> Any:
        """Draws of each cluster's weight and mean, numbered as in `labels_`, for ArviZ.

        Parameters
        ----------
        X : the fitted table, optional
            Needed for the means, unless the table has at most 50 columns and 262,144 cells.
        variables : list of column names, optional
            Whose means to draw; by default, every column's.

        Returns
        -------
        DataTree or InferenceData
            With ``weights`` and ``means`` in ``posterior``.
        """
        import xarray as xr

        self._check_sampled()
        found = self._kept_variables()
        if X is not None or variables is not None:
            found = self._chosen_variables(X, variables)
        group = self._cluster_group(self._modeller.idata_, found).load().drop_attrs()
        return from_datatree(xr.DataTree.from_dict({"posterior": group}))

    def _predictive_of(self, draw: Draw, fitted: Values) -> Predictive:
        """The law of a row under one of the draws that `_keep_predictive` was given."""
        raise NotImplementedError

    def _keep_predictive(
        self,
        fitted: Values,
        draws: Mapping[str, Any] | Iterable[Sequence[Mapping[str, Any]]] = (),
        units: Int[np.ndarray, " rows"] | None = None,
    ) -> None:
        """Keep the prepared rows and some draws. Nothing is computed until a user asks.

        `draws` maps names to arrays of shape (chains, draws, ...), or is rounds of one mapping
        for each chain, as `Run.further_positions` yields. A point estimate gives none.
        `units` numbers the sets of rows that `Predictive.left_out` leaves out together.
        """
        arrays = draws if isinstance(draws, Mapping) else _stacked(list(draws))
        if arrays:
            cells = sum(np.size(array[0, 0]) for array in arrays.values())
            n_chains, n_draws = next(iter(arrays.values())).shape[:2]
            kept = _thinned(n_chains, n_draws, cells)
            arrays = {name: np.asarray(array)[:, kept] for name, array in arrays.items()}
        self._scoring: dict[str, Any] = {
            "fitted": np.asarray(fitted),
            "draws": arrays,
            "units": units,
        }

    def _account_for(self: Any, step: Step, before: Table, after: Table) -> None:
        """After `step` is fitted. The first step's columns are idle for every estimator."""
        place = next((at for at, own in enumerate(self._steps) if own is step), len(self._steps))
        account = Account.of(step, before, after) if place else Account("exact")
        vars(self).setdefault("_accounts", {})[str(place)] = account.as_plain_data()

    def _keep_for_scoring(self: Any, given: Table) -> None:
        """After `_fit`. `given` has the kept columns in the input's units, with their gaps."""
        n_rows, n_columns = given.values.shape
        kept = {"mark": mark_of(given.values)}
        is_small = n_columns <= _KEPT_COLUMNS and n_rows * n_columns <= _KEPT_CELLS
        if is_small and "idata_" in vars(self._modeller):
            kept |= {name: np.array(at) for name, at in self._variables(given)._asdict().items()}
        self._given = kept
        scoring = vars(self._modeller).get("_scoring")
        if scoring and not given.is_sparse and np.may_share_memory(scoring["fitted"], given.values):
            scoring["fitted"] = scoring["fitted"].copy()  # It may be the user's own array.

    def _score_table(self, table: Table) -> Float[np.ndarray, " rows"]:
        return self._forecast().log_density(table)

    @property
    def _modeller(self) -> Any:
        return vars(self).get("model_", self)

    def _check_sampled(self: Any) -> None:
        check_is_fitted(self)
        if "idata_" not in vars(self._modeller):
            raise ValueError("This fit has no posterior draws. Fit again with method='mcmc'.")

    def _forecast(self: Any) -> Forecast:
        if "_scoring" not in vars(self._modeller):
            raise ValueError(
                "This fit was made by a release that kept no predictive draws. Refit it to score "
                "or simulate rows."
            )
        trail = [
            (step, Account(**vars(fit).get("_accounts", {}).get(str(place), {"kind": "opaque"})))
            for fit in dict.fromkeys([self, self._modeller])
            for place, step in enumerate(fit._steps)
        ]
        # A copy, since what is computed later must outlive the estimator and any later fit.
        model = object.__new__(type(self._modeller))
        vars(model).update(vars(self._modeller))
        return Forecast(model, trail, self._given["mark"])

    def _completed(self, drawn: Any) -> Any:
        import xarray as xr

        return from_datatree(xr.DataTree.from_dict(self._groups(drawn)))

    def _groups(self, drawn: Any) -> dict[str, "Dataset"]:
        from jaxclust._posterior import derived

        model, rows = self._modeller, derived.axis_labels(self._modeller.row_names_)
        groups = {name: node.to_dataset() for name, node in as_datatree(drawn).children.items()}
        for name, group in groups.items():
            if group.sizes.get("row") == len(rows):
                groups[name] = group.assign_coords(row=rows)
        groups["clusters"] = self._cluster_group(drawn, self._kept_variables())
        if "_scoring" in vars(model):
            forecast = self._forecast()
            units = {"row": rows}
            if forecast.units is not None:
                units = {"type": derived.axis_labels(model.leaf_names_)}
            (n_chains, n_draws), n_drawn = forecast.shape, groups["posterior"].sizes["draw"]
            repeats = derived.repeats_needed(n_chains * n_draws, n_chains * n_drawn)
            coords = _numbered((n_chains, repeats * n_draws)) | units
            compute = partial(derived.smoothable, forecast.left_out, repeats)
            group = derived.on_use({"X": (list(coords), compute)}, coords)
            groups["log_likelihood"] = derived.marked(group, forecast.mark, forecast.words)
        return groups

    def _cluster_group(self: Any, drawn: Any, variables: _Variables | None) -> "Dataset":
        from jaxclust._posterior import derived

        draws = drawn["partitions"]["labels"].values
        draws = draws[:, _thinned(len(draws), draws.shape[1], draws.shape[2] // 4)]
        rows = places_among(self.row_names_, self._modeller.row_names_)
        labels = self._modeller.labels_ if rows is None else self.labels_[rows]
        partitions = draws, labels, self.n_clusters_
        coords = _numbered(draws.shape) | {"cluster": np.arange(self.n_clusters_)}
        entries = {"weights": (list(coords), partial(derived.cluster_weights, *partitions))}
        if variables is not None and rows is not None:
            n_means = self.n_clusters_ * len(variables.names)
            task = f"Drawing {n_means:,} means"
            require_memory(16 * n_means * draws[..., 0].size, task, "Name fewer variables.")
            coords["column"] = derived.axis_labels(variables.names)
            means = partial(derived.cluster_means, *partitions, variables.values[rows])
            entries["means"] = list(coords), means
        return derived.on_use(entries, coords)

    def _kept_variables(self) -> _Variables | None:
        given = vars(self).get("_given", {})
        return _Variables(given["values"], given["names"]) if "values" in given else None

    def _chosen_variables(self: Any, X: Any, names: Sequence[Any] | None) -> _Variables:
        columns = self.column_names_[self._kept]
        wanted = list(columns) if names is None else [names] if isinstance(names, str) else names
        if unknown := [name for name in wanted if name not in set(columns.tolist())]:
            raise ValueError(f"variables names no fitted column: {listed(unknown)}.")
        if X is None:
            if (kept := self._kept_variables()) is None or len(kept.names) != len(columns):
                raise ValueError("The means of these variables need X, the fitted table.")
            chosen = np.isin(columns, wanted)
            return _Variables(kept.values[:, chosen], kept.names[chosen])
        table = self._new_table(X).with_columns(self._kept)
        if mark_of(table.values) != vars(self).get("_given", {}).get("mark", mark_of(table.values)):
            raise ValueError("X must be the table that was fitted, with its rows in that order.")
        return self._variables(table, np.isin(self.column_names_, wanted))

    def _variables(self: Any, table: Table, wanted: np.ndarray | None = None) -> _Variables:
        """What has a mean: the numbers, at one depth if rows were normalised, and each level."""
        if hasattr(self, "_comparable"):
            table = self._comparable(table, logged=False)
        wanted = table.kept if wanted is None else wanted
        if getattr(self._modeller, "levels_", None) is None:
            table = table.with_columns(wanted[table.kept]).dense()
            return _Variables(table.values, table.column_names[table.kept])
        values, columns, levels = self._modeller._indicators(table)
        pairs = zip(table.column_names[columns], levels, strict=True)
        names = np.array(
            [f"{name}" if at is None else f"{name}={at}" for name, at in pairs], object
        )
        return _Variables(values[:, wanted[columns]], names[wanted[columns]])


def _thinned(n_chains: int, n_draws: int, cells_a_draw: int) -> Int[np.ndarray, " kept"]:
    wanted = int(np.clip(_MOST_CELLS // max(cells_a_draw, 1), _FEWEST_DRAWS, _MOST_DRAWS))
    return spread(n_draws, -(-wanted // n_chains))


def _numbered(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}


def _stacked(rounds: list[Sequence[Mapping[str, Any]]]) -> Draw:
    """Arrays of shape (chains, draws, ...), padded with zeros where the slots grew."""

    def stack(name: str) -> np.ndarray:
        parts = [np.asarray(draw[name]) for chain in zip(*rounds, strict=True) for draw in chain]
        stacked = np.zeros((len(parts), *map(max, zip(*map(np.shape, parts), strict=True))))
        stacked = stacked.astype(parts[0].dtype)
        for place, part in enumerate(parts):
            stacked[place, ...][tuple(map(slice, part.shape))] = part
        return stacked.reshape(len(rounds[0]), len(rounds), *stacked.shape[1:])

    return {name: stack(name) for name in rounds[0][0]} if rounds else {}
