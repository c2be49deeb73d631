"""Example data that ships with the package."""

import textwrap
from importlib.resources import files

import pandas as pd
from sklearn.utils import Bunch

__all__ = ["golub"]

_T_CELL_SAMPLES = ["S02", "S03", "S06", "S09", "S10", "S11", "S14", "S23"]
_N_MYELOID = 11


def golub() -> Bunch:
    """The leukaemia training set of Golub et al. (1999), as Bioconductor's multtest has it.

    Returns
    -------
    Bunch
        ``data``: DataFrame of log expression, 38 samples x 3051 genes. A column is named by the
        start of the gene's description and its probe, as in ``"Zyxin (X95735_at)"``.
        ``target``: Series of diagnoses, "ALL-B", "ALL-T" or "AML".
        ``genes``: DataFrame with each column's ``probe`` and whole ``description``.
        ``DESCR``: the source, credit and licence.
    """
    folder = files("jaxclust") / "_data"
    with (folder / "golub.csv.gz").open("rb") as stream:
        table = pd.read_csv(stream, compression="gzip", keep_default_na=False)
    table.index = pd.Index(map(_gene_name, table["probe"], table["description"]), name="gene")
    genes = table[["probe", "description"]]
    data = table.drop(columns=genes.columns).T.rename_axis("sample")

    target = pd.Series("ALL-B", index=data.index, name="class")
    target.loc[_T_CELL_SAMPLES] = "ALL-T"
    target.iloc[-_N_MYELOID:] = "AML"
    credit = (folder / "golub.md").read_text(encoding="utf-8")
    return Bunch(data=data, target=target, genes=genes, DESCR=credit)


def _gene_name(probe: str, description: str) -> str:
    """Short enough for an axis label; the probe makes it unique."""
    if description.startswith(probe):
        return probe
    gist = description.removeprefix("GB DEF = ").split(" (")[0]
    return f"{textwrap.wrap(gist, width=32, break_on_hyphens=False)[0].rstrip(',;')} ({probe})"
