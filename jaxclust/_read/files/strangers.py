"""Name the rows and columns that are far unlike the rest, whatever their headings."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxclust._common.messages import counted, listed, warn
from jaxclust._read.checks import missing_codes
from jaxclust._read.files.grid import are_whole

Cells = Float[np.ndarray, "lines cells"]
Lines = Bool[np.ndarray, " lines"]

_SAMPLED_CELLS = 300
_FEWEST_LINES = 4
_MANY = 20
_GREATEST_SHARE = 0.4


def warn_of_strangers(table: pd.DataFrame) -> None:
    """A warning changes nothing, for a stranger may be a measurement in another unit."""
    values = table.to_numpy()
    values = np.where(np.isfinite(values), values, np.nan)
    cure = "name it in missing (--missing on the command line)"
    for finding in missing_codes(values, table.columns.to_numpy(), cure):
        warn(finding.sentence)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for noun, names, lines in (
            ("column", table.columns, values.T),
            ("row", table.index, values),
        ):
            if len(lines) < _FEWEST_LINES or lines.shape[1] < 2:
                continue
            findings, named = [], np.zeros(len(lines), bool)
            reasons = _strangers(lines)
            if noun == "column":
                reasons["the others are numbered"] = _unnumbered(names)
            for reason, found in reasons.items():
                if (found := found & ~named).any():
                    findings.append(f"{listed(names[found].to_numpy())} ({reason})")
                    named |= found
            if findings:
                warn(
                    f"Read {counted(named.sum(), noun)} as data although far unlike the rest: "
                    f"{'; '.join(findings)}. Name what is not a measurement in annotations "
                    "(--drop on the command line)."
                )


def _strangers(lines: Cells) -> dict[str, Lines]:
    sample = lines[:, :: 1 + lines.shape[1] // _SAMPLED_CELLS]
    sizes = np.log10(np.nanmean(np.where(lines == 0, np.nan, np.abs(lines)), axis=1))
    spread = 1.5 * np.nanmedian(np.abs(sizes - np.nanmedian(sizes)))
    larger, smaller = (_beyond_a_gap(side * sizes, spread) for side in (1, -1))
    found = {
        "the sum or the mean of the others": _derived(sample),
        "over ten times as large": larger,
        "under a tenth as large": smaller & (lines.shape[1] >= _FEWEST_LINES),
        "unrelated to the others, which agree": _unrelated(sample),
    }
    if lines.shape[1] >= _MANY / 2:
        found["serial numbers"] = _few((np.diff(lines, axis=1) == 1).all(axis=1))
    if spread < 0.15 and lines.shape[1] >= 5 and len(lines) <= _SAMPLED_CELLS:
        varies, whole = np.nanstd(sample, axis=1) > 0, are_whole(lines, axis=1)
        for kind, odd in {"whole numbers": whole, "fractions": ~whole}.items():
            found[f"the only {kind}"] = odd & varies & (odd.sum() <= min(3, len(lines) / 4))
    return found


def _few(found: Lines) -> Lines:
    return found & (found.mean() <= _GREATEST_SHARE)


def _beyond_a_gap(sizes: Float[np.ndarray, " lines"], spread: float) -> Lines:
    """The few whose sizes, in decades, are a decade past all others and far from the median.

    Among many lines the sizes leave no such gap by chance, however wide they range.
    """
    ordered = np.sort(sizes[np.isfinite(sizes)])
    if len(ordered) < _FEWEST_LINES:
        return np.zeros(len(sizes), bool)
    is_far = ordered[1:] - np.median(ordered) > (3 if len(ordered) >= 5 * _MANY else 4) * spread
    is_few = np.arange(len(ordered) - 1, 0, -1) <= _GREATEST_SHARE * len(ordered)
    edges = ordered[1:][(np.diff(ordered) > 1) & is_far & is_few]
    return sizes >= edges.min(initial=np.inf)


def _derived(lines: Cells) -> Lines:
    """A total anywhere, or a mean at either end."""
    rest = np.nansum(lines, axis=0) - lines
    means = rest / (np.isfinite(lines).sum(axis=0) - 1)
    is_total = (np.abs(lines - rest) <= 1e-3 * np.abs(rest)).all(axis=1)
    is_mean = (np.abs(lines - means) <= 0.01 * np.nanstd(lines, axis=0)).all(axis=1)
    is_mean[1:-1] = False
    return (is_total | is_mean) & (np.nanstd(lines, axis=1) > 0) & (lines.shape[1] > 2)


def _unrelated(lines: Cells) -> Lines:
    """Samples rank the genes alike, which a length or a score among them does not."""
    if lines.shape[1] < _MANY or not _FEWEST_LINES < len(lines) <= 10 * _SAMPLED_CELLS:
        return np.zeros(len(lines), bool)
    ranks = pd.DataFrame(lines).rank(axis=1, pct=True).to_numpy()
    ranks = ranks - np.nanmean(ranks, axis=1, keepdims=True)
    usual = np.where(np.isnan(ranks), np.nan, np.nanmedian(ranks, axis=0))
    sizes = np.sqrt(np.nansum(ranks**2, axis=1) * np.nansum(usual**2, axis=1))
    agreement = np.nansum(ranks * usual, axis=1) / sizes
    return _few((agreement < 0.3) & (np.nanquantile(agreement, _GREATEST_SHARE) > 0.85))


def _unnumbered(headings: pd.Index) -> Lines:
    """As "Tm" is among "sample 1" to "sample 8"."""
    forms = headings.astype(str).str.replace(r"\d+", "0", regex=True)
    is_numbered = np.asarray(forms.str.contains("0") & forms.duplicated(keep=False))
    is_plain = ~np.asarray(forms.str.contains("0"))
    is_rare = is_plain.sum() <= 3 and is_numbered.sum() >= max(_FEWEST_LINES, 0.7 * len(forms))
    return is_plain & is_rare
