"""What `AutoClustering` found, and how, in words."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxclust._auto.material import WIDE
from jaxclust._common.messages import counted, listed
from jaxclust._read.advice import spaced_cells
from jaxclust._read.table import Table, standardise
from jaxclust._results.attributes import doubt_about_structure
from jaxclust._results.tables import SURE

# Columns whose spreads differ by less than this factor may share a unit.
_MANY_GENES, _ALIKE = 1000, 4


def count_method(structure: str) -> str:
    """For the report's paragraph on methods, after "The number of clusters, 3,"."""
    if structure == "none":
        return "was kept because no split fitted better than in Gaussian references"
    gaps = "wider" if structure == "groups" else "no wider"
    return (
        "was that of the consensus most like the members' partitions, each count being weighted by "
        "their agreement there. The rows split better than Gaussian references, and left gaps "
        f"{gaps} than flat ones"
    )


def explain(fit: Any) -> str:
    """Whether there are groups first, then the result, then how it was reached."""
    n_members, n_pooled = fit.diagnostics_["n_members"], len(fit.model_.labels_)
    sentences = [
        doubt_about_structure(fit) or "The rows hold groups: one population would not give this.",
        _of_flat_rows(fit),
        _result(fit),
        _of_tables(fit),
        f"It pooled {n_members} mixtures, each fitted to its own resample of the rows and columns.",
    ]
    if hasattr(fit, "row_leaves_"):
        n_groups = fit.row_leaves_.max() + 1
        sentences.append(
            f"The rows of each of the {n_groups:,} groups counted once, as their mean."
        )
    if n_pooled < getattr(fit, "row_leaves_", np.arange(len(fit.labels_))).max() + 1:
        sentences.append(
            f"They were drawn from {n_pooled:,} of the {len(fit.labels_):,} rows; copies share "
            "their first's results, and any others were predicted."
        )
    if (n_components := fit.model_.component_labels_.max() + 1) > fit.n_clusters_:
        sentences.append(f"The clusters are made of {n_components} parts, in component_labels_.")
    return " ".join(filter(None, sentences))


def of_known_classes(known: Int[np.ndarray, " rows"], is_steered: bool) -> str:
    given = f"The {np.sum(known >= 0):,} labelled rows were held in their classes"
    if is_steered:
        return f"{given}, and chose the columns."
    return f"{given}; they singled out no block of columns, so all counted."


def advice_on_courses(table: Table) -> str:
    """For a table that gave no plain groups."""
    n_rows, n_columns = table.values.shape
    if n_rows < _MANY_GENES or not 3 <= n_columns < WIDE or hasattr(table, "levels"):
        return ""
    spreads = standardise(spaced_cells(table.values)).scale
    return (
        'If the rows are genes and the columns times or conditions, try normalize="profile" '
        "(--normalize profile), which clusters them by the shape of their course."
    ) * bool(spreads.max() < _ALIKE * spreads.min())


def _of_flat_rows(fit: Any) -> str:
    if (flat := getattr(fit, "flat_cluster_", None)) is None:
        return ""
    return (
        f"That verdict is on the rows that change; the {np.sum(fit.labels_ == flat):,} flat rows "
        f"are set apart as cluster {flat}."
    )


def _of_tables(fit: Any) -> str:
    if (views := getattr(fit, "views_", None)) is None:
        return ""
    used, others = (views.index[views["used"] == is_used].to_numpy() for is_used in (True, False))
    sentence = f"The clusters come from {listed(used)}{', weighed alike' * (len(used) > 1)}"
    sentence += f"; {listed(others)} added nothing to them" * bool(others.size)
    agreement = views.filter(like="with ").min(axis=None) if len(used) > 1 else np.nan
    if agreement < 0.5:
        sentence += (
            f". The tables disagree: alone, two of them give partitions with an adjusted Rand "
            f"index of {agreement:.2f}, so see views_, or try jaxclust.groupings"
        )
    return f"{sentence}."


def _result(fit: Any) -> str:
    count, clusters = fit.n_clusters_, counted(fit.n_clusters_, "cluster")
    if fit.structure_ == "none" and fit.n_clusters is None and count > 1:
        return ""
    if count == 1:
        return "labels_at(2) gives the best split, which the data do not support." * (
            fit.structure_ == "none" and len(fit.alternatives_) > 1
        )
    found = f"It made the {clusters} asked for"
    if fit.n_clusters is None:
        votes = fit.alternatives_["votes"].drop(count)
        found = f"It reports {clusters}, the count with {1 - votes.sum():.0%} of the members' votes"
        if votes.any():
            found += f" ({votes.idxmax()} has {votes.max():.0%}; alternatives_ has them all)"
    own = fit.membership_[np.arange(len(fit.labels_)), fit.labels_]
    found += f". Given that count, {np.sum(own >= SURE):,} of {len(own):,} rows have a membership"
    return f"{found} of {SURE} or more{', but the fit did not converge' * (not fit.converged_)}."
