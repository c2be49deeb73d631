"""Which columns count, given the classes of a few rows."""

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from jaxclust._auto.blocks import blocks_of, standard_columns
from jaxclust._auto.material import Material, Points

# What is left of a factor's variance within the classes, if it has to do with them.
_LEFT_WITHIN = np.geomspace(0.02, 0.6, 8)
# The log Bayes factor from which the labels speak for a block, and below which plainly against it.
_FOR, _AGAINST = 1, -3
_N_STEPS = 20


def steered_columns(material: Material, n_columns: int) -> Bool[np.ndarray, " columns"] | None:
    """Those of the blocks that vary less within the known classes than among all the rows.

    So do those that set apart a class with no label. None if the labels favour no block, or all.
    """
    assert material.known is not None
    blocks, own = blocks_of(material), np.zeros(n_columns, bool)
    evidence = np.array([_log_bayes_factor(block.scores, material.known) for block in blocks])
    if not 0 < np.sum(evidence > _FOR) < len(blocks):
        return None
    values, columns = standard_columns(material)
    nuisances = [np.ones((len(values), 1))]
    for block, log_factor in zip(blocks, evidence, strict=True):
        own[block.columns] = log_factor > _FOR
        nuisances += [block.scores] * bool(log_factor < _AGAINST)
    values -= np.hstack(nuisances) @ np.linalg.lstsq(np.hstack(nuisances), values)[0]
    own[columns] |= _telling(values / (values.std(axis=0) + 1e-300), material.known, own[columns])
    return own


def _telling(
    values: Points, known: Int[np.ndarray, " rows"], start: Bool[np.ndarray, " columns"]
) -> Bool[np.ndarray, " columns"]:
    """The columns that differ between the classes, by EM over the unlabelled rows' classes.

    A class may differ from another in columns too few or too faint to make a block.
    """
    labelled = 1.0 * (known[:, None] == np.arange(known.max() + 1))
    shares, inclusion = labelled, 1.0 * start
    for step in range(_N_STEPS):
        sizes, sums = shares.sum(axis=0)[:, None], shares.T @ values
        means = sums / (sizes + 1)
        log_factors = np.sum(sums * means - np.log1p(sizes), axis=0) / 2
        if step:
            inclusion = special.expit(log_factors + special.logit(inclusion.mean()))
        # A row is judged without its own part in the means.
        scores = values @ (inclusion * means).T - shares * (values**2 @ inclusion)[:, None] / (
            sizes.T + 1
        )
        chances = special.softmax(scores - means**2 @ inclusion / 2, axis=1)
        shares = np.where(known[:, None] < 0, chances, labelled)
    return inclusion > 0.5


def _log_bayes_factor(scores: Points, known: Int[np.ndarray, " rows"]) -> float:
    """For some factor's having a mean in each class, against the classes being any rows at all."""
    members = known == np.arange(known.max() + 1)[:, None]
    sizes, left = members.sum(axis=1)[:, None], _LEFT_WITHIN[:, None, None]
    between = (members @ scores) ** 2 / sizes
    within, spread = members @ scores**2 - between, left + sizes * (1 - left)
    gains = within * (1 - 1 / left) + between * (1 - 1 / spread)
    gains -= (sizes - 1) * np.log(left) + np.log(spread)
    each = special.logsumexp(gains.sum(axis=1) / 2, axis=0) - np.log(len(left))
    return float(special.logsumexp(each) - np.log(len(each)))
