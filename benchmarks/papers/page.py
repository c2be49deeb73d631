"""The text of docs/papers.md. Our values come from the runs' tables; the rest is written here."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from benchmarks.papers import gaelle
from benchmarks.papers.sparse_shift import PAPER
from benchmarks.papers.spike_slab import MEASURES, PUBLISHED

Runs = Mapping[str, Mapping[str, pd.DataFrame]]
#: The item, the paper's value, ours, and why they differ.
Rows = Iterator[tuple[str, str, str, str]]

_HEAD = """\
# The papers' results

Each table and figure of the five papers, beside what jaxclust gives. This page is written by

```sh
python -m benchmarks.papers --data DIR
```

in about 40 CPU minutes on a two-core AMD EPYC. Simulations use fewer data sets than the papers
did, and their rival methods are not run again. ARI is the adjusted Rand index. A patient is
*misplaced* in a cluster whose majority has the other of ALL and AML. A number of clusters has its
posterior probability in brackets. Golub's data shaped the searches and the priors of
`SelectionMixture` and `SparseShiftMixture`, so they are no independent test of those.
"""
_NOT_RUN = "not run"


def titled(tables: Mapping[str, pd.DataFrame], start: str, end: str = "") -> pd.DataFrame:
    return next(
        at for title, at in tables.items() if title.startswith(start) and title.endswith(end)
    )


def listed(values: Iterable[Any], form: str = ".0f") -> str:
    return ", ".join(format(value, form).replace("-", "\N{MINUS SIGN}") for value in values)


def verdict(fits: pd.DataFrame) -> str:
    word = "converged" if fits["converged"].any() else "**not converged**"
    seeds = f" on {fits['converged'].sum()} of {len(fits)} seeds" if len(fits) > 1 else ""
    return f"{word}{seeds} (R-hat {listed(fits['R-hat'], '.3f')})"


def on_golub(fits: pd.DataFrame, genes: str) -> str:
    counts = " or, by seed, ".join(fits["likely counts"].unique())
    return (
        f"clusters {counts}; {listed(fits['misplaced'])} misplaced; "
        f"{listed(fits[genes])} genes; {verdict(fits)}"
    )


def liu(runs: Runs) -> Rows:
    shift = titled(runs["liu-shift"], "Figure 1a")
    yield (
        "Figure 1a, b: exp(Z + 4) \N{MINUS SIGN} 60",
        "a logarithm, shifted by 50 to 60",
        f"a logarithm ({shift['probability'].min():.2f}); shifts {listed(shift['shift'])}",
        "",
    )
    yield "Figures 1c, d and 3: ribosome images", "a shift near 235", _NOT_RUN, "we lack the images"
    for title, table in runs["liu-simulation"].items():
        yield (
            f"Figure 2: {title.removeprefix('5.1: ')}",
            "anchored and free selection nearly equal knowing the two factors; using all is worse",
            "; ".join(f"{name} {mean:.0f}" for name, mean in table.loc["all sets"].items()),
            "",
        )
    images = titled(runs["liu-images"], "5.2")
    for noise, methods, paper in (
        ("white", ["CA anchor", "CA linkage"], "above complete linkage as the noise rises"),
        (
            "film",
            ["PCA anchor, log", "PCA anchor", "PCA linkage"],
            "log 94, plain 84, linkage under 40",
        ),
    ):
        ours = "; ".join(f"{name}: {listed(images.loc[noise, name])}" for name in methods)
        yield (
            f"Figure 4: per cent right, {noise} noise",
            paper,
            ours,
            "our own images, at three levels",
        )
    lymphoma = {**runs["liu-lymphoma"], **runs["liu-lymphoma-8"]}
    for count, paper, why in (
        (2, "7 or 8 factors", "we impute the gaps; the paper does not say what it did"),
        (4, "10 factors; sizes 47, 24, 13, 12", "CLL joins the blood B cells, and not FL"),
        (8, "11 factors", "a run held short; chains cross slowly between rival small clusters"),
    ):
        fit = titled(lymphoma, "Lymphoma", f"{count} clusters (paper)")
        sizes = titled(lymphoma, "Lymphoma", f"{count} clusters (paper), classes").sum(axis=1)
        ours = (
            f"{fit['factors used'][0]:.0f} factors; sizes {listed(sizes)}; ARI {fit['ARI'][0]:.2f}"
        )
        ours += f"; {verdict(fit)} in {fit['draws'][0]:,} draws"
        yield f"Section 5.3: lymphoma, {count} clusters", paper, ours, why
    fit = titled(runs["liu-leukaemia"], "Leukaemia: 7129")
    yield (
        "Section 5.3: leukaemia",
        "36 of 38 right, on 7 factors",
        f"{fit['rows right'][0]} of 38, on {fit['factors used'][0]:.0f}; {verdict(fit)}",
        "",
    )


def kim(runs: Runs) -> Rows:
    for covariance in "full", "diagonal":
        table = titled(runs["kim-simulation"], "The paper's simulation", covariance)
        mean, n_sets = table.loc["mean"], len(table) - 3
        yield (
            f"Figures 1 and 2: simulation, {covariance} model",
            "the 4 clusters; 17 of 20 columns, none false",
            f"ARI {mean['ARI']:.2f}; {mean['found']:.1f} columns, {mean['false']:.1f} false "
            f"(means of {n_sets} sets)",
            "our default priors: the published ones lead well-mixed chains to singletons",
        )
    published = {**runs["kim-golub"], **runs["kim-alpha-38"]}
    for panels, alpha, paper in (
        ("3a, b and 4", 38, "4 to 7 clusters; 1 to 3 ALL patients beside AML; 116 genes"),
        ("3c, d", 1, "3 to 6 clusters; about 120 genes"),
    ):
        fits = published[f"Golub as published, alpha {alpha}"]
        yield (
            f"Figures {panels}: Golub, alpha {alpha}",
            paper,
            on_golub(fits, "genes above 0.7"),
            "its chains began from one cluster, and ours jump between a search's modes",
        )
    default = runs["kim-golub"]["Golub, defaults"]
    yield "our defaults, on `datasets.golub()`", "", on_golub(default, "genes above 0.5"), ""


def partovi_nia(runs: Runs) -> Rows:
    yield "Figure 1", "a sketch of the model", _NOT_RUN, "it states no result"
    golub = runs["spike-slab-golub"]["Golub"]
    why = "we lack its 2030 genes, and take the 2030 most variable"

    def both(template: str) -> Iterator[str]:
        return (template.format(**golub[name]) for name in ("paper", "q = 0.06"))

    for item, template in {
        "Section 4.1: Golub, q = 0.06": "noise {noise_variance:.2f}, slab {slab_variance:.2f}, "
        "p {shift_probability:.2f}",
        "Figure 2 and Figure 4: loss at 7 clusters": "{loss at 7:.2f}",
        "Figure 3 and Figure 4: the best cut": "{clusters:.0f} clusters, {mixed clusters:.0f} "
        "mixed; loss {loss:.2f}; {log B > 5:.0f} genes",
    }.items():
        paper, ours = both(template)
        yield item, paper, ours, why
    tables = runs["metabolites"]
    estimates = tables["Metabolites: estimates"]
    paper, ours = (listed(estimates.loc[name], ".2f") for name in ("paper", "log-likelihood"))
    yield "Section 4.2: log-likelihoods of the three slabs", paper, ours, ""
    yield (
        "Section 4.2: profile interval of p",
        "0.015, 0.064",
        listed(estimates.loc[["p from", "p to"], "gaussian"], ".3f"),
        "not known; at our ends the likelihood has fallen by 1.92",
    )
    gap = (tables["Table 1"] - gaelle.TABLE_1).abs().max(axis=None)
    yield "Table 1: class percentages", "56 values", f"all within {gap:.2f}", ""
    strong = tables["Figure 5"].query("`log B` > 5").index
    paper = "maltose.MX1, raffinose2, X18, L.ascorbic, glumatic.3, X16"
    yield "Figure 5: metabolites with log B > 5", paper, ", ".join(strong), "not known"
    counts = tables["Figure 6: clusters"]
    yield (
        "Figure 6: clusters, Gaussian and asymmetric slab",
        "5, 4",
        f"{listed(counts['pooled'])} with `pool_types`; {listed(counts['as written'])} without",
        "the authors' program pools types, which their formulas do not",
    )
    for title in PUBLISHED:
        name, table = next(at for at in runs["spike-slab-simulations"].items() if title in at[0])
        error = table.loc["standard error"].max(axis=None)
        for variant in "given", "estimated":
            yield (
                f"{name}, hyperparameters {variant}: {'; '.join(MEASURES)}, in per cent",
                listed(table.loc["paper", variant], ".1f"),
                listed(table.loc["jaxclust", variant], ".1f"),
                f"standard errors up to {error:.1f}; "
                + (
                    "the rest is not explained"
                    if "2," in title
                    else "each column has its own means"
                ),
            )


def bartolucci(runs: Runs) -> Rows:
    table = titled(runs["yeast-table"], "Table 1")
    for name, bic, weight, why in (
        ("UUU", -46322, 0.001, "a higher maximum"),
        (
            "EEE",
            -49201,
            0.1445,
            "its BIC is not its formula's, and its text has under 2% contamination",
        ),
        ("spherical", -69599, 0.0166, "a far higher maximum"),
        ("quadratic", -51681, 0.0166, "a higher maximum"),
        ("UUE", -45994, 0.0003, "a higher maximum"),
    ):
        row = table.loc[name]
        yield (
            f"Table 1, {name}: log-likelihood, BIC; contamination",
            f"{listed([row['paper'], bic])}; {weight:.4f}",
            f"{listed(row[['median', 'bic']])}; {row['contamination']:.4f}",
            why,
        )
    tables = runs["yeast-figures"]
    yield (
        "Figure 1: the full model's BIC peaks at",
        "7",
        f"{tables['Figure 1: BIC']['UUU'].idxmax()}",
        "",
    )
    bics = tables["Seven clusters"]["bic"]
    yield (
        "UEE, and UEF with AR(1) correlations",
        "BIC below UUE's",
        f"{listed([bics['UEE'] - bics['UUE'], bics.filter(like='UEF').max() - bics['UUE']])}",
        "",
    )
    yield (
        "Figures 2 and 4: genes placed with 0.8 or more",
        "most under EEE; under UUE half or fewer",
        f"{table.loc['EEE', 'strength']:.0%}; {table.loc['UUE', 'strength']:.0%}",
        "",
    )
    tied, free = (titled(tables, f"The clusters of {name}") for name in ("EEE", "UUE"))
    flat, junk = tied.loc[[0, -1], "% of genes"]
    yield (
        "Figure 3, EEE: per cent flat, responding, contamination",
        "88.4, 10.3, under 2",
        listed([flat, 100 - flat - junk, junk], ".1f"),
        "",
    )
    flattest = free.nsmallest(3, "largest |mean|")["% of genes"]
    yield (
        "Figure 3, UUE: per cent in the three flattest clusters, and in the flattest",
        "72.8, 7.2",
        listed([flattest.sum(), flattest.iloc[0]], ".1f"),
        "those clusters overlap, and our maximum divides them otherwise",
    )


def lian(runs: Runs) -> Rows:
    guessed = "our copy lacks the simulations' constants, so ours are guesses"
    examples = {
        number: (title, table.iloc[0])
        for number in PAPER.index
        for title, table in runs["lian-simulations"].items()
        if title.startswith(f"Example {number}")
    }
    first = examples[1][1]
    yield (
        "Figures 1, 2 and 4: example 1",
        "4 clusters; the 15 columns",
        f"4 clusters in {first['K right']:.0%} of the sets; ARI {first['ARI']:.2f}; "
        f"{first['true']:.1f} columns",
        f"{guessed}; in ours the two middle clusters hardly differ",
    )
    yield "Figure 3", "a rival method's trees", _NOT_RUN, ""
    for number, (title, row) in examples.items():
        yield (
            f"Table 1, {title.lower()}: error, columns selected, true ones",
            PAPER.loc[number, "Lian"].replace(" ", ", "),
            f"{row['1000 x MSE'] / 1000:.4f}, {row['true'] + row['false']:.1f}, {row['true']:.1f}",
            "as above",
        )
    fits = titled(runs["lian-golub"], "The paper's table")
    yield (
        "Figure 5 and Table 2: Golub",
        "3 to 9 clusters, 6 likeliest; 2 misplaced",
        on_golub(fits, "genes above 0.5"),
        "conjugate priors, softened tails and our sparsity prior; the result is sensitive to them",
    )
    yield (
        "Section 5.2: chains from one cluster and from singletons",
        "agree",
        f"two patients' chance of sharing a cluster differs by at most "
        f"{fits['gap between chains'].max():.2f} between chains, and "
        f"{fits['gap to first seed'].max():.2f} between {len(fits)} seeds and orders of the rows",
        "ours meet by jumps to the modes of one search; under the paper's priors they stay apart",
    )
    bundled = runs["lian-bundled"]["The bundled table"]
    seconds, ratio = bundled.loc[0, ["CPU s", "times FactorMixture's"]]
    times = f"{seconds:.0f} CPU seconds, {ratio:.1f} times `FactorMixture`'s"
    ours = f"{on_golub(bundled, 'genes above 0.5')}; {times}"
    yield "our defaults, on `datasets.golub()`", "", ours, ""


_SECTIONS = {
    "Liu, Zhang, Palumbo and Lawrence (2003)": ("FactorMixture", "factor-mixture", liu),
    "Kim, Tadesse and Vannucci (2006)": ("SelectionMixture", "selection-mixture", kim),
    "Partovi Nia and Davison (2014)": ("SpikeSlabClustering", "spike-and-slab", partovi_nia),
    "Bartolucci and Chiaromonte": ("ContaminatedMixture", "contaminated-mixture", bartolucci),
    "Lian (2010)": ("SparseShiftMixture", "sparse-shift-mixture", lian),
}


def page(runs: Runs) -> str:
    lines = [_HEAD]
    for paper, (model, name, rows) in _SECTIONS.items():
        lines += [f"## {paper}\n", f"Fitted by [`{model}`](models/{name}.md).\n"]
        table = [("item", "paper", "jaxclust", "why they differ"), ("---",) * 4, *rows(runs)]
        lines += [f"| {' | '.join(row)} |" for row in table] + [""]
    return "\n".join(lines)
