"""`LatentClassMixture`: tables of categorical, count and continuous columns."""

from dataclasses import KW_ONLY, asdict, replace
from itertools import chain
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from sklearn.base import ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.held import Held
from jaxclust._estimator.sampled import Plan, Problem, SampledEstimator
from jaxclust._methods.latent_class import dependence, results
from jaxclust._methods.latent_class.columns import Families
from jaxclust._methods.latent_class.predictive import (
    ClassesPredictive,
    Draw,
    parameters_given,
    predict_from,
    side_by_side,
)
from jaxclust._methods.latent_class.sampler import LatentClassSampler
from jaxclust._methods.latent_class.search import Labels, Search
from jaxclust._posterior.partitions import count_posterior, thin
from jaxclust._read.kinds import check_categorical
from jaxclust._read.mixed import Levels, MixedTable, indicators, mixed_table, recoded
from jaxclust._read.table import Table, Values
from jaxclust._sampling.modes import FAR_BELOW, Origins
from jaxclust._search.modes import differing
from jaxclust.models.contracts import Model
from jaxclust.models.latent_classes import LatentClasses
from jaxclust.models.partition_priors import MixtureOfFiniteMixtures

# Well above 1, so that a few stray rows need strong evidence to be a class.
_DIRICHLET_WEIGHT = 8.0
# Poisson(1) from 1 up, with a floor that keeps a large count possible.
_COUNT_PRIOR = np.maximum(np.cumprod(1 / np.arange(1, 513)) / (np.e - 1), np.finfo(float).tiny)
# The chains may go beyond it.
_MOST_SEARCHED_CLASSES = 30
_SLOT_STEP = 8
_FURTHER_DRAWS = 200
_CHECKED_ROWS, _CHECKED_COLUMNS = 2000, 50
# The search, the sampler and the device each hold the rows' features, of 8 bytes each.
_BYTES_A_FEATURE = 40
_PLAN = Plan(100, 250, 8000, restart_stragglers=True)
# A run stops doubling at about this many multiplications a chain in each product with the rows.
_MOST_WORK = 1e9


def count_prior(n_rows: int, fewest: int = 1, most: int | None = None) -> MixtureOfFiniteMixtures:
    """The bounds are in its table, so that every bound shares one compilation."""
    prior = MixtureOfFiniteMixtures.for_items(n_rows, _COUNT_PRIOR, _DIRICHLET_WEIGHT)
    counts = np.arange(len(prior.log_coefficients))
    allowed = (counts >= fewest) & (counts <= (most or n_rows))
    return replace(prior, log_coefficients=np.where(allowed, prior.log_coefficients, -np.inf))


