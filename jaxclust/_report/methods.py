"""A methods paragraph to paste into a paper, and the works that it cites."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from jaxclust._common.messages import counted, joined
from jaxclust._report.outcomes import Sheet
from jaxclust._report.sections import Heading, Section
from jaxclust._results.attributes import (
    counts_by_resampling,
    draws_of,
    installed_versions,
    is_count_given,
    is_pooled,
    labels_of,
    result,
)

_SPIKE_AND_SLAB = "the spike-and-slab model of Partovi Nia and Davison (2014)"
# An estimator may describe itself instead, in `_method`.
_MODELS = {
    "ContaminatedMixture": "a Gaussian mixture with a uniform term for outliers "
    "(Bartolucci and Chiaromonte)",
    "FactorMixture": "a Gaussian mixture on selected factors (Liu et al. 2003)",
    "SelectionMixture": "a Dirichlet process mixture with variable selection (Kim et al. 2006)",
    "SparseShiftMixture": "a Dirichlet process mixture of sparse shifts (Lian 2010)",
    "SpikeSlabClassifier": _SPIKE_AND_SLAB,
    "SpikeSlabClustering": _SPIKE_AND_SLAB,
    "StudentMixture": "a Bayesian mixture of Student t distributions (Peel and McLachlan 2000)",
}
_SECOND_COHORT = (
    "The second cohort was placed by a discriminant analysis of the clusters on the shared "
    "variables. Each cluster's gap from the others was tested against normal cohorts with the same "
    "means and covariances, and is given with its in-group proportion (Kapp and Tibshirani 2007)."
)
# Each is listed if the paragraph has its key.
_WORKS = {
    "Ahlmann-Eltze": "Ahlmann-Eltze C, Huber W (2023). Comparison of transformations for "
    "single-cell RNA-seq data. Nature Methods 20, 665-672.",
    "Anders and": "Anders S, Huber W (2010). Differential expression analysis for sequence count "
    "data. Genome Biology 11, R106.",
    "Banfield": "Banfield JD, Raftery AE (1993). Model-based Gaussian and non-Gaussian clustering. "
    "Biometrics 49, 803-821.",
    "Bartolucci": "Bartolucci F, Chiaromonte F. Clustering of expression data from microarrays: "
    "a mixture-based approach.",
    "Gönen": "Gönen M, Johnson WO, Lu Y, Westfall PH (2005). The Bayesian two-sample t test. "
    "The American Statistician 59, 252-257.",
    "Kapp and": "Kapp AV, Tibshirani R (2007). Are clusters found in one dataset present in "
    "another dataset? Biostatistics 8, 9-31.",
    "Kim et al.": "Kim S, Tadesse MG, Vannucci M (2006). Variable selection in clustering via "
    "Dirichlet process mixture models. Biometrika 93, 877-893.",
    "Lian 2010": "Lian H (2010). Sparse Bayesian hierarchical modeling of high-dimensional "
    "clustering problems. Journal of Multivariate Analysis 101, 1728-1737.",
    "Liu et al. 2003": "Liu JS, Zhang JL, Palumbo MJ, Lawrence CE (2003). Bayesian clustering with "
    "variable and transformation selections. Bayesian Statistics 7, 249-275.",
    "Marbac": "Marbac M, Sedki M (2017). Variable selection for model-based clustering using the "
    "integrated complete-data likelihood. Statistics and Computing 27, 1049-1063.",
    "Newman and": "Newman MEJ, Girvan M (2004). Finding and evaluating community structure in "
    "networks. Physical Review E 69, 026113.",
    "Partovi Nia": "Partovi Nia V, Davison AC (2014). A simple model-based approach to variable "
    "selection in classification and clustering. Les Cahiers du GERAD G-2014-106.",
    "Peel and": "Peel D, McLachlan GJ (2000). Robust mixture modelling using the t distribution. "
    "Statistics and Computing 10, 339-348.",
    "Rubin 1981": "Rubin DB (1981). The Bayesian bootstrap. The Annals of Statistics 9, 130-134.",
    "Stephens": "Stephens M (2000). Dealing with label switching in mixture models. Journal of "
    "the Royal Statistical Society B 62, 795-809.",
    "Vehtari": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence "
    "of MCMC. Bayesian Analysis 16, 667-718.",
    "Wade and": "Wade S, Ghahramani Z (2018). Bayesian cluster analysis: point estimation and "
    "credible balls. Bayesian Analysis 13, 559-626.",
}


def methods(
    fit: Any, markers: pd.DataFrame | None, sheets: Sequence[Sheet] = (), is_validated: bool = False
) -> Section:
    model = getattr(fit, "model_", fit)
    name, is_classifier = type(model).__name__, result(fit, "classes_") is not None
    shape = f"{len(fit.row_names_):,} rows and {len(fit.column_names_):,} columns"
    description = getattr(model, "_method", _MODELS.get(name))
    description = f"{description}, as jaxclust's {name}" if description else name
    description = _pooled(fit) if is_pooled(fit) else description
    verb = "modelled" if is_classifier else "clustered"
    sentences = [
        f"The table had {shape}.",
        *_preparation(fit, model),
        f"The rows were {verb} with {description}.",
        "The model was chosen from the data by jaxclust.cluster."
        * (model is not fit and not is_pooled(fit)),
        _sampled_rows(fit, model),
        _inference(fit),
        "" if is_classifier else _count(fit),
        _markers(fit, markers),
        _SECOND_COHORT * is_validated,
        _outcomes(sheets),
        _seed(fit),
        _software(fit),
    ]
    paragraph = " ".join(filter(None, sentences))
    works = [work for key, work in _WORKS.items() if key in paragraph]
    return Section("Methods", [paragraph, *[Heading("References")] * bool(works), *works])


def _pooled(fit: Any) -> str:
    family = "mixtures of Student t distributions (Peel and McLachlan 2000)"
    return (
        f"jaxclust.cluster, which pooled {fit.diagnostics_['n_members']} {family}"
        f"{' and independent categories' * (result(fit, 'levels_') is not None)}, each fitted to "
        "its own resample of the rows and columns"
    )


def _preparation(fit: Any, model: Any) -> list[str]:
    """The steps' own sentences, less their asides on arguments."""
    steps = [*getattr(fit, "_steps", []), *(getattr(model, "_steps", []) * (model is not fit))]
    return [re.sub(r" \(\w+=[^)]*\)", "", step.sentence()) for step in steps]


