"""The pool's answer for the rows that it saw: its level, the draws there, and the verdict."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from jaxclust._auto import chains
from jaxclust._auto.levels import FIRST_MEMBERS, STEADY, Level, mapped, steadiness
from jaxclust._auto.material import TOP_OF_A_BLOCK, Material
from jaxclust._auto.members import TIED, draw_members
from jaxclust._auto.pooling import Pool, rand_index
from jaxclust._posterior.convergence import Verdict, assess
from jaxclust._posterior.idata import to_idata
from jaxclust._posterior.partitions import canonical, cluster_counts, count_posterior
from jaxclust._posterior.relabel import relabel

_USUAL_TOP = 10
_GOLDEN = (np.sqrt(5) - 1) / 2

LabelDraws = Int[np.ndarray, "chains draws rows"]


class Answer(NamedTuple):
    """`results` are an estimator's attributes, and `components` the members' own clusters in the
    draws at the level reported. All have the rows in the table's order."""

    results: dict[str, Any]
    components: LabelDraws
    partitions: Int[np.ndarray, "counts rows"]
    alternatives: pd.DataFrame


def answer(
    material: Material,
    pool: Pool,
    levels: dict[int, Level],
    given: int | None,
    most: int,
    lengths: chains.Lengths,
    seed: int,
    order: Int[np.ndarray, " rows"],
) -> Answer:
    """`levels` is empty for one population. `order` puts the material's rows in the table's.

    Any rows that it has beyond the material are a cluster apart, which `given` and `most` count.
    """
    apart = int(len(order) > material.n_rows and (given or most) > 1)
    given, most = given and given - apart, most - apart

    def placed(labels: Any) -> Any:
        last = np.repeat(
            labels.max(axis=-1, keepdims=True) + apart, len(order) - material.n_rows, -1
        )
        return np.concatenate([labels, last], axis=-1)[..., order]

    def level_at(count: int) -> Level:
        return levels[count] if count in levels else Level(pool.consensus(count), count, 0.0)

    count = given or next(iter(levels), max(material.n_classes, 1))
    voted = [level_at(count)._replace(votes=1.0)] if given or not levels else [*levels.values()]
    drawn, own, members = _draws(material, pool, voted, lengths, seed)
    draws = drawn.labels.copy()
    for chain, place in np.ndindex(draws.shape[:2]):
        draws[chain, place] = mapped(draws[chain, place], voted[own[place]])
    draws, labels = placed(draws), canonical(placed(voted[0].labels))
    flat = draws.reshape(-1, len(labels))
    counts = cluster_counts(flat).reshape(draws.shape[:2])
    shares = np.array([np.bincount(draw, minlength=flat.max() + 1) for draw in flat]) / len(labels)
    traces = {
        "log_density": drawn.log_density,
        "n_clusters": counts,
        "partition_entropy": special.entr(shares).sum(axis=1).reshape(counts.shape),
    }
    verdict = _verdict(assess(traces, draws, {}), pool, voted[0])
    groups = {
        "posterior": traces,
        "sample_stats": {"member": np.tile(members, (lengths.n_chains, 1))},
        "partitions": {"labels": draws},
    }
    # A coarser draw cannot say which of two clusters that it joins a row is in.
    is_as_fine = np.array([level.labels.max() + 1 >= count for level in voted])[own]
    results = {
        "labels_": labels,
        "n_clusters_": count + apart,
        "membership_": relabel(draws[:, is_as_fine], labels, most_rounds=0)[0],
        "component_labels_": canonical(placed(pool.consensus(voted[0].rung))),
        "n_clusters_posterior_": count_posterior(counts),
        "idata_": to_idata(groups, {"labels": ["row"]}),
        "tempering_": _tempering(drawn, lengths),
    } | dict(zip(("converged_", "convergence_message_", "diagnostics_"), verdict, strict=True))

    top = min(max(count + 2, *levels, min(_USUAL_TOP, len(labels) // 3)), most)
    shown = [level_at(k) for k in range(1, top + 1)]
    partitions = [0 * labels] * apart + [canonical(placed(level.labels)) for level in shown]
    alternatives = _alternatives(pool, shown, count, bool(levels), apart)
    components = placed(drawn.labels[:, own == 0])
    return Answer(results, components, np.array(partitions, np.int16), alternatives)


def _draws(
    material: Material, pool: Pool, voted: list[Level], lengths: chains.Lengths, seed: int
) -> tuple[chains.Draws, Int[np.ndarray, " draws"], Int[np.ndarray, " draws"]]:
    """The members take the levels in the shares of the vote. Also each draw's level and member."""
    turns = np.arange(min(FIRST_MEMBERS // (1 + material.is_block), lengths.n_draws))
    own = np.searchsorted(np.cumsum([level.votes for level in voted])[:-1], turns * _GOLDEN % 1)
    counts = np.array([level.rung for level in voted])[own]
    numbers = np.array([np.resize(pool.seeing(k), at + 1)[at] for at, k in enumerate(counts)])
    members = [
        replace(member, tied=material.is_wide, pooling=np.float32(TIED if tied else member.pooling))
        for member, tied in zip(
            draw_members(material, numbers, seed, pool.top), pool.is_tied[numbers], strict=True
        )
    ]
    # A member should differ from the consensus by its data, and not by a failure of its search.
    rivals = [[pool.at(k)[at], pool.consensus(k)] for at, k in zip(numbers, counts, strict=True)]
    drawn = chains.sample(
        members,
        rivals,
        counts,
        (material.padded_factors, TOP_OF_A_BLOCK * material.is_block),
        lengths,
        seed,
    )
    # Members see different data, so a draw's density compares only with its own member's others.
    turn = np.arange(lengths.n_draws) % len(turns)
    means = np.bincount(turn, drawn.log_density.mean(axis=0)) / np.bincount(turn)
    log_density = (drawn.log_density - means[turn]).round(6)
    return drawn._replace(log_density=log_density), own[turn], numbers[turn]


def _verdict(of_chains: Verdict, pool: Pool, level: Level) -> Verdict:
    agreement = steadiness(pool, level)
    figures = of_chains.figures | {"n_members": pool.n_members, "member_agreement": agreement}
    halves = f"two halves of the {pool.n_members} members"
    if agreement < STEADY:
        message = (
            f"Not converged: {halves} give different partitions (adjusted Rand index "
            f"{agreement:.2f}), so another random_state would too. More draws will not help: the "
            "data hold no one best partition at this count. Read membership_ and alternatives_."
        )
        return Verdict(False, message, figures)
    if not of_chains.converged:
        return of_chains._replace(figures=figures)
    if level.rung == 1:
        message = "Converged: with one cluster there is only one partition, so no run can differ."
        return Verdict(True, message, figures)
    message = (
        f"{of_chains.message} Also, {halves} agree on the partition (adjusted Rand index "
        f"{agreement:.2f}). That covers the chance in the computation at this count; it does not "
        "say that the count is right, or that the clusters are real."
    )
    return Verdict(True, message, figures)


def _tempering(drawn: chains.Draws, lengths: chains.Lengths) -> dict[str, Any] | None:
    if lengths.inverse_temperatures.size == 1:
        return None
    return {
        "inverse_temperatures": lengths.inverse_temperatures,
        "swap_rates": drawn.swap_rates.mean(axis=(0, 1)),
        "round_trips": drawn.round_trips.sum(axis=1),
    }


def _alternatives(
    pool: Pool, shown: list[Level], count: int, is_split: bool, apart: int
) -> pd.DataFrame:
    """A count is supported if most members can tell it apart, and the rows split at all."""
    counts, rungs = np.arange(1, len(shown) + 1), np.array([level.rung for level in shown])
    votes: Float[np.ndarray, " counts"] = np.array([level.votes for level in shown])
    firmness = [
        rand_index(level.labels, np.array([mapped(at, level) for at in pool.at(level.rung)])).mean()
        for level in shown
    ]
    supported = is_split & ((rungs <= np.median(pool.own_counts)) | (votes > 0))
    supported[0], votes[0] = not is_split, not is_split
    columns = {
        "n_clusters": counts + apart,
        "log_evidence": np.median(pool.evidence, axis=0)[rungs - 1].astype(float),
        "firmness": np.clip(firmness, 0, 1),
        "votes": votes,
        "supported": supported,
        "reported": counts == count,
    }
    table = pd.DataFrame(columns, index=counts + apart)
    if not apart:
        return table
    one = table.iloc[:1].assign(n_clusters=1, log_evidence=np.nan, votes=0.0, reported=False)
    return pd.concat([one.assign(supported=False).set_axis([1]), table])
