"""Warn when rows to predict are unlike those fitted. Probabilities sum to 1 whatever they are."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxclust._cohorts import matching
from jaxclust._cohorts.harmonising import is_centred
from jaxclust._cohorts.novelty import Judge
from jaxclust._cohorts.reference import Cells, Reference, reference_of
from jaxclust._common.messages import listed, warn
from jaxclust._posterior.partitions import spread
from jaxclust._read.table import Table

# Rows are unlike the fitted ones beyond this strangeness, and it takes this share of them.
_UNLIKE, _SHARE = 4, 0.1
_FEWEST_FITTED, _MOST_CHECKED = 10, 500
_LOG_FACTORS = 1 / np.log([2, np.e, 10])

# Outside the estimators, so that neither `save` nor pickle carries what can be computed again.
_JUDGES: WeakKeyDictionary[Any, tuple[Any, Judge]] = WeakKeyDictionary()


def warn_if_unlike(fit: Any, table: Table) -> None:
    """`table` has all of the fit's input columns."""
    kept = vars(fit).get("_reference")
    if kept is None or len(np.unique(kept["units"])) < _FEWEST_FITTED:
        return
    reference, places = reference_of(fit), np.arange(len(table.kept))
    some = table.with_rows(spread(len(table.row_names), _MOST_CHECKED))
    given = matching.as_given(some, places, reference)
    if not (rows := np.flatnonzero(~np.isnan(given).all(axis=1))).size:
        return
    if (values := matching.as_fitted(fit, some.with_rows(rows), places, reference)) is None:
        return  # The fit's own steps will refuse these, and say why.
    if 0 < np.mean(is_there := ~np.isnan(values).all(axis=0)) < 0.5:
        # As with one of several tables: what is usual for a few variables is not so for all.
        reference = reference.with_features(is_there)
        given, values, judge = given[:, is_there], values[:, is_there], Judge.of(reference)
    else:
        if _JUDGES.get(fit, (None,))[0] is not kept:
            _JUDGES[fit] = kept, Judge.of(reference)
        judge = _JUDGES[fit][1]
    is_unlike = judge.judged(judge.centroids.standard(values))[1] > _UNLIKE
    if (share := is_unlike.mean()) < _SHARE:
        return
    with np.errstate(all="ignore"):
        cause = _cause(fit, reference, given[rows], values)
    if share > 0.5:
        which, cause = "The new rows are", cause or "come from another platform, unit or tissue"
    else:
        which = f"{share:.0%} of the new rows ({listed(some.row_names[rows[is_unlike]], 3)}) are"
        cause = cause or "be of a kind that the fit never saw"
    warn(
        f"{which} unlike those fitted, so their probabilities mean little. They may {cause}. "
        "fit.validate(X) matches variables by name, allows for another scale, and gives -1 to "
        "rows that fit no cluster."
    )


def _cause(fit: Any, reference: Reference, given: Cells, values: Cells) -> str:
    """`given` is in the input's units, and `values` on the reference's scale."""
    if not reference.is_number.all():
        return ""
    if is_centred(given):
        return "be z-scores or ranks, centred on their own means"
    ordered = pd.DataFrame(np.sort(given, axis=1)).mean().dropna().to_numpy()
    if len(ordered) > _FEWEST_FITTED and np.corrcoef(ordered, range(len(ordered)))[0, 1] > 0.9999:
        return "be ranks"
    moments = fit._moments
    wanted = pd.Index(moments["columns"]).get_indexer(reference.columns)
    fitted, new = (pd.DataFrame(at).mean() for at in (moments["plain_means"][:, wanted], given))
    if _are_logarithms(new, fitted):
        return "be logarithms, where the fitted values were not"
    if _are_logarithms(fitted, new):
        return "be raw values, where the fitted ones were logarithms"
    own, usual = (pd.DataFrame(at) for at in (values, reference.values))
    middle, width = usual.stack().median(), usual.stack().std()
    is_same_pool = abs(own.stack().median() - middle) < width / 2
    is_same_pool &= 0.5 < own.stack().std() / width < 2
    if is_same_pool and ((own.mean() - usual.mean()) ** 2).mean() > usual.mean().var() / 2:
        return "have their variables in another order, or under the wrong names"
    return ""


def _are_logarithms(logged: pd.Series, raw: pd.Series) -> bool:
    """Of the variables' means, in a usual base. The larger half are far from any offset."""
    large = (raw >= max(raw.median(), np.e)) & logged.notna()
    if not large.any():
        return False
    found, expected = (
        logged[large].to_numpy()[:, None],
        np.log(raw[large].to_numpy())[:, None] * _LOG_FACTORS,
    )
    is_level = np.mean(np.abs(found / expected - 1) < 0.25, axis=0) > 0.7
    return bool(np.any(is_level & (np.nanstd(found) <= 3 * expected.std(axis=0))))