@with_arguments
class LatentClassMixture(ClusterMixin, SampledEstimator):
    """Cluster a table of mixed columns, and find the columns that separate the clusters.

    Each cluster is one class, within which the columns are independent. Where they are not, the
    model adds classes, and a warning says so. Missing cells are integrated out. Ids, free text and
    dates are left out.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    categorical : list of names or positions, a mask, or None
        Columns whose numbers are codes. Text, boolean and category columns need no mention.
    max_clusters, n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint, progress,\
 device, vectorize, random_state
        As for `FactorMixture`.

    Attributes
    ----------
    column_types_ : input columns
        "binary", "categorical", "count" or "continuous"; None for a column left out.
    levels_ : list
        For each input column, its levels as text; None if it holds numbers.
    means_ : clusters x input columns
        In the input's units; NaN for a column of levels.
    inclusion_probabilities_ : input columns
        For a column's differing between the clusters.
    log_bayes_factors_ : input columns
        For the same, conditional on `labels_`.
    n_classes_posterior_ : array
        Entry k is the probability of k classes, even those that no column tells apart.
    cautions_ : list of str
        Says so if dependent columns may be making the clusters.
    partitions_ : counts x rows
        Row k - 1 is the best partition found into k clusters.
    partition_evidence_ : counts
        The log posterior density of each, with its clusters as classes, less that of one cluster.

    The results common to all estimators are listed in the manual.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    categorical: Any = None

    _saved: ClassVar = {"families": "_families", "classes": "_classes", "shares": "_shares"}
    _method = "a latent class model with variable selection (Marbac and Sedki 2017)"
    _integrates_missing = True
    _drops_columns = _warns_if_unlogged = False

    @property
    def shares_(self) -> pd.DataFrame:
        """Each level's share of the observed cells: a row a level, and a column a cluster."""
        check_is_fitted(self)
        return results.shares_table(self._shares, self.column_names_, self._kept, self.levels_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_categorical(self.categorical)

    def _as_table(self, X: Any, fitting: bool) -> Table:
        if fitting:
            return mixed_table(X, self.categorical)
        return recoded(X, self.column_names_, self._kept, self.levels_, type(self).__name__)

    def _advise(self, table: Table) -> None:
        if not any(getattr(table, "levels", ())):  # No table of genes has levels.
            super()._advise(table)

    def _indicators(self, table: Table) -> Any:
        return indicators(table, self.levels_)

    def _pose(self, table: Table, seed: int) -> Problem:
        self.levels_: Levels = getattr(table, "levels", [None] * len(table.kept))
        values, n_rows = table.values, len(table.values)
        families = Families.of(values, self._has_levels(table))
        n_features = families.cells(values[:1]).features(families.n_levels).size
        require_memory(
            _BYTES_A_FEATURE * n_rows * n_features,
            f"A latent class model of {n_rows:,} rows and {families.n_levels.sum():,} levels",
            "Fit a sample of the rows and predict the rest, or merge rare levels.",
        )
        classes, rng = families.likelihood(values), np.random.default_rng(seed)
        fewest, most = self._count_limits(n_rows)
        search = Search(classes, count_prior(n_rows), rng)
        by_count = search.by_count(fewest, min(most, max(fewest, _MOST_SEARCHED_CLASSES)))

        # A chain that stayed in a far lower mode would only spoil the others' draws.
        found = sorted(chain(*by_count[fewest - 1 :]), key=lambda solution: -solution.score)
        near = [solution for solution in found if solution.score > found[0].score - FAR_BELOW]
        chosen = differing(near, self.n_chains)
        lineage = [number % len(chosen) for number in range(self.n_chains)]
        starts = [
            chosen[at].drawn(rng.exponential(size=chosen[at].members.shape)) for at in lineage
        ]

        n_slots = _SLOT_STEP * -(-len(by_count) // _SLOT_STEP)
        model = Model(count_prior(n_rows, fewest, most), replace(classes, on_host=False), n_slots)
        is_tempered = (self.n_temperatures or 1) > 1 or self.temperatures is not None
        sampler = LatentClassSampler(model, np.array(fewest == 1), is_tempered)
        affordable = _MOST_WORK / (classes.features.size * n_slots)
        most_draws = int(np.clip(affordable, _PLAN.first_draws, _PLAN.most_draws))
        return Problem(
            sampler,
            [{"labels": labels} for labels in starts],
            replace(_PLAN, most_draws=most_draws),
            Origins(lineage),
            {"families": families, "partitions": [solutions[0].labels for solutions in by_count]},
        )

    def _fit(self, table: Table, *arguments: Any, held: Held | None = None, **others: Any) -> None:
        if held is not None:
            return self._hold(cast(MixedTable, table), held)
        problem, values = self._problem_for(table), table.values
        families, rng = problem.context["families"], np.random.default_rng(problem.seed)
        classes = replace(cast(LatentClassSampler, problem.sampler).classes, on_host=True)
        run = self._sample(problem)

        further = run.further_positions(-(-_FURTHER_DRAWS // self.n_chains), 2)
        rounds = [[position["labels"] for position in positions] for positions in further]
        inclusion = run.draws.averages["inclusion"].mean(axis=0)
        factors = self._describe(table, families, rounds, inclusion, rng)
        self.n_classes_posterior_ = count_posterior(run.draws.traces["_n_classes"])
        self._keep_partitions(
            problem.context["partitions"], Search(classes, count_prior(len(values)), rng)
        )

        self.cautions_: list[str] = []
        if self.n_clusters is None and self.n_clusters_ > 1:
            self._check_independence(table, run.draws.labels, factors, rng)
        posterior = None if self.n_clusters else self.n_clusters_posterior_
        account = results.explanation(families.types(), posterior)
        left_out = getattr(table, "left_out", "")
        self.explanation_ = " ".join([account, *self.cautions_, left_out]).strip()

    def _hold(self, table: MixedTable, held: Held) -> None:
        """Take pooled draws of these rows in place of a run."""
        self.__dict__.update(held.results, levels_=table.levels, cautions_=[])
        families = Families.of(table.values, self._has_levels(table))
        classes, rng = families.likelihood(table.values), np.random.default_rng(held.seed)
        draws = thin(self._label_draws(), _FURTHER_DRAWS)
        inclusion = np.mean([_evidence(classes, draw).inclusion for draw in draws], axis=0)
        self._describe(table, families, held.rounds, inclusion * (self.n_clusters_ > 1), rng)
        self.n_classes_posterior_, self.explanation_ = self.n_clusters_posterior_, table.left_out
        self._keep_partitions(held.partitions, Search(classes, count_prior(len(self.labels_)), rng))

    def _placed(self, labels: Labels, values: Values) -> Labels:
        """New rows' likeliest clusters under any partition of the fitted ones."""
        families, rng = Families(**self._families), np.random.default_rng(0)
        classes = families.likelihood(self._scoring["fitted"])
        draw = parameters_given(labels, classes, _DIRICHLET_WEIGHT, rng)
        return ClassesPredictive(draw, families).log_joint(values).argmax(axis=0)

    def _describe(
        self,
        table: Table,
        families: Families,
        rounds: Any,
        inclusion: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Set what follows from the labels. Returns the kept columns' log Bayes factors."""
        self._families, classes = asdict(families), families.likelihood(table.values)
        self._keep_classes(rounds, table.values, classes, rng)
        self.column_types_ = table.expand(families.types(), np.array(None))
        self.means_, self._shares = results.profiles(table, self.levels_, self.membership_)
        factors = families.in_table_order(_evidence(classes, self.labels_).log_bayes_factors)
        self.log_bayes_factors_ = table.expand(factors, np.nan)
        self.inclusion_probabilities_ = table.expand(families.in_table_order(inclusion), 0.0)
        return factors

    def _has_levels(self, table: Table) -> Bool[np.ndarray, " kept"]:
        return np.array([*map(bool, self.levels_)])[table.kept]

    def _keep_partitions(self, found: list[Labels], search: Search) -> None:
        """One for each count, with `labels_` among them."""
        below = range(len(found), self.n_clusters_ - 1)  # The chains may go beyond the search.
        partitions = [*found, *(np.minimum(self.labels_, last) for last in below)]
        partitions[self.n_clusters_ - 1 : self.n_clusters_] = [self.labels_]
        scores = np.array([search.solution(np.eye(at.max() + 1)[:, at]).score for at in partitions])
        self.partitions_, self.partition_evidence_ = (
            np.array(partitions, np.int16),
            scores - scores[0],
        )

    def _check_independence(
        self, table: Table, labels: np.ndarray, factors: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Among the columns that set the classes furthest apart."""
        columns = np.argsort(-factors, kind="stable")[:_CHECKED_COLUMNS]
        rows = rng.permutation(len(table.values))[:_CHECKED_ROWS]
        values, is_coded = table.values[np.ix_(rows, columns)], self._has_levels(table)[columns]
        draws = thin(labels, _FURTHER_DRAWS, rows)
        p_value, by_column = dependence.check_independence(values, is_coded, draws, rng)
        # Classes can stand for any association of two categorical columns, and leave no trace.
        selected = self.inclusion_probabilities_[table.kept] > 0.5
        is_pair = selected.sum() == 2 and self._has_levels(table)[selected].all()
        if is_pair or p_value < dependence.LEVEL:
            worst = selected if is_pair else columns[np.argsort(-by_column)[:2]]
            names = table.column_names[table.kept][worst]
            self.cautions_.append(results.dependence_caution(*names))
            warn(self.cautions_[-1])

    def _keep_classes(
        self, drawn: Any, values: Values, classes: LatentClasses, rng: np.random.Generator
    ) -> None:
        """Parameters given rounds of each chain's labels, for densities and for predictions."""
        rounds: list[list[Draw]] = []
        kept = []
        for partitions in drawn:
            rounds.append([])
            for slots in partitions:
                labels = np.unique(slots, return_inverse=True)[1]
                draw = parameters_given(labels, classes, _DIRICHLET_WEIGHT, rng)
                overlaps = np.eye(labels.max() + 1)[:, labels] @ self.membership_
                rounds[-1].append(draw)
                kept.append(draw | {"clusters": overlaps.argmax(axis=1)})
        self._keep_predictive(values, rounds)
        self._classes = side_by_side(kept)

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return predict_from(self._classes, Families(**self._families), values, self.n_clusters_)

    def _predictive_of(self, draw: Draw, fitted: Values) -> ClassesPredictive:
        return ClassesPredictive(draw, Families(**self._families))


def _evidence(classes: LatentClasses, labels: Labels) -> Any:
    return classes.evidence(classes.statistics({"labels": labels}, int(labels.max()) + 1))
