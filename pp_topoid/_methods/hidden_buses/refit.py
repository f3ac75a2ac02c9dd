"""Hands the tree to the likelihood, for the last accuracy, the charging and the error bars."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods import likelihood
from pp_topoid._methods.arrays import Array, components, pairs_of
from pp_topoid._methods.estimate import UNEXPLAINED, Estimate
from pp_topoid._methods.placing import Branches, inherited
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import rotated_back

# A refit that moves a confident branch this many deviations, and by a fifth, has run away.
_RUNAWAY_SIGMAS = 8.0
_RUNAWAY_SHARE = 0.2


def refitted(problem: Problem, rotation: Array, new: Branches) -> Estimate:
    """`problem` is unrotated, and `rotation` is what was taken out of it."""
    unknown = np.full(max(new.pairs.max() + 1 - problem.size, 0), np.nan)
    start = Estimate(
        model="ac",
        pairs=new.pairs,
        admittance=1 / new.impedance,
        confident=new.confident,
        r_std=new.std,
        x_std=new.std,
        discovered_vn_kv=inherited(new, np.r_[problem.vn_kv, unknown])[problem.size :],
    )
    found = _refined(problem, start) or start.noted(
        "The likelihood could not refit the tree, so its impedances are those of the regression, "
        "and line charging is left out."
    )
    found = replace(found, unresolved=_doubts(problem, found) | found.unresolved)
    part = components(pairs_of(problem.known), problem.size)
    tied = np.isin(part, part[problem.metered])
    rotation = inherited(new, np.r_[np.where(tied, rotation, np.nan), unknown])
    return rotated_back(found, rotation).noted(*new.notes)


def _refined(problem: Problem, start: Estimate) -> Estimate | None:
    # Unmetered buses that end no new branch would only add unknown voltages.
    kept = np.union1d(np.flatnonzero(problem.metered), start.pairs[start.pairs < problem.size])
    nodes = np.r_[kept, problem.size + np.arange(len(start.discovered_vn_kv))]
    try:
        found = likelihood.refine(
            problem.reduced(kept), replace(start, pairs=np.searchsorted(nodes, start.pairs))
        ).lifted(kept, problem.size)
    except np.linalg.LinAlgError:
        return None
    row_of = {frozenset(pair): row for row, pair in enumerate(start.pairs.tolist())}
    rows = [row_of.get(frozenset(pair), -1) for pair in found.pairs.tolist()]
    if sorted(rows) != list(range(len(start.pairs))):
        return None
    assert start.r_std is not None
    before, confident = 1 / start.admittance[rows], start.confident[rows]
    leeway = np.maximum(_RUNAWAY_SIGMAS * start.r_std[rows], _RUNAWAY_SHARE * abs(before))
    if not (abs(1 / found.admittance - before) < leeway)[confident].all():
        return None
    # The likelihood doubts every wiring at a node of unknown voltage, so only its verdict on
    # the readings is kept.
    unexplained = {node: why for node, why in found.unresolved.items() if why == UNEXPLAINED}
    confident &= ~np.isin(found.pairs, list(unexplained)).any(axis=1)
    return replace(found, confident=confident, unresolved=unexplained)


def _doubts(problem: Problem, found: Estimate) -> dict[int, str]:
    def name(node: int) -> str:
        return f"bus {problem.labels[node]}" if node < problem.size else "a discovered bus"

    return {
        node: f"the readings do not prove its branch to {name(other)}"
        for pair in found.pairs[~found.confident].tolist()
        for node, other in (pair, pair[::-1])
    }
