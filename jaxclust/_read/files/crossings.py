"""Headings that pair each sample with several quantities, whatever those are called."""

import re
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns, Grid, are_whole
from jaxclust._read.files.quantities import Evidence, rank_of
from jaxclust._read.files.summaries import marked

#: For each label, such as "count" or "tumour", its columns in one order of the samples.
Crossing = dict[str, list[int]]
Cells = Float[np.ndarray, "rows samples"]

_PIECE = re.compile(r"[A-Z]?[a-z]+|[^\W\d_a-z]+|\d+")
_SIGNAL = r"([\W_]?(signal|intensity|counts?|reads))?"
# Methylated and unmethylated. A lone letter counts only in a table of Illumina's probes.
_CHANNELS = {
    "m": rf"(?<!un[\W_])meth(ylated)?{_SIGNAL}|signal[\W_]?b|num[\W_]?Cs",
    "u": rf"un[\W_]?meth(ylated)?{_SIGNAL}|signal[\W_]?a|num[\W_]?Ts",
}
_SIZES = re.compile("area|height|length")  # Of a peak, or of a leaf.
_SAMPLED_ROWS = 1000
_MOST_COLUMNS, _MOST_QUANTITIES = 20_000, 8
# Fewer rows than this are more often patients with several visits than genes.
_MANY_ROWS = 100