def _sampled_rows(fit: Any, model: Any) -> str:
    if (n_rows := len(model.row_names_)) == len(fit.row_names_):
        return ""
    return f"The model was fitted to {n_rows:,} of the rows, and the others were assigned by it."


def _inference(fit: Any) -> str:
    converged, traces = result(fit, "converged_"), draws_of(fit, "posterior")
    if not traces:
        if converged is None:
            return ""
        reached = "reached" if converged else "stopped short of"
        return f"Parameters were estimated by maximum likelihood; the search {reached} a maximum."
    n_chains, n_draws = next(iter(traces.values())).shape[:2]
    run = f"{counted(n_chains, 'chain')} of {n_draws:,} draws after warm-up"
    if tempering := result(fit, "tempering_"):
        run += f", with parallel tempering at {len(tempering['inverse_temperatures'])} temperatures"
    if is_pooled(fit):
        return (
            f"The members were sampled by Gibbs' method ({run} in all), and their draws relabelled "
            f"as by Stephens (2000). They {'passed' if converged else 'did not pass'} the checks "
            "of convergence: R-hat and effective sample size (Vehtari et al. 2021), and agreement "
            "between two halves of the members."
        )
    summary = (
        "The draws were summarised by the partition of least expected variation of information "
        "(Wade and Ghahramani 2018), and relabelled as by Stephens (2000)."
    )
    if result(fit, "_decision") is not None:
        summary = "Each row was assigned to its likeliest cluster under the posterior predictive."
    return (
        f"The posterior was sampled by Markov chain Monte Carlo ({run}). The chains "
        f"{'passed' if converged else 'did not pass'} the checks of convergence: rank-normalised "
        "R-hat, effective sample size (Vehtari et al. 2021) and agreement on which rows share a "
        f"cluster. {summary}"
    )


def _count(fit: Any) -> str:
    count = labels_of(fit).max() + 1
    if is_count_given(fit):
        how = "was fixed in advance"
    elif counts_by_resampling(fit):
        how = fit._count_method
    elif result(fit, "bic_table_") is not None and not draws_of(fit, "posterior"):
        how = "was chosen by BIC"
    else:
        how = "was inferred from the data"
    components = result(fit, "component_labels_")
    has_parts = components is not None and components.max() >= count
    if has_parts or (result(fit, "n_classes_posterior_") is not None and not is_pooled(fit)):
        how += "; a cluster could consist of several of the mixture's components"
    return f"The number of clusters, {count}, {how}."


def _markers(fit: Any, markers: pd.DataFrame | None) -> str:
    if markers is None or markers.empty:
        return ""
    return (
        "Markers were ranked by the Bayes factor of a two-sample t test of each group against the "
        "rest (Gönen et al. 2005)"
    ) + ("." if result(fit, "classes_") is not None else ", conditional on the clustering.")


def _outcomes(sheets: Sequence[Sheet]) -> str:
    has_survival = any(sheet.survival is not None for sheet in sheets)
    if not has_survival and not any(sheet.tables for sheet in sheets):
        return ""
    return (
        "Annotations were compared between the clusters by multiple imputation of the labels, "
        "given the memberships and each annotation."
    ) + " Survival was estimated by Kaplan-Meier curves and Cox regression." * has_survival


def _seed(fit: Any) -> str:
    if not hasattr(fit, "random_state"):
        return ""
    if isinstance(fit.random_state, Integral):
        return f"The random seed was {fit.random_state}."
    if fit.random_state is None:
        return "No random seed was fixed."
    return "Random numbers came from a NumPy generator supplied by the caller."


def _software(fit: Any) -> str:
    recorded = getattr(fit, "_versions", None)
    versions = [f"{name} {number}" for name, number in (recorded or installed_versions()).items()]
    if recorded:
        return f"The analysis used {joined(versions)}."
    return f"The fit's own versions were not recorded; this report used {joined(versions)}."
