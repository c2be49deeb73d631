"""What a fit found and how far to trust it, the verdict on convergence first."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted, joined
from jaxclust._posterior.idata import import_arviz
from jaxclust._report import findings
from jaxclust._report.sections import Block, Section, rest, spelled
from jaxclust._results import tables
from jaxclust._results.annotations import Annotations, annotations_of
from jaxclust._results.attributes import (
    CONTAMINATION,
    cluster_name,
    counts_by_resampling,
    draws_of,
    factor_names,
    installed_versions,
    is_count_given,
    is_pooled,
    labels_of,
    printable,
    result,
    selects_factors,
    short_name,
)
from jaxclust._results.markers import has_contrasts, known_markers

_MOST_PROFILES = 4
_COMPARED = ["covariance", "n_clusters", "log_likelihood", "n_parameters", "bic", "status"]
_FIGURES = {
    "log_likelihood_": "log_likelihood",
    "bic_": "bic (larger is better)",
    "contamination_weight_": "contamination_weight",
}


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, title: str, sections: list[Section]) -> None:
        self._title, self._sections = title, sections

    def __repr__(self) -> str:
        return "\n\n".join([self._title, *(section.as_text() for section in self._sections)])

    def _repr_html_(self) -> str:
        parts = [Section(self._title, []), *self._sections]
        # A notebook would typeset whatever stands between two dollar signs.
        body = "\n".join(part.as_html() for part in parts).replace("$", "<span>$</span>")
        return f"<div>{body.replace('h3>', 'h5>').replace('h2>', 'h4>')}</div>"


def summarise(fit: Any) -> Summary:
    return Summary(title_of(fit), sections_of(fit, 10, known_markers(fit), annotations_of(fit)))


def title_of(fit: Any) -> str:
    shape = f"{counted(len(fit.row_names_), 'row')} x {counted(len(fit.column_names_), 'column')}"
    if (classes := result(fit, "classes_")) is not None:
        return f"{type(fit).__name__}: {len(classes)} classes, from {shape}"
    doubt = {
        "none": "; no split beats one population",
        "doubtful": "; they are doubtful, since a continuum might split as well",
    }.get(result(fit, "structure_"), "")
    return f"{type(fit).__name__}: {counted(labels_of(fit).max() + 1, 'cluster')} in {shape}{doubt}"


def sections_of(
    fit: Any, most: int, markers: pd.DataFrame | None, annotations: Annotations
) -> list[Section]:
    """The sections that the fit has results for. Long tables are cut to ``most`` rows."""
    writers: dict[str, Callable[[Any, int], list[Block]]] = {
        "Convergence": _convergence,
        "Cautions": lambda fit, most: list(result(fit, "cautions_") or []),
        "Model": _model,
        "Tables": _tables,
        "Clusters": _clusters,
        "Classes": _classes,
        "Markers": lambda fit, most: findings.markers(fit, markers, most),
        "Annotations": lambda fit, most: findings.cross_tables(fit, annotations, most),
        "Other counts": findings.ladder,
        "Uncertain rows": _uncertain_rows,
        "Factors" if selects_factors(fit) else "Variables": _variables,
        "Levels": findings.shares,
        "Transformations": _transformations,
        "Estimates": _estimates,
        "Models compared": _search,
        "Draws": _draws,
        "Tempering": _tempering,
        "Settings": _settings,
    }
    written = {title: write(fit, most) for title, write in writers.items()}
    return [Section(title, blocks) for title, blocks in written.items() if blocks]


def _convergence(fit: Any, most: int) -> list[Block]:
    converged, message = result(fit, "converged_"), result(fit, "convergence_message_")
    if converged is None:
        return [message or "This fit does not iterate, so there is no convergence to check."]
    verdict = "Converged" if converged else "Not converged"
    message = message or f"{verdict}."
    message = message if message.startswith(verdict) else f"{verdict}. {message}"
    return [message if converged else f"{message} Treat what follows as provisional."]


def _model(fit: Any, most: int) -> list[Block]:
    explanation = result(fit, "explanation_") or ""
    for caution in result(fit, "cautions_") or []:  # These have a section of their own.
        explanation = explanation.replace(f" {caution}", "")
    return [explanation] if explanation else []


def _tables(fit: Any, most: int) -> list[Block]:
    if (views := getattr(fit, "views_", None)) is None:
        return []
    shown = views.assign(used=np.where(views["used"], "yes", "no")).dropna(axis=1, how="all")
    return [
        "Adjusted Rand indices: of the clusters with those of a table alone and of all the others "
        "without it, and between two tables' own.",
        shown.reset_index(),
    ]


def _clusters(fit: Any, most: int) -> list[Block]:
    if result(fit, "labels_") is None:
        return []
    labels, table = labels_of(fit), tables.clusters_table(fit)
    shown = table[: 3 * most].rename(columns={"probability": "mean probability"})
    shown["members"] = [_few(fit.row_names_[labels == label]) for label in shown["cluster"]]
    blocks: list[Block] = [_with_names(fit, shown), *rest(table, 3 * most, "cluster")]
    posterior = result(fit, "n_clusters_posterior_")
    if posterior is not None and not is_count_given(fit) and result(fit, "structure_") != "none":
        likely = sorted(k for k in np.argsort(-posterior)[:5] if posterior[k] >= 0.005)
        chances = ", ".join(f"P({k}) = {posterior[k]:.2f}" for k in likely)
        words = f"Posterior of the number of clusters: {chances}."
        if counts_by_resampling(fit):
            shares = ", ".join(f"{k} in {posterior[k]:.0%}" for k in likely)
            words = f"How often the resamples have each number of clusters: {shares}."
        elif posterior[labels.max() + 2 :].sum() > 0.5:
            words += (
                " Most draws have more clusters than the table, which leaves out any that the "
                "draws do not form from the same rows."
            )
        blocks.append(words)
    return blocks + _components(fit)


def _components(fit: Any) -> list[Block]:
    if (components := result(fit, "component_labels_")) is None:
        return []
    if len(components) != len(labels := labels_of(fit)):
        return []
    # A component belongs to the cluster that has most of its rows.
    owners = pd.crosstab(components, labels).idxmax(axis=1).value_counts().sort_index()
    parts = [
        f"{cluster_name(fit, label)} of {count}" for label, count in owners.items() if count > 1
    ]
    words = f"A cluster of uneven shape is made of several components: {joined(parts)}."
    return [f"{words} They describe its shape, and are not groups."] if parts else []


def _classes(fit: Any, most: int) -> list[Block]:
    if (classes := result(fit, "classes_")) is None:
        return []
    table = pd.DataFrame({"class": classes})
    if np.shape(prior := result(fit, "class_prior_")) == (len(classes),):
        table["prior probability"] = prior
    return [table[: 3 * most], *rest(table, 3 * most, "row")]


def _uncertain_rows(fit: Any, most: int) -> list[Block]:
    if result(fit, "labels_") is None:
        return []
    if result(fit, "membership_") is None:
        return ["This fit gives one clustering and no probabilities for its rows."]
    table = tables.uncertain_rows(fit).rename(columns={"its_probability": "its probability"})
    if table.empty:
        return [f"None: every row is in its cluster with probability {tables.SURE} or more."]
    words = f"Probability under {tables.SURE}: {len(table)} of the {len(fit.row_names_)} rows."
    return [words, _with_names(fit, table[:most]), *rest(table, most, "row")]


def _variables(fit: Any, most: int) -> list[Block]:
    table, noun = tables.ranked_variables(fit), "factor" if selects_factors(fit) else "variable"
    if table.empty:
        return []
    if "inclusion_probability" in table:
        n_selected = (table["inclusion_probability"] > 0.5).sum()
        words = f"Inclusion probability above 0.5: {n_selected} of {counted(len(table), noun)}."
    else:
        n_selected = (table["log_bayes_factor"] > 0).sum()
        words = f"Log Bayes factor above 0: {n_selected} of {counted(len(table), noun)}."
    if not table.filter(list(tables.SCORES)).any(axis=None):
        return [words]
    scores = [heading for heading in ("variable", "type", *tables.SCORES) if heading in table]
    # The markers give the means of normalised rows, which these might contradict.
    is_repeated = has_contrasts(fit) and hasattr(fit, "_comparable")
    if (
        is_repeated
        or table.shape[1] > len(scores) + _MOST_PROFILES
        or table.iloc[:, -1].isna().all()
    ):
        table = table[scores]
    table = table.rename(columns=spelled)
    return [words, table[:most].rename(columns={"variable": noun}), *rest(table, most, noun)]


def _estimates(fit: Any, most: int) -> list[Block]:
    found = {words: result(fit, name) for name, words in _FIGURES.items()}
    found |= result(fit, "hyperparameters_") or {}
    numbers = {name: value for name, value in found.items() if np.isscalar(value)}
    table = pd.DataFrame({"value": pd.Series(numbers, dtype=object)})
    if errors := result(fit, "standard_errors_"):
        table["standard error"] = pd.Series(errors, dtype=object)
    return [table.reset_index(names="quantity")] if numbers else []


def _transformations(fit: Any, most: int) -> list[Block]:
    if (table := result(fit, "transformations_")) is None:
        return []
    words = "How likely each factor is to be transformed, and the median shift and power if it is."
    return [words, table.set_axis(factor_names(fit)).reset_index(names="factor")]


def _search(fit: Any, most: int) -> list[Block]:
    search = result(fit, "bic_table_")
    if search is None or len(search) < 2:
        return []
    best = search.filter(_COMPARED)[: most // 2]
    return ["Best first.", best, *rest(search, len(best), "model")]


def _draws(fit: Any, most: int) -> list[Block]:
    traces = {name: at for name, at in draws_of(fit, "posterior").items() if at.ndim == 2}
    if not traces:
        return []
    n_chains, n_draws = next(iter(traces.values())).shape
    words = f"{counted(n_chains, 'chain')} of {counted(n_draws, 'draw')} after warm-up."
    # ArviZ divides by the zero variance of a trace that never moved.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        table = import_arviz().summary(result(fit, "idata_"), list(traces), round_to="none")
    table = table.drop(columns=["mcse_mean", "mcse_sd"]).astype(float)
    judged = (result(fit, "diagnostics_") or {}).get("traces", {})
    if still := [name for name in traces if "constant" in judged.get(name, {}).get("state", "")]:
        table.loc[still, ["ess_bulk", "ess_tail", "r_hat"]] = np.nan
        words += " A dash marks a quantity that all but never changed, alike in every chain."
    # Each row has its own scale, so the cells are formatted one by one.
    table = table.astype(dict.fromkeys(table.columns[:4], object))
    return [words, table.reset_index(names="quantity")]


def _tempering(fit: Any, most: int) -> list[Block]:
    if not (tempering := result(fit, "tempering_")):
        return []
    ladder, rates = tempering["inverse_temperatures"], tempering["swap_rates"]
    trips = int(np.sum(tempering["round_trips"]))
    words = (
        f"{len(ladder)} temperatures; swaps accepted {np.min(rates):.0%} to {np.max(rates):.0%} of "
        f"the time; {counted(trips, 'round trip')} between the coldest and the hottest."
    )
    return [words if trips else f"{words} Without any, tempering has not helped the chains."]


def _settings(fit: Any, most: int) -> list[Block]:
    def call(estimator: Any) -> str:
        arguments = estimator.get_params(deep=False).items()
        given = (f"{name}={printable(repr(value))}" for name, value in arguments)
        return f"{type(estimator).__name__}({', '.join(given)})"

    chosen = getattr(fit, "model_", None)
    versions = [f"{name} {number}" for name, number in installed_versions().items()]
    calls = [call(fit)]
    if chosen is not None and not is_pooled(fit):
        calls.append(f"It chose {call(chosen)}")
    return [*calls, f"Summarised with {', '.join(versions)}."]


def _few(names: np.ndarray) -> str:
    """As many names as fit in a cell."""
    shown = [printable(name, 24) for name in names[:12]]
    while len(", ".join(shown)) > 48:
        shown.pop()
    return ", ".join(shown) + (", ..." if len(shown) < len(names) else "")


def _with_names(fit: Any, table: pd.DataFrame) -> pd.DataFrame:
    def name(label: int) -> Any:
        return cluster_name(fit, label) if label == CONTAMINATION else short_name(fit, label)

    headings = table.columns.intersection(["cluster", "alternative"])
    return table.assign(**{at: table[at].map(name) for at in headings})
