"""One estimate from those of the windows."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array, components, pair_list, pair_set
from pp_topoid._methods.core.model.bridges import Bridges
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.starts.trees import without_loops
from pp_topoid._methods.core.windows.cutting import Cut
from pp_topoid._methods.core.windows.sketch import Sketch
from pp_topoid._methods.estimate import BY_BRANCH, Estimate
from pp_topoid._methods.problem import NoiseLevels, Problem

_UNSETTLED = "the part of the grid around it could not be settled"
# The most that is claimed for a branch that two windows disagree on, or that only the sketch has.
_DISPUTED = 0.5
_MOST_NOTES = 8

Answer = tuple[Cut, Estimate | None]


def superseded(earlier: list[Answer], later: list[Answer]) -> list[Answer]:
    """Each node with the last window that has answered for it."""
    later = [(cut, each) for cut, each in later if each is not None]
    taken = [node for cut, _ in later for node in cut.nodes[cut.own].tolist()]
    left = [(cut._replace(own=cut.own & ~np.isin(cut.nodes, taken)), each) for cut, each in earlier]
    return [(cut, each) for cut, each in left if cut.own.any()] + later


def stitched(problem: Problem, layout: Layout, sketch: Sketch, answers: list[Answer]) -> Estimate:
    solved = [(cut, each) for cut, each in answers if each is not None]
    parts, unresolved, loads = [], {}, {}
    levels: list[float] = []
    shunts: dict[int, tuple[complex, float]] = {}
    masks: dict[str, Array] = {}
    disputed = _disputed(layout, solved)
    for cut, estimate in solved:
        rows = _own_rows(cut, estimate, layout)
        junctions = np.unique(estimate.pairs[rows][estimate.pairs[rows] >= len(cut.nodes)])
        node = np.r_[cut.nodes, np.full(len(estimate.discovered_vn_kv), -1)]
        node[junctions] = problem.size + len(levels) + np.arange(len(junctions))
        levels += estimate.discovered_vn_kv[junctions - len(cut.nodes)].tolist()
        parts.append(_renumbered(estimate, rows, node, disputed, cut))
        for each in np.r_[np.flatnonzero(cut.own), junctions].tolist():
            if each in estimate.unresolved:
                unresolved[int(node[each])] = estimate.unresolved[each]
            if each in estimate.unmetered_load:
                loads[int(node[each])] = estimate.unmetered_load[each]
            if estimate.shunt is not None and estimate.shunt_std is not None:
                shunts[node[each]] = estimate.shunt[each], estimate.shunt_std[each]
        for name, mask in estimate.set_aside.items():
            masks.setdefault(name, np.zeros(problem.vm.shape, bool))[:, cut.nodes[cut.own]] = mask[
                :, cut.own
            ]

    kinds = {each.model for each in parts}
    model = "topology" if "topology" in kinds else "dc" if layout.dc else "ac"
    parts.append(_filling(layout, sketch, parts, answers))
    unresolved |= dict.fromkeys(parts[-1].pairs.ravel().tolist(), _UNSETTLED)
    columns = {name: np.concatenate([_column(each, name) for each in parts]) for name in BY_BRANCH}
    doubled = _in_doubled_paths(layout, columns["pairs"], problem.size + len(levels))
    columns["probability"][doubled] = np.minimum(columns["probability"][doubled], _DISPUTED)
    columns["confident"][doubled] = False
    unresolved = dict.fromkeys(columns["pairs"][doubled].ravel().tolist(), _UNSETTLED) | unresolved
    shunt, shunt_std = (
        np.zeros(problem.size + len(levels), complex),
        np.full(problem.size + len(levels), np.nan),
    )
    for each, pair in shunts.items():
        shunt[each], shunt_std[each] = pair
    noises = [each.noise for _, each in solved if each.noise is not None]
    whole = Estimate(
        model="ac",
        **columns,  # type: ignore[arg-type]
        shunt=shunt,
        shunt_std=shunt_std,
        discovered_vn_kv=np.array(levels),
        unresolved=unresolved,
        unmetered_load=loads,
        misfit=float(np.median([each.misfit for _, each in solved] or np.nan)),
        noise=NoiseLevels(*np.median(noises, axis=0).tolist()) if noises else None,
        set_aside=masks,
        notes=_notes(answers),
        advice=max((each.advice for _, each in solved), key=len, default=[]),
    )
    if model == "ac":
        return whole
    if model == "dc":
        return replace(whole.reduced_to("dc", whole.admittance.real), x_std=whole.x_std)
    values = abs(whole.admittance)
    effective = {"r_effective_ohm": 1 / values}
    return replace(whole.reduced_to("topology", values), impedance_columns=effective)


def _in_doubled_paths(layout: Layout, pairs: Array, size: int) -> Array:
    """Branches in or at loops with junctions: two windows have each brought their own for one."""
    if size == layout.size:
        return np.zeros(len(pairs), bool)
    looped = pairs[Bridges.of(layout, pairs, size).far < 0]
    mesh = components(looped, size)
    nodes = looped[np.isin(mesh[looped], mesh[looped[looped >= layout.size]])]
    return np.isin(pairs, nodes).sum(axis=1) > 0


def _column(estimate: Estimate, name: str) -> Array:
    values = getattr(estimate, name)
    absent = {"equivalent": False, "shift": 0.0}.get(name, np.nan)
    return np.full(len(estimate.pairs), absent) if values is None else values


def _own_rows(cut: Cut, estimate: Estimate, layout: Layout) -> Array:
    """A branch belongs to the window of its lower node; a source leaves its branches to the others.

    A cluster of junctions goes with the window that owns most of the listed nodes around it.
    """
    pairs, size = np.sort(estimate.pairs, axis=1), len(cut.nodes)
    total = size + len(estimate.discovered_vn_kv)
    own = np.pad(cut.own, (0, total - size))
    is_source = np.pad(np.isin(cut.nodes, layout.sources), (0, total - size))
    cluster = components(pairs[pairs[:, 0] >= size], total)
    spokes = pairs[(pairs[:, 0] < size) & (pairs[:, 1] >= size) & ~is_source[pairs[:, 0]]]
    votes = np.bincount(cluster[spokes[:, 1]], np.where(own[spokes[:, 0]], 1, -1), total)
    anchor = np.where(is_source[pairs[:, 0]], pairs[:, 1], pairs[:, 0])
    return np.flatnonzero(
        np.where(pairs[:, 1] >= size, votes[cluster[pairs[:, 1]]] > 0, own[anchor])
    )


def _disputed(layout: Layout, solved: list[tuple[Cut, Estimate]]) -> set[tuple[int, int]]:
    """Pairs between two windows that only one of them has."""
    seen: dict[tuple[int, int], set[int]] = {}
    owner = np.full(layout.size, -1)
    for number, (cut, estimate) in enumerate(solved):
        owner[cut.nodes[cut.own]] = number
        listed = estimate.pairs[estimate.pairs.max(axis=1) < len(cut.nodes)]
        for first, second in pair_list(cut.nodes[listed]):
            seen.setdefault((first, second), set()).add(number)
    owner[layout.sources] = -1
    return {
        pair for pair, windows in seen.items() if set(owner[list(pair)].tolist()) - windows - {-1}
    }


def _renumbered(
    estimate: Estimate, rows: Array, node: Array, disputed: set[tuple[int, int]], cut: Cut
) -> Estimate:
    part = estimate.taken(rows)
    pairs = node[part.pairs]
    doubtful = np.array([(a, b) in disputed for a, b in pair_list(pairs)], bool)
    # What a junction separates is only known as far as this window's own nodes go.
    foreign = np.r_[~cut.own, np.zeros(len(node) - len(cut.own), bool)][part.pairs].any(axis=1)
    doubtful |= foreign & (part.pairs.max(axis=1, initial=0) >= len(cut.own))
    probability = np.minimum(_column(part, "probability"), np.where(doubtful, _DISPUTED, 1))
    return replace(part, pairs=pairs, probability=probability, confident=part.confident & ~doubtful)


def _filling(
    layout: Layout,
    sketch: Sketch,
    parts: list[Estimate],
    answers: list[Answer],
) -> Estimate:
    """The sketch's branches where a window gave no answer, or the answers leave a gap."""
    unanswered = np.zeros(layout.size, bool)
    for cut, estimate in answers:
        unanswered[cut.nodes[cut.own]] = estimate is None
    found = np.concatenate([sketch.pairs[:0], *(each.pairs for each in parts)])
    needed = unanswered[sketch.pairs.min(axis=1)]
    joining = without_loops(layout, np.r_[found, sketch.pairs[needed], sketch.pairs[~needed]])
    named = [pair_set(each) for each in (joining, found)]
    ends = pair_list(sketch.pairs)
    rows = np.flatnonzero(
        [
            (need or pair in named[0]) and pair not in named[1]
            for need, pair in zip(needed, ends, strict=True)
        ]
    )
    return Estimate(
        model="ac",
        pairs=sketch.pairs[rows],
        admittance=sketch.admittance[rows],
        confident=np.zeros(len(rows), bool),
        probability=np.full(len(rows), _DISPUTED),
    )


def _notes(answers: list[Answer]) -> list[str]:
    """One of each kind, which its first words tell."""
    by_kind = {note[:24]: note for _, each in answers if each is not None for note in each.notes}
    if len(answers) == 1 and answers[0][1] is not None:
        return list(by_kind.values())
    notes = [f"The grid was solved in {len(answers)} overlapping parts."]
    if missing := sum(each is None for _, each in answers):
        notes.append(
            f"The search stopped early, or found nothing, in {missing} of them; they keep a "
            "first guess."
        )
    return notes + [f"In some of them: {note}" for note in list(by_kind.values())[:_MOST_NOTES]]