def with_betas(grid: Grid) -> tuple[Grid, Columns | None]:
    """The methylated share of each sample's two signals, under its name, unless the file has it."""
    channels: list[dict[str, int]] = [{}, {}]
    has_probes = bool(re.fullmatch(r"cg\d{8}.*", str(grid.cells[len(grid.cells) // 2, 0])))
    for channel, (letter, words) in zip(channels, _CHANNELS.items(), strict=True):
        pattern = re.compile(rf"(?i)(?<![a-z])({words}{f'|{letter}$' * has_probes})(?![a-z])")
        for column, heading in enumerate(grid.headings):
            if pattern.search(heading):
                channel[pattern.sub("", heading).strip(" ._-:()[]")] = column
    samples = [name for name in channels[0] if name in channels[1]]
    n_betas = marked(grid.headings, vocabulary.mentions_beta).sum()
    if len(samples) < max(2, n_betas + 1, len(grid.headings) / 50):
        return grid, None
    on, off = ([channel[name] for name in samples] for channel in channels)
    numbers, is_text, headings = grid.numbers.copy(), grid.is_text.copy(), list(grid.headings)
    with np.errstate(invalid="ignore"):  # Taking the background away can leave less than nothing.
        numbers[:, on] = numbers[:, on].clip(0) / (numbers[:, on].clip(0) + numbers[:, off].clip(0))
    is_text[:, on] |= is_text[:, off]
    for column, name in zip(on, samples, strict=True):
        headings[column] = name
    warn(
        f"Turned the signals of {counted(len(samples), 'sample')} into betas: methylated "
        f"({quoted(grid.headings[on[0]])}) over its sum with {quoted(grid.headings[off[0]])}."
    )
    betas = replace(grid, headings=headings, numbers=numbers, is_text=is_text)
    return betas, np.isin(np.arange(len(headings)), on)


def other_quantities(grid: Grid, data: Columns, evidence: Evidence) -> Columns:
    """Those among the data that give the same samples again.

    "s1 count, s1 ratio" has the pattern of "p1 tumour, p1 normal", so the values must differ too.
    """
    found = np.zeros_like(data)
    is_tall = len(grid.cells) >= _MANY_ROWS and not any(
        map(vocabulary.names_samples, grid.headings)
    )
    if not (evidence or is_tall) or not 4 <= data.sum() <= _MOST_COLUMNS:
        return found
    numbers = grid.numbers[:: 1 + len(grid.numbers) // _SAMPLED_ROWS]
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    doubted: list[str] = []
    for crossing in _crossings(grid.headings, data, are_numbered=not evidence):
        cells = {label: numbers[:, columns] for label, columns in crossing.items()}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            best, *rest = sorted(cells, key=lambda at: (_says_nothing(cells[at]), rank_of(at)))
            gaps = {at: _difference(cells[best], cells[at], (best, at)) for at in rest}
        is_known = any(rank_of(at).is_known for at in cells)
        is_trusted = evidence or (is_known and not _SIZES.search(" ".join(cells)))
        if is_trusted and (others := [at for at, gap in gaps.items() if gap > 1]):
            found[[column for at in others for column in crossing[at]]] = True
            warn(
                f"Each of {len(crossing[best])} samples has several quantities. Took "
                f"{quoted(best) if best else 'the unlabelled one'}, and not {listed(others)}."
            )
            return found
        if unlike := [at for at, gap in gaps.items() if gap]:
            doubted = doubted or [best, *unlike]
    if doubted:
        warn(
            f"The headings repeat under {listed(doubted)}, whose values are unlike. All were read; "
            "if they are several quantities for each sample, pick one with columns (--columns on "
            "the command line)."
        )
    return found


def _crossings(headings: list[str], data: Columns, are_numbered: bool) -> list[Crossing]:
    """The ways to cut most headings into a sample and a label, before or after it."""
    pieces = {at: _PIECE.findall(headings[at]) for at in np.flatnonzero(data).tolist()}
    bare = {" ".join(words).lower(): column for column, words in pieces.items()}
    found = []
    for side in (1, -1):
        members: dict[str, dict[str, int]] = defaultdict(dict)
        for column, words in pieces.items():
            for cut in range(1, len(words)):
                sample, label = (" ".join(at).lower() for at in (words[:cut], words[cut:])[::side])
                members[label][sample] = column
        by_samples: dict[tuple[str, ...], Crossing] = defaultdict(dict)
        for label, columns in members.items():
            if len(columns) > 1:
                samples = tuple(sorted(columns))
                by_samples[samples][label] = [columns[sample] for sample in samples]
        for samples, crossing in by_samples.items():
            if all(sample in bare for sample in samples):
                crossing[""] = [bare[sample] for sample in samples]
            has_numbers = len(samples) > 2 and all(re.search(r"\d", at) for at in samples)
            found += [crossing] * (has_numbers or not are_numbered)
    # Or the labels name no sample, and only follow each: "s1, Detection, s2, Detection".
    stems = [" ".join(filter(str.isalpha, words)).lower() for words in pieces.values()]
    for period in range(2, min(len(stems) // 2, _MOST_QUANTITIES) + 1):
        labels = [set(stems[at::period]) for at in range(1, period)]
        if len(stems) % period == 0 and all(len(label) == 1 for label in labels):
            in_turn = enumerate(["", *map(min, labels)])
            crossing = {label: list(pieces)[at::period] for at, label in in_turn}
            found += [crossing] * (stems[0] not in crossing and len(crossing) == period)

    def is_sound(crossing: Crossing) -> bool:
        """Labels that are letters, or differ only in a number, are times, doses or replicates."""
        kinds = {re.sub(r"[\d ]", "", label) for label in crossing}
        covers = sum(map(len, crossing.values())) >= 0.7 * data.sum()
        return covers and len(kinds) == len(crossing) > 1 and max(map(len, kinds)) > 1

    return sorted(filter(is_sound, found), key=lambda at: -sum(map(len, at.values())))[:4]


def _says_nothing(cells: Cells) -> bool:
    """As a position or a length does, which is the same in every sample."""
    return not (np.nanmax(cells, axis=1) > np.nanmin(cells, axis=1)).any()


def _difference(first: Cells, second: Cells, labels: tuple[str, str]) -> int:
    """2 if the two are surely different quantities, 1 if they may be, and 0 if they are alike."""
    kinds = [
        {
            (bool(are_whole(at)), bool(np.nanmax(np.abs(at)) <= 1), bool((at < 0).any()))
            for at in cells.T
        }
        for cells in (first, second)
    ]
    sizes = [np.log10(np.nanmean(np.abs(cells), axis=0)) for cells in (first, second)]
    ranks = [pd.DataFrame(cells).rank(pct=True) for cells in (first, second)]
    within = np.nanmedian([at[0].corr(at[1]) for at in ranks])
    is_unlike = max(sizes[0].min() - sizes[1].max(), sizes[1].min() - sizes[0].max()) > 0.5
    is_unlike |= ranks[0].corrwith(ranks[1]).median() < min(0.2, within - 0.4)
    # Two quantities order the samples alike within each gene, which two tissues do not.
    own = [pd.DataFrame(cells).rank(axis=1).stack() for cells in (first, second)]
    is_twin = first.shape[1] > 2 and own[0].size > 100 and abs(own[0].corr(own[1])) > 0.95
    is_other_kind = len(kinds[0]) == len(kinds[1]) == 1 and kinds[0] != kinds[1]
    n_known = sum(rank_of(label).is_known for label in labels)
    is_sure = is_twin or is_other_kind or _says_nothing(second) or n_known + is_unlike > 1
    return 2 if is_sure else int(is_unlike)
