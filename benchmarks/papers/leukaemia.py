"""How a fit to Golub's patients is scored."""

from typing import Any

import numpy as np
import pandas as pd


def figures_of(fit: Any, classes: Any) -> dict[str, Any]:
    """A patient is misplaced in a cluster whose majority has the other of ALL and AML."""
    table = pd.crosstab(np.array([name[:3] for name in classes]), fit.labels_)
    counts = np.flatnonzero(fit.n_clusters_posterior_ >= 0.05)
    return {
        "clusters": fit.n_clusters_,
        "likely counts": ", ".join(f"{k} ({fit.n_clusters_posterior_[k]:.2f})" for k in counts),
        "misplaced": len(fit.labels_) - table.max().sum(),
        "genes above 0.5": np.sum(fit.inclusion_probabilities_ > 0.5),
        "genes above 0.7": np.sum(fit.inclusion_probabilities_ > 0.7),
        "converged": fit.converged_,
        "restarted": fit.diagnostics_["n_restarted"],
        "R-hat": max(trace["r_hat"] or 1 for trace in fit.diagnostics_["traces"].values()),
        "draws": fit.diagnostics_["n_draws"],
    }
