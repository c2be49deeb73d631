"""Clustering of replicated data under a spike-and-slab model (Partovi Nia and Davison 2014)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.arguments import check_bool, check_choice, check_integer
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.base import Table
from jaxclust._estimator.sampled import Plan, Problem, SampledEstimator
from jaxclust._methods.spike_slab import evidence, names, starts, tree
from jaxclust._methods.spike_slab.base import SpikeSlabEstimator
from jaxclust._methods.spike_slab.empirical_bayes import Estimate, Surface
from jaxclust._methods.spike_slab.hyperparameters import PROBABILITIES
from jaxclust._methods.spike_slab.problem import Hyperparameters, Labels
from jaxclust._methods.spike_slab.refinement import TreeMode, refine, slab_is_evident
from jaxclust._posterior.partitions import canonical
from jaxclust._sampling.modes import Origins
from jaxclust.models.contracts import Model
from jaxclust.models.uniform_count import UniformCount

_PLAN = Plan(
    n_warmup=300, first_draws=500, most_draws=8000, rescue_temperatures=4, restart_stragglers=True
)


class _Grown(NamedTuple):
    """The tree's hyperparameters and count, with the types' known classes and allowed counts."""

    surface: Surface
    values: Hyperparameters
    classes: Labels
    n_clusters: int
    allowed: range


@with_arguments
class SpikeSlabClustering(ClusterMixin, SpikeSlabEstimator, SampledEstimator):
    """Hierarchical Bayesian clustering with variable selection, for replicated or plain data.

    Each cell is one overall mean, plus a shift of its cluster that is zero or drawn from a slab,
    plus an effect of its type, plus noise. A type is a set of replicate rows, named by `groups`
    in `fit`; without `groups` each row is a type. The columns should share a scale.

    Parameters
    ----------
    n_clusters : int, optional
        Where to cut the tree; by default at the level of highest posterior.
    slab : {"gaussian", "laplace", "asymmetric-laplace"}
        The distribution of a shift that is not zero.
    select_variables : bool
        Whether a column may have no shifts at all (eq. 6 rather than eq. 1).
    pool_types : bool
        Give the types of a shifted cluster one type effect, as the R package bclust does.
    fixed : dict, optional
        Hyperparameters that are not to be estimated, in the data's units: ``mean`` (mu),
        ``noise_variance`` (sigma^2), ``type_variance`` (sigma_eta^2), ``slab_variance``
        (sigma_theta^2) or the asymmetric slab's ``left_variance`` and ``right_variance``,
        ``shift_probability`` (p) and ``inclusion_probability`` (q).
    refine : bool, optional
        False estimates the hyperparameters once, with every type on its own, as the paper does.
        True estimates them together with the partition. By default the paper's way is kept for
        replicated data whose types clearly show a slab.
    method : {"tree", "mcmc"}
        "mcmc" goes on from the tree to sample partitions and the hyperparameters not fixed.
    max_clusters : int, optional
        The most clusters allowed.
    n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint, progress, random_state
        For ``method="mcmc"``, as in `FactorMixture`. The tree involves no chance.
    device : None, "cpu", "gpu" or jax.Device
        Where to compute. None obeys `jax.default_device`, and else goes by the table's size.
    vectorize : bool or None
        True runs the program that a GPU gets, on any device.

    Attributes
    ----------
    labels_, n_clusters_, membership_
        For each row; replicates agree. From a tree, `membership_` is conditional on the other
        types' labels.
    linkage_, leaf_names_, row_leaves_
        The tree of the types in SciPy's format, their names in order of first appearance, and
        each row's place among them.
    log_posteriors_
        Entry k is the unnormalised log posterior of the tree's level with k clusters.
    log_bayes_factors_, cluster_log_bayes_factors_, inclusion_probabilities_
        log B_v for each column, log B_vc for each cluster and column, and the probability that
        a column is selected.
    hyperparameters_, standard_errors_, on_boundary_, log_likelihood_, bic_
        The estimates that the tree was grown with, and the names of any on a boundary. With
        ``method="mcmc"`` the first two are posterior medians and standard deviations.
    idata_, n_clusters_posterior_, similarity_
        With ``method="mcmc"``.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    slab: str = "gaussian"
    select_variables: bool = True
    pool_types: bool = False
    fixed: Mapping[str, float] | None = None
    refine: bool | None = None
    method: str = "tree"

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, known_classes: Any = None) -> Self:
        """Cluster the types.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or AnnData, rows x columns
            NaN marks a missing cell, which is integrated out.
        y : ignored
        groups : array, optional
            Each row's type. Replicates need not be adjacent, nor equal in number.
        known_classes : array, optional
            Each row's class, or None, NaN or -1 where it is unknown. Types of one class end in one
            cluster, and different classes in different clusters.
        """
        return self._fit_input(X, groups=groups, known_classes=known_classes)

    def predict_proba(self, X: Any, *, groups: Any = None) -> Float[np.ndarray, "rows clusters"]:
        """The probability of each fitted cluster. Rows that share a group are one new type."""
        scores = self._score_rows(X, groups)[:, :-1]
        return special.softmax(scores + np.log(np.bincount(self._type_labels) + 1), axis=1)

    def predict(self, X: Any, *, groups: Any = None) -> Int[np.ndarray, " rows"]:
        """The most probable fitted cluster. Rows that share a group are one new type."""
        return self.predict_proba(X, groups=groups).argmax(axis=1)

    def cut(self, n_clusters: int) -> Int[np.ndarray, " rows"]:
        """Each row's label at another level of the fitted tree, largest cluster first."""
        check_is_fitted(self)
        check_integer("n_clusters", n_clusters, most=len(self.leaf_names_))
        return canonical(tree.cut(self.linkage_, n_clusters)[self.row_leaves_])

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_bool("refine", self.refine, optional=True)
        check_choice("method", self.method, ("tree", "mcmc"))

    @property
    def _keeps_checkpoint(self) -> bool:  # type: ignore[override]
        return self.method == "mcmc"

    def _fit(self, table: Table, groups: Any = None, known_classes: Any = None) -> None:
        if self.method == "mcmc":
            problem = self._problem_for(table, groups=groups, known_classes=known_classes)
            surface, values, classes, _, allowed = problem.context["grown"]
            traces, inclusion = self._sample_types(problem, surface)
            values = values | self._keep_posterior(surface, traces)
        else:
            surface, values, classes, count, allowed = self._grow(table, groups, known_classes)
            self.labels_, self.n_clusters_, traces = self.cut(count), count, None
        self._keep_law(table, self.row_leaves_, classes, allowed, traces)

        labels = self.labels_[np.unique(self.row_leaves_, return_index=True)[1]]
        scores = self._keep_evidence(table, surface.problem, values, labels).scores
        if self.method == "mcmc":
            self.inclusion_probabilities_ = table.expand(inclusion * labels.any(), 0.0)
        else:
            self.membership_ = evidence.membership(scores, labels, classes)[self.row_leaves_]

    def _grow(self, table: Table, groups: Any, known_classes: Any) -> _Grown:
        n_rows, n_columns = table.values.shape
        self.row_leaves_, type_names = names.number_types(groups, n_rows)
        self.leaf_names_ = table.row_names if groups is None else type_names
        row_classes = names.number_known_classes(known_classes, n_rows)
        classes = names.classes_of_types(row_classes, self.row_leaves_, table)
        allowed = self._allowed_counts(classes)
        tree.check_size(len(classes), n_columns, self.select_variables)

        separate = self._surface(table, self.row_leaves_, np.arange(len(classes)))
        surface, estimate, dendrogram = self._solve(separate, classes, allowed)
        self._keep_estimate(surface, estimate, n_rows)
        self.linkage_, self.log_posteriors_ = dendrogram
        if self.method == "tree" and surface is separate:
            self._explain("with every type on its own", always_warn=True)
            self._mention_rival(surface, estimate)
        elif self.method == "tree":
            self._explain("together with the partition")
        return _Grown(surface, estimate.values, classes, dendrogram.best_count(allowed), allowed)

    def _allowed_counts(self, classes: Labels) -> range:
        if len(classes) < 2:
            raise ValueError("groups names one type, but clustering needs at least two.")
        possible = tree.possible_counts(classes)
        fewest, most = self._count_limits(len(classes))
        allowed = range(max(fewest, possible.start), min(most + 1, possible.stop))
        if not allowed:
            argument = "n_clusters" if self.n_clusters else "max_clusters"
            raise ValueError(
                f"{argument}={getattr(self, argument)} cannot be met: the {len(classes)} types, "
                f"with any known_classes, allow {possible[0]} to {possible[-1]} clusters."
            )
        return allowed

    def _solve(self, separate: Surface, classes: Labels, allowed: range) -> TreeMode:
        estimate, problem = separate.maximise(prefer_sparse=True), separate.problem
        refines = self.refine
        if refines is None:
            refines = not (problem.is_replicated and slab_is_evident(separate, estimate))
        if refines and separate.free:
            return refine(separate, estimate, classes, allowed)
        return TreeMode(separate, estimate, tree.grow(problem, estimate.values, classes))

    def _mention_rival(self, surface: Surface, estimate: Estimate) -> None:
        if estimate.rival is not None:
            lead = estimate.rival.log_likelihood - estimate.log_likelihood
            found = {
                name: estimate.rival.values[name] for name in PROBABILITIES if name in surface.names
            }
            self.explanation_ += (
                f" The log-likelihood has another maximum, {lead:.2f} higher, at "
                f"{', '.join(f'{name} = {value:.3g}' for name, value in found.items())}. So small "
                "a lead is not significant, and the maximum with fewer shifts was kept."
            )

    def _pose(self, table: Table, seed: int, groups: Any, known_classes: Any) -> Problem:
        # It imports NumPyro, which the tree does without.
        from jaxclust._methods.spike_slab import sampler

        surface, values, classes, count, allowed = grown = self._grow(table, groups, known_classes)
        n_types = len(classes)
        best = replace(surface, labels=tree.cut(self.linkage_, count))
        mode, covariance = sampler.approximate_posterior(best, values)
        partitions = starts.rival_partitions(
            best, classes, allowed, self.n_chains, np.random.default_rng(seed)
        )
        positions: list[Any] = [
            sampler.approximate_posterior(replace(best, labels=labels), values)[0]
            | {"labels": labels}
            for labels in partitions
        ]
        model = Model(
            self._bounded(UniformCount(n_types), n_types),
            sampler.sampled_likelihood(surface, classes),
            self._first_slots(
                n_types, max(count + 4, *(int(at.max()) + 1 for at in partitions)) + 4
            ),
        )
        n_warmup = _PLAN.n_warmup if self.n_warmup is None else int(self.n_warmup)
        moves = sampler.SpikeSlabSampler(model, covariance, n_warmup)
        origins = Origins(lineage=range(self.n_chains), modes=positions)
        context = {"grown": grown, "sampled": list(mode)}
        return Problem(moves, positions[: self.n_chains], _PLAN, origins, context)

    def _sample_types(
        self, posed: Problem, surface: Surface
    ) -> tuple[dict[str, np.ndarray], Float[np.ndarray, " columns"]]:
        """Set the samplers' results; return the model's own draws, and mean inclusion."""
        run, verdict = self._run_chains(posed)
        problem, traces, names = surface.problem, run.draws.traces, posed.context["sampled"]
        in_user_units = {name: problem.to_user(name, traces[name]) for name in names}
        in_user_units["log_density"] = traces["log_density"] + problem.log_jacobian
        by_row = run.draws.labels[..., self.row_leaves_]
        draws = run.draws._replace(labels=by_row, traces=traces | in_user_units)
        self._summarise(replace(run, draws=draws), verdict)
        own = {name: traces[name] for name in names} | {"labels": run.draws.labels}
        return own, draws.averages["inclusion"].mean(axis=0)

    def _keep_posterior(self, surface: Surface, traces: dict[str, np.ndarray]) -> Hyperparameters:
        """Report the sampled hyperparameters in place of the tree's; return their medians."""
        problem = surface.problem
        medians = {each.name: float(np.median(traces[each.name])) for each in surface.free}
        for name, median in medians.items():
            self.hyperparameters_[name] = float(problem.to_user(name, median))
            self.standard_errors_[name] = float(traces[name].std() * problem.unit(name))
        self.on_boundary_ = []
        self.explanation_ = "Hyperparameters not fixed were sampled together with the partition."
        return medians
