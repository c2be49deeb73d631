"""Carry the pool's results over to `AutoClustering`, and to all the rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxclust._auto.answer import Answer
from jaxclust._auto.copies import Rows
from jaxclust._auto.knowledge import means_by_group
from jaxclust._auto.modules import with_doubt_of_change
from jaxclust._auto.preparation import Brief, Prepared
from jaxclust._methods.latent_class.results import profiles
from jaxclust._posterior.partitions import Labels, canonical, thin
from jaxclust._prepare.screening import score_columns
from jaxclust._prepare.steps import replay
from jaxclust._read.mixed import MixedTable
from jaxclust._read.sparse import Matrix, row_blocks, with_cells
from jaxclust._read.table import Table

_FROM_THE_MODEL = (
    "n_clusters_",
    "n_clusters_posterior_",
    "converged_",
    "convergence_message_",
    "diagnostics_",
)
_SCORED_DRAWS = 32


def adopt(fit: Any, table: Table, prepared: Prepared, answer: Answer, brief: Brief) -> None:
    for name in _FROM_THE_MODEL:
        setattr(fit, name, getattr(fit.model_, name))
    _label_rows(fit, table, prepared, answer)
    if len(prepared.pooled) > prepared.material.n_rows and fit.n_clusters_ > 1:
        fit.flat_cluster_ = int(fit.labels_[prepared.rows[prepared.pooled[-1]]])
        fit.membership_ = with_doubt_of_change(
            fit, _by_groups(table, brief.groups), fit.membership_
        )
    if brief.known is not None:
        _keep_classes(fit, prepared, brief.known)
    smallest = [np.bincount(labels).min() for labels in fit._partitions]
    fit.alternatives_ = answer.alternatives.assign(smallest=smallest)
    if isinstance(table, MixedTable):
        fit.means_ = profiles(table, table.levels, fit.membership_)[0]
        fit.inclusion_probabilities_ = fit.model_.inclusion_probabilities_
        fit.log_bayes_factors_ = fit.model_.log_bayes_factors_
        return
    fit.means_ = table.expand(_weighted_means(table.values, fit.membership_), np.nan)
    comparable = fit._comparable(table)
    counted, labels = comparable, fit.labels_
    if brief.groups is not None:
        firsts = np.unique(brief.groups, return_index=True)[1]
        comparable = _by_groups(comparable, brief.groups)
        counted, labels = comparable.with_rows(firsts), labels[firsts]
    fit.log_bayes_factors_ = score_columns(counted, labels)[1]
    pooled = comparable.with_rows(prepared.rows[np.sort(prepared.pooled)])
    draws, shares = np.unique(
        [canonical(draw) for draw in thin(fit.model_._label_draws(), _SCORED_DRAWS)],
        axis=0,
        return_counts=True,
    )
    inclusion = [score_columns(pooled, draw)[0] for draw in draws]
    fit.inclusion_probabilities_ = np.average(inclusion, axis=0, weights=shares)


def estimate_for_all_rows(fit: Any, estimate: Labels) -> Labels:
    """A row that the model did not see follows its stand-in, or failing that its cluster."""
    if len(estimate) == len(fit.labels_):
        return estimate
    if hasattr(fit, "_stand_ins"):
        return canonical(estimate[fit._stand_ins])
    overlaps = np.eye(fit.n_clusters_)[fit.model_.labels_].T @ np.eye(estimate.max() + 1)[estimate]
    return canonical(overlaps.argmax(axis=1)[fit._order][fit.labels_])


def _label_rows(fit: Any, table: Table, prepared: Prepared, answer: Answer) -> None:
    """Pooled rows keep their results, copies share them and the others are predicted."""
    model, originals = fit.model_, prepared.originals
    rows, n_rows = prepared.rows[np.sort(prepared.pooled)], len(originals)
    partitions = np.vstack([answer.partitions, model.component_labels_]).astype(np.int16)
    whole: Int[np.ndarray, "partitions rows"] = np.zeros((len(partitions), n_rows), np.int16)
    membership = np.zeros((n_rows, fit.n_clusters_))
    whole[:, rows], membership[rows] = partitions, model.membership_
    if (others := np.setdiff1d(originals, rows)).size:
        values = _as_prepared(fit, table, prepared, others)
        whole[1:, others] = [model._placed(labels, values) for labels in partitions[1:]]
        membership[others] = model._predict_proba(values)
        whole[fit.n_clusters_ - 1, others] = membership[others].argmax(axis=1)
    if len(np.unique(whole[fit.n_clusters_ - 1, originals])) < fit.n_clusters_:
        originals = originals.copy()  # A cluster of copies alone.
        originals[rows] = rows
    labels, whole = whole[fit.n_clusters_ - 1, originals], whole[:, originals]
    fit._order = np.argsort(-np.bincount(labels), kind="stable")
    fit.membership_, fit.labels_ = (
        membership[originals][:, fit._order],
        np.argsort(fit._order)[labels],
    )
    fit._partitions = np.array([canonical(labels) for labels in whole[:-1]], np.int16)
    fit._partitions[fit.n_clusters_ - 1] = fit.labels_
    is_fused = model.component_labels_.max() >= fit.n_clusters_
    fit.component_labels_ = (
        canonical(whole[-1] * fit.n_clusters_ + labels) if is_fused else fit.labels_
    )
    if len(rows) < n_rows:
        surest = np.argmax(model.membership_ * np.eye(fit.n_clusters_)[model.labels_], axis=0)
        places = np.searchsorted(rows, originals).clip(max=len(rows) - 1)
        fit._stand_ins = np.where(rows[places] == originals, places, surest[labels])


def _by_groups(table: Table, groups: Rows | None) -> Table:
    """Each row replaced by its group's mean."""
    if groups is None:
        return table
    return replace(table, values=means_by_group(table.dense().values, groups)[groups])


def _keep_classes(fit: Any, prepared: Prepared, known: Rows) -> None:
    """A labelled row that the members did not see joins those of its class that they saw."""
    is_seen = np.isin(np.arange(len(known)), prepared.rows[prepared.pooled])
    for label in np.unique(known[is_seen & (known >= 0)]):
        rows, model = known == label, np.argmax(is_seen & (known == label))
        fit._partitions[:, rows] = fit._partitions[:, [model]]
        fit.labels_[rows] = fit.labels_[model]
        fit.membership_[rows] = np.eye(fit.n_clusters_)[fit.labels_[model]]


def _as_prepared(fit: Any, table: Table, prepared: Prepared, rows: Int[np.ndarray, " n"]) -> Any:
    """Only rows that the preparation set aside have to go through its steps."""
    is_known, known = np.isin(rows, prepared.rows), prepared.table.values
    values = known[np.searchsorted(prepared.rows, rows).clip(max=len(known) - 1)]
    if not is_known.all():
        values[~is_known] = replay(fit._steps[1:], table.with_rows(rows[~is_known])).values
    return values


def _weighted_means(
    values: Matrix, membership: Float[np.ndarray, "rows clusters"]
) -> Float[np.ndarray, "clusters columns"]:
    sums, gaps = np.zeros((2, membership.shape[1], values.shape[1]))
    for rows, block in row_blocks(values):
        sums += membership[rows].T @ with_cells(block, np.nan_to_num(block.data))
        gaps += membership[rows].T @ with_cells(block, 1.0 * np.isnan(block.data))
    totals = membership.sum(axis=0)[:, None] - gaps
    return sums / np.where(totals > 1e-9, totals, np.nan)
