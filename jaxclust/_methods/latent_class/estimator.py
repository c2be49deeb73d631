"""`LatentClassMixture`: tables of categorical, count and continuous columns."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.memory import require_memory
from jaxclust._estimator.sampled import Plan, Problem, Run, SampledEstimator
from jaxclust._methods.latent_class import results
from jaxclust._methods.latent_class.columns import Families
from jaxclust._methods.latent_class.predictive import (
    ClassesPredictive,
    Draw,
    parameters_given,
    predict_from,
    side_by_side,
)
from jaxclust._methods.latent_class.sampler import LatentClassSampler
from jaxclust._methods.latent_class.survey import DIRICHLET_WEIGHT, Count, Survey, count_prior
from jaxclust._posterior.partitions import count_posterior, spread
from jaxclust._read.kinds import check_categorical
from jaxclust._read.mixed import Levels, indicators, mixed_table, recoded
from jaxclust._read.table import Table, Values
from jaxclust._sampling.modes import Origins
from jaxclust.models._latent_classes import LatentClasses
from jaxclust.models.contracts import Model

_FEWEST_SLOTS, _SPARE_SLOTS = 8, 2
_PREDICTIVE_DRAWS, _PREDICTING_DRAWS = 200, 64
_COPIES_OF_THE_FEATURES = 5
# A run stops doubling at about this many multiplications a chain in each product with the rows.
_MOST_WORK = 4e9


@dataclass
class _Level:
    def __call__(self, labels: np.ndarray) -> float:
        return 0.0


class LatentClassMixture(ClusterMixin, SampledEstimator):
    """Cluster a table of mixed columns, and find the columns that separate the clusters.

    Columns are independent within a class, and missing cells are integrated out. Classes that
    stand only for dependence between columns are fused. Ids, free text and dates are left out.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters, each of one class; None infers the number.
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
        Entry k is the probability of k classes, before any are fused.
    cautions_ : list of str
        Says so if the clusters may be stretches of a continuum.
    partitions_ : counts x rows
        Row k - 1 is the best partition found into k clusters.
    partition_evidence_ : counts
        The log posterior density of each, with its clusters as classes, less that of one cluster.

    The results common to all estimators are listed in the manual.
    """

    _saved: ClassVar = {"families": "_families", "classes": "_classes", "shares": "_shares"}
    _method = "a latent class model with variable selection (Marbac and Sedki 2017)"
    _integrates_missing = True
    _drops_columns = _warns_if_unlogged = False

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        categorical: Any = None,
        max_clusters: int | None = None,
        n_chains: int = 4,
        n_warmup: int | None = None,
        n_draws: int | None = None,
        n_temperatures: int | None = None,
        temperatures: Sequence[float] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        device: Any = None,
        vectorize: bool | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.categorical = categorical
        self.max_clusters = max_clusters
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.n_temperatures = n_temperatures
        self.temperatures = temperatures
        self.checkpoint = checkpoint
        self.progress = progress
        self.device = device
        self.vectorize = vectorize
        self.random_state = random_state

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
        families = Families.of(values, np.array([*map(bool, self.levels_)])[table.kept])
        n_features = families.n_levels.sum() + 3 * (values.shape[1] - families.n_levels.size)
        require_memory(
            8 * _COPIES_OF_THE_FEATURES * n_rows * int(n_features),
            f"A latent class model of {n_rows:,} rows and {families.n_levels.sum():,} levels",
            "Fit a sample of the rows and predict the rest, or merge rare levels.",
        )
        classes, rng = families.likelihood(values), np.random.default_rng(seed)
        survey = Survey(values, families, classes, *self._count_limits(n_rows))
        count = Count("capped", self.n_clusters) if self.n_clusters else survey.count()
        problem = self._pose_classes(classes, survey, count, rng)
        return replace(problem, context={"families": families, "count": count})

    def _fit(self, table: Table, *arguments: Any, **named_arguments: Any) -> None:
        problem, values = self._problem_for(table), table.values
        families, count = problem.context["families"], problem.context["count"]
        classes, rng = families.likelihood(values), np.random.default_rng(problem.seed)
        survey = Survey(values, families, classes, *self._count_limits(len(values)))
        run = self._sample(problem)
        self._families = asdict(families)
        self._keep_classes(run, values, classes, rng)
        self.column_types_ = table.expand(families.types(), np.array(None))
        self.means_, self._shares = results.profiles(table, self.levels_, self.membership_)
        self.n_classes_posterior_ = count_posterior(run.draws.traces["_n_classes"])
        self.partitions_, self.partition_evidence_ = survey.partitions(self.labels_)
        statistics = classes.statistics({"labels": self.labels_}, self.n_clusters_)
        factors = np.asarray(classes.evidence(statistics).log_bayes_factors)
        inclusion = run.draws.averages["inclusion"].mean(axis=0)
        self.log_bayes_factors_ = table.expand(families.in_table_order(factors), np.nan)
        self.inclusion_probabilities_ = table.expand(families.in_table_order(inclusion), 0.0)
        account = results.explanation(
            families.types(),
            None if self.n_clusters else count,
            self.n_clusters_posterior_,
            int(self.n_classes_posterior_.argmax()),
        )
        self.cautions_ = [results.CONTINUUM] if count.is_close and self.n_clusters_ > 1 else []
        self.explanation_ = " ".join([account, *self.cautions_, getattr(table, "left_out", "")])
        self.explanation_ = self.explanation_.strip()

    def _pose_classes(
        self, classes: LatentClasses, survey: Survey, count: Count, rng: np.random.Generator
    ) -> Problem:
        n_rows = len(classes.features)
        fewest, most = self._count_limits(n_rows)
        wanted = min(count.most or most, survey.n_classes + _SPARE_SLOTS)
        n_slots = _FEWEST_SLOTS * -(-wanted // _FEWEST_SLOTS)
        fuses = count.groups is not None
        # Fused classes only describe the clusters' shapes, so they get no further slots.
        most = min(most, n_slots if fuses else count.most or most)
        reference = np.zeros(n_rows, np.int32)
        if count.groups is not None:
            reference = count.groups[survey.best_labels(survey.n_classes)]
        model = Model(count_prior(n_rows, fewest, most), replace(classes, on_host=False), n_slots)
        is_tempered = (self.n_temperatures or 1) > 1 or self.temperatures is not None
        switches = np.array(fuses), np.array(fewest == 1), is_tempered
        sampler = LatentClassSampler(model, reference, *switches)
        partitions, lineage = survey.starts(self.n_chains, min(most, n_slots), not fuses, rng)
        starts: list[Any] = [{"labels": labels} for labels in partitions]
        most_draws = np.clip(_MOST_WORK / (classes.features.size * n_slots), 500, 8000)
        plan = Plan(200, 250, int(most_draws), restart_stragglers=True)
        if most == 1 or (fuses and not reference.any()):  # Every draw is the same one cluster.
            plan = Plan(0 if most == 1 else 50, 100, 400)
        # Fused clusters are not the classes whose density the chains climb, so no mode is higher.
        origins = Origins(lineage, score=_Level() if fuses else None)
        return Problem(sampler, starts, plan, origins)

    def _keep_classes(
        self, run: Run, values: Values, classes: LatentClasses, rng: np.random.Generator
    ) -> None:
        """Parameters from a few further draws, for densities and for predictions."""
        rounds: list[list[Draw]] = []
        kept = []
        for positions in run.further_positions(-(-_PREDICTIVE_DRAWS // self.n_chains), 2):
            rounds.append([])
            for position in positions:
                labels = np.unique(position["labels"], return_inverse=True)[1]
                draw = parameters_given(labels, classes, DIRICHLET_WEIGHT, rng)
                overlaps = np.eye(labels.max() + 1)[:, labels] @ self.membership_
                rounds[-1].append(draw)
                kept.append(draw | {"clusters": overlaps.argmax(axis=1)})
        self._keep_predictive(values, rounds)
        self._classes = side_by_side([kept[at] for at in spread(len(kept), _PREDICTING_DRAWS)])

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return predict_from(self._classes, Families(**self._families), values, self.n_clusters_)

    def _predictive_of(self, draw: Draw, fitted: Values) -> ClassesPredictive:
        return ClassesPredictive(draw, Families(**self._families))
