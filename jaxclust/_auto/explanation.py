"""What `AutoClustering` found, and how, in words."""

from typing import Any

import numpy as np

from jaxclust._common.messages import counted
from jaxclust._results.attributes import doubt_about_structure
from jaxclust._results.tables import SURE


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
        _result(fit),
        f"It pooled {n_members} mixtures, each fitted to its own resample of the rows and columns.",
    ]
    if n_pooled < len(fit.labels_):
        sentences.append(
            f"They were drawn from {n_pooled:,} of the {len(fit.labels_):,} rows; copies share "
            "their first's results, and any others were predicted."
        )
    if (n_components := fit.model_.component_labels_.max() + 1) > fit.n_clusters_:
        sentences.append(f"The clusters are made of {n_components} parts, in component_labels_.")
    return " ".join(filter(None, sentences))


def _result(fit: Any) -> str:
    count, clusters = fit.n_clusters_, counted(fit.n_clusters_, "cluster")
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
