"""Where a program writes several quantities for each sample, choose the one to cluster."""

import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns


class Evidence(IntEnum):
    """How plainly a table has one row a feature and one column a sample."""

    NONE = 0
    IDS = 1
    PROGRAM = 2
    REPEATS = 3  # The same samples come again under another quantity.


# Best first, each with the evidence that it needs: "area" alone could be a leaf's or a field site.
_QUANTITIES = {
    Evidence.NONE: "avg beta|beta value|beta values"
    "|reporter intensity corrected|reporter intensity|ratio h l normalized|ratio h l"
    "|lfq intensity|maxlfq intensity|pg quantity|pg ms2quantity|pep quantity|avg signal"
    "|eg totalquantity settings|abundances normalized|norm area|peak area|peak height",
    Evidence.IDS: "intensity|ibaq",
    Evidence.PROGRAM: "abundance|abundances scaled|area|height|spectral count",
    Evidence.REPEATS: "counts|count|raw counts|raw count|read count|readcount|expected count|reads"
    "|numreads|num|raw|tpm|fpkm|rpkm|cpm|normalized counts|normalized|normalised|norm|signal|ct|cq",
}
_NEEDS = {name: need for need, names in _QUANTITIES.items() for name in names.split("|")}
_NEVER_CLUSTERED = (
    "reporter intensity count|ratio h l count|ratio h l variability|ratio h l iso count|frac"
    "|ratio h l type|ratio h l shift|unique intensity|total intensity|razor intensity|cov|coverage"
    "|maxlfq unique intensity|maxlfq total intensity|unique spectral count|total spectral count"
    "|abundance ratio|group area|conf lo|conf hi|peptides|length|ct sd|cq sd"
    "|intensity range"
)
_ANY = "|".join(sorted([*_NEEDS, *_NEVER_CLUSTERED.split("|")], key=len, reverse=True))
_FORMS = [
    re.compile(rf"(?P<quantity>{_ANY})( (?P<sample>.+))?"),
    re.compile(rf"(?P<sample>.+?) (?P<quantity>{_ANY})"),
]
_NO_SAMPLE = re.compile(r"max|min|sum|total|combined|reference|peptides|(best|apex|maximum)( .*)?")
_EXPRESSION_UNITS = {"tpm", "fpkm", "rpkm", "cpm", "frac"}
_ZERO_IF_ABSENT = re.compile(r"(max)?lfq intensity|reporter intensity.*|intensity|ibaq")


class Quantity(NamedTuple):
    name: str
    columns: Columns


class Rank(NamedTuple):
    """Lower is better."""

    is_lesser: bool
    place: int
    is_known: bool


def rank_of(label: str) -> Rank:
    """Of any words that may name a quantity. With none, a column holds the sample's main one."""
    name = _split(label)[0] or ("avg beta" if vocabulary.mentions_beta(label) else "")
    is_lesser = bool(name and name not in _NEEDS) or vocabulary.mentions_spread(label)
    place = list(_NEEDS).index(name) if name in _NEEDS else len(_NEEDS) if label else -1
    return Rank(is_lesser, place, is_lesser or bool(name))


def choose_quantity(headings: list[str], numeric: Columns, evidence: Evidence) -> Quantity | None:
    """The columns of the best quantity, if the headings show that the others are no samples."""
    families = _families(headings, numeric)
    bare = {_plain(heading): place for place, heading in enumerate(headings) if numeric[place]}
    for name, need in _NEEDS.items():
        if name not in families:
            continue
        samples = families[name].keys()
        twins = {other for other in families if other != name and families[other].keys() >= samples}
        has_unit = bool(_EXPRESSION_UNITS & {name, *twins})
        if name == "intensity" and sum(map(vocabulary.mentions_beta, headings)) >= len(samples):
            return None
        if need > Evidence.NONE and samples <= bare.keys() and (evidence or has_unit):
            return Quantity("", np.isin(np.arange(len(headings)), [bare[s] for s in samples]))
        if need <= (Evidence.REPEATS if twins and (evidence or has_unit) else evidence):
            return Quantity(name, np.isin(np.arange(len(headings)), list(families[name].values())))
    return None


def writes_zero_if_absent(headings: list[str], evidence: Evidence) -> bool:
    """MaxQuant and FragPipe write 0 for a protein that they did not quantify."""
    names = {_split(heading)[0] for heading in headings}
    return all(
        _ZERO_IF_ABSENT.fullmatch(name) and _NEEDS.get(name, 0) <= evidence for name in names
    )


def _families(headings: list[str], numeric: Columns) -> dict[str, dict[str, int]]:
    """For each quantity that several samples have, the column of each sample."""
    families: dict[str, dict[str, int]] = {}
    for place in np.flatnonzero(numeric).tolist():
        quantity, sample = _split(headings[place])
        is_part = re.search(r"___\d$", headings[place])  # MaxQuant's sites, by multiplicity.
        if sample and not (is_part or _NO_SAMPLE.fullmatch(sample) or _is_statistic(sample)):
            members = families.setdefault(quantity, {})
            members[sample if sample not in members else f"{sample} {place}"] = place
    for quantity, members in families.items():
        if quantity.startswith("reporter"):  # Each channel is also summed over the experiments.
            for channel in {sample.split()[0] for sample in members if " " in sample}:
                members.pop(channel, None)
    return {quantity: members for quantity, members in families.items() if len(members) > 1}


def _is_statistic(sample: str) -> bool:
    return vocabulary.mentions_centre(sample) or vocabulary.names_p_values(sample)


def _split(heading: str) -> tuple[str, str]:
    """The quantity and the sample."""
    matches = [match for form in _FORMS if (match := form.fullmatch(_plain(heading)))]
    best = max(matches, key=lambda match: len(match["quantity"]), default=None)
    return (best["quantity"], best["sample"] or "") if best else ("", "")


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]+", " ", heading).strip().lower()
