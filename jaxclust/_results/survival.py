"""Survival by cluster: Kaplan and Meier's curves and Cox's model, over draws of the labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import stats

from jaxclust._common.messages import listed, quoted
from jaxclust._results.draws import Draws

ByDraw = Float[np.ndarray, "draws clusters"]

_EVENTS = dict.fromkeys(["1", "true", "yes", "dead", "deceased", "died", "event"], 1.0)
_EVENTS |= dict.fromkeys(["0", "false", "no", "alive", "living", "censored"], 0.0)
# Of a log hazard. It keeps the estimate finite for a cluster with no events, and does little else.
_PRIOR_SPREAD = 3.0
_MOST_TIMES = 500


class Survival(NamedTuple):
    times: Float[np.ndarray, " rows"]
    events: Bool[np.ndarray, " rows"]


class Curves(NamedTuple):
    """Each cluster's chance of outliving each time, in a 95% band; NaN once it has no one left."""

    times: Float[np.ndarray, " times"]
    estimate: Float[np.ndarray, "clusters times"]
    lower: Float[np.ndarray, "clusters times"]
    upper: Float[np.ndarray, "clusters times"]

    def medians(self) -> Float[np.ndarray, "3 clusters"]:
        """Where the curves and their bands reach a half (Brookmeyer and Crowley 1982)."""
        below = np.array(self[1:]) <= 0.5 + 1e-9
        return np.where(below.any(axis=2), self.times[below.argmax(axis=2)], np.nan)


def times_and_events(sheet: pd.DataFrame, names: Any) -> pd.DataFrame:
    """The two columns as numbers, NaN where either is unknown."""
    if not isinstance(names, tuple | list) or len(names) != 2:
        raise ValueError(f"survival must name two columns, as in ('time', 'event'), not {names!r}.")
    if absent := [name for name in names if name not in sheet.columns]:
        raise ValueError(
            f"survival names {listed(absent)}, but the sheet has {listed(list(sheet.columns))}."
        )
    times = pd.to_numeric(sheet[names[0]].astype(object), errors="coerce").astype(float)
    if times.isna().all() or (times < 0).any() or np.isinf(times).any():
        raise ValueError(
            f"The times in {quoted(names[0])} must be numbers from 0 up, such as months since "
            "diagnosis. survival names the time first, and then the event."
        )
    # cBioPortal writes 1:DECEASED.
    words = sheet[names[1]].map(str, na_action="ignore").astype(object).fillna("")
    words = words.str.strip().str.lower().str.replace(r"(\.0+|:.*)$", "", regex=True)
    if len(odd := words[~words.isin([*_EVENTS, "", "na", "nan", "n/a", "unknown"])].unique()):
        raise ValueError(
            f"The events in {quoted(names[1])} must be 1 or True where one was seen, and 0 or "
            f"False where the time is censored, but there is {listed(list(odd), 3)}."
        )
    both = pd.DataFrame({"time": times.to_numpy(), "event": words.map(_EVENTS).to_numpy(float)})
    both[both.isna().any(axis=1)] = np.nan
    if not both["event"].sum():
        raise ValueError(f"{quoted(names[1])} has no events, so survival cannot be compared.")
    return both


def curves(survival: Survival, draws: Draws, n_clusters: int) -> Curves:
    """Pooled over the draws by Rubin's (1987) rules, with bands on the log-log scale."""
    from statsmodels.duration.survfunc import SurvfuncRight

    grid = np.unique(np.append(0, survival.times))
    if len(grid) > _MOST_TIMES:
        grid = np.unique(np.quantile(grid, np.linspace(0, 1, _MOST_TIMES), method="nearest"))
    lines = np.full((3, n_clusters, len(grid)), np.nan)
    for cluster in range(n_clusters):
        members, repeats = np.unique(draws == cluster, axis=0, return_counts=True)
        members, repeats = members[members.any(axis=1)], repeats[members.any(axis=1)]
        if not len(members):
            continue
        found = np.zeros((len(members), 3, len(grid)))
        for place, rows in enumerate(members):
            times, events = survival.times[rows], survival.events[rows]
            found[place, 0], found[place, 2] = 1, grid <= times.max()
            if events.any():
                with np.errstate(all="ignore"):
                    curve = SurvfuncRight(times, events.astype(int))
                steps = np.searchsorted(curve.surv_times, grid, side="right")
                found[place, 0] = np.append(1, curve.surv_prob)[steps]
                found[place, 1] = np.append(0, np.nan_to_num(curve.surv_prob_se))[steps] ** 2
        mean, within, followed = np.average(found, axis=0, weights=repeats)
        variance = within + np.average((found[:, 0] - mean) ** 2, axis=0, weights=repeats)
        with np.errstate(all="ignore"):
            reach = np.nan_to_num(stats.norm.ppf(0.975) * np.sqrt(variance) / mean / -np.log(mean))
            band = mean ** np.exp(np.outer([0, 1, -1], reach))
        band[2, mean == 0] = np.nan
        lines[:, cluster] = np.where(followed >= 0.5, band, np.nan)
    return Curves(grid, *lines)


def log_hazards(
    survival: Survival, draws: Draws, n_clusters: int
) -> tuple[ByDraw, Float[np.ndarray, "draws clusters clusters"]]:
    """Cox's estimates under each draw, about zero, and their covariances."""
    distinct, places = np.unique(draws, axis=0, return_inverse=True)
    estimate, found = np.zeros(n_clusters), []
    prior = np.eye(n_clusters) / _PRIOR_SPREAD**2
    for draw in distinct:
        # A row in no cluster is in no risk set.
        if not survival.events[draw < n_clusters].any():
            found.append((np.zeros(n_clusters), np.linalg.inv(prior)))
            continue
        model = _cox(survival, np.eye(n_clusters + 1)[draw, :-1], draw < n_clusters)
        for _ in range(50):
            covariance = np.linalg.inv(prior - model.hessian(estimate))
            step = covariance @ (model.score(estimate) - prior @ estimate)
            estimate = estimate + step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 0.05:  # Newton's next step is about the square of this.
                break
        found.append((estimate, covariance))
    estimates, covariances = (np.array(part)[places.ravel()] for part in zip(*found, strict=True))
    return estimates, covariances


def log_rank(survival: Survival, membership: Float[np.ndarray, "rows clusters"]) -> float:
    """The p-value of Cox's score test on the memberships: for sure labels, the log-rank test."""
    model, origin = _cox(survival, membership, slice(None)), np.zeros(membership.shape[1])
    score, information = model.score(origin), -model.hessian(origin)
    if not (freedom := np.linalg.matrix_rank(information, tol=1e-8)):
        return np.nan
    return float(stats.chi2.sf(score @ np.linalg.pinv(information, 1e-9) @ score, freedom))


def _cox(survival: Survival, design: Float[np.ndarray, "rows terms"], rows: Any) -> Any:
    from statsmodels.duration.hazard_regression import PHReg

    return PHReg(survival.times[rows], design[rows], survival.events[rows].astype(int))
