"""The small changes of a wiring, and which of them are worth a forecast."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.model.parameters import Parameters

NEW_JUNCTION = -1
# Around a busier branch there are too many pairs of neighbours; two moves in turn reach them.
_MOST_NEIGHBOURS_FOR_PAIRS = 6
# Of the far moves of one branch end, and of the links of one node, so many of each ranking count.
_PER_END = 2


class Kind(IntEnum):
    CONTRACT = 0  # a branch at a junction shrinks to nothing
    OPEN = 1  # a branch in a loop goes
    SPLIT = 2  # some branches of a node move to a new junction beside it
    SLIDE = 3  # some branches move from one end of a branch to its other end
    LINK = 4  # a new branch closes a loop
    REATTACH = 5  # one end of a branch moves to any other node


class Move(NamedTuple):
    """`nodes` are the ends of `branch` or of the new one; `shifts` are (branch, from, to)."""

    kind: Kind
    branch: int
    nodes: tuple[int, int]
    shifts: tuple[tuple[int, int, int], ...] = ()

    def touched(self, parameters: Parameters) -> set[int]:
        nodes = set(self.nodes) - {NEW_JUNCTION}
        for branch, _, target in self.shifts:
            nodes.update(parameters.pairs[branch].tolist(), [target] * (target != NEW_JUNCTION))
        return nodes

    def key(self, parameters: Parameters) -> tuple[int, ...]:
        """The same for this move from any wiring that has its branches."""
        names = np.append(parameters.names, NEW_JUNCTION)
        shifted = [(*parameters.pairs[branch], target) for branch, _, target in self.shifts]
        return (-2 - self.kind, *names[[*self.nodes, *np.ravel(shifted).astype(int)]].tolist())


def removals(fit: Fit) -> list[Move]:
    listed, pairs = fit.model.layout.size, fit.parameters.pairs.tolist()
    return [
        Move(kind, branch, (first, second))
        for branch, (first, second) in enumerate(pairs)
        for kind, possible in (
            (Kind.CONTRACT, max(first, second) >= listed),
            (Kind.OPEN, fit.bridges.far[branch] < 0),
        )
        if possible
    ]


def rearrangements(fit: Fit, *, splits: bool) -> list[Move]:
    """Slides, and the splits of nodes."""
    layout, parameters = fit.model.layout, fit.parameters
    moves = list(_slides(layout, parameters))
    for node, spokes in enumerate(parameters.spokes if splits and layout.discover else ()):
        # A junction keeps two branches beside the new one; a listed node may keep none.
        most = len(spokes) - 2 * (node >= layout.size)
        for count in sorted({2, most - 1, most} & set(range(2, most + 1))):
            moves += [
                Move(
                    Kind.SPLIT,
                    -1,
                    (node, NEW_JUNCTION),
                    tuple((g, node, NEW_JUNCTION) for g, _ in some),
                )
                for some in combinations(spokes, count)
                if node < layout.size or count == 2
            ]
    return moves


def _slides(layout: Layout, parameters: Parameters) -> Iterator[Move]:
    spokes, listed, allowed = parameters.spokes, layout.size, layout.allowed
    adjacent = [{other for _, other in each} for each in spokes]
    for branch, (first, second) in enumerate(parameters.pairs.tolist()):
        shifts = [
            (each, origin, target)
            for origin, target in ((first, second), (second, first))
            for each, other in spokes[origin]
            if each != branch
            and other not in adjacent[target]
            and (allowed is None or max(other, target) >= listed or allowed[other, target])
        ]
        choices: list[Sequence[tuple[int, int, int]]] = [(each,) for each in shifts]
        if len(shifts) <= _MOST_NEIGHBOURS_FOR_PAIRS:
            choices += combinations(shifts, 2)
        if max(first, second) < listed:
            # The ends trade places, or one takes over all of the other's branches, or all but one.
            sides = [[each for each in shifts if each[1] == end] for end in (first, second)]
            most = [
                each
                for side in sides
                if 3 < len(side) <= 2 * _MOST_NEIGHBOURS_FOR_PAIRS
                for each in combinations(side, len(side) - 1)
            ]
            choices += sorted(
                {tuple(each) for each in (shifts, *sides, *most) if len(each) > 1} - set(choices)
            )
        for chosen in choices:
            gained = sum(1 if each[2] == first else -1 for each in chosen)
            degrees = (first, len(spokes[first]) + gained), (second, len(spokes[second]) - gained)
            if all(node < listed or degree > 2 for node, degree in degrees):
                yield Move(Kind.SLIDE, branch, (first, second), tuple(chosen))


class _Products(NamedTuple):
    """What ranks the far moves, as if the readings were complete phasors."""

    response: Array
    voltage: Array
    pulled: Array
    response_gap: Array
    voltage_gap: Array

    @classmethod
    def of(cls, fit: Fit) -> "_Products":
        point, size = fit.point, fit.parameters.size
        response, voltage = point.in_modes(point.response), point.in_modes(point.voltage)
        # Against their mean, close voltages keep their difference through the products.
        response, voltage = response - response.mean(axis=0), voltage - voltage.mean(axis=0)
        pulled = (response @ point.residual).reshape(size, -1)
        response, voltage = response.reshape(size, -1), voltage.reshape(size, -1)
        gaps = (abs(all_pairs(each @ each.conj().T)) for each in (response, voltage))
        return cls(response, voltage, pulled, *gaps)


def far_moves(fit: Fit, *, links: bool) -> list[tuple[float, Move]]:
    """Reattachments and links, each with its rank among those of its branch end or node."""
    products = _Products.of(fit)
    absent = fit.model.layout.allowed_pairs(fit.parameters.size)
    absent[*fit.parameters.pairs.T] = absent[*fit.parameters.pairs.T[::-1]] = False
    return _reattachments(fit, products, absent) + (_links(fit, products, absent) if links else [])


def _reattachments(fit: Fit, products: _Products, absent: Array) -> list[tuple[float, Move]]:
    if not fit.n_branches:
        return []
    pairs, moves = fit.parameters.pairs, []
    response, flow = fit.point.branch_modes
    pulled = (response @ fit.point.residual).reshape(len(pairs), -1)
    response, flow = response.reshape(len(pairs), -1), flow.reshape(len(pairs), -1)
    tiny = np.finfo(float).tiny ** 0.5
    own_response, own_flow = (
        (abs(each) ** 2).sum(axis=1, keepdims=True) + tiny for each in (response, flow)
    )
    pull = (flow @ products.pulled.T + pulled @ products.voltage.T).real
    along = response.conj() @ products.response.T, flow.conj() @ products.voltage.T
    beyond, rows = fit.bridges.beyond(), np.arange(len(pairs))
    adjacent = np.eye(len(absent), dtype=bool)
    adjacent[*pairs.T] = adjacent[*pairs.T[::-1]] = True
    for end, sign in ((0, 1), (1, -1)):
        origin, other = pairs[:, end], pairs[:, 1 - end]
        by_response, by_flow = (abs(each[rows, origin, None] - each) ** 2 for each in along)
        size = own_flow * (products.response_gap[origin] - by_response / own_response).clip(0)
        size += own_response * (products.voltage_gap[origin] - by_flow / own_flow).clip(0) + 1
        merit = sign * (pull[rows, origin, None] - pull) / np.sqrt(size)
        possible = absent[other] & ~adjacent[origin] & (beyond == beyond[rows, origin, None])
        for ranking in (-merit, size):
            for rank, branch, target in _best_by_row(ranking, possible):
                shift = branch, int(origin[branch]), target
                move = Move(Kind.REATTACH, branch, (shift[1], int(other[branch])), (shift,))
                doubt = np.log(size[branch, target]) - max(merit[branch, target], 0) / np.sqrt(
                    fit.dispersion
                )
                moves.append((rank + doubt, move))
    return moves


def _links(fit: Fit, products: _Products, absent: Array) -> list[tuple[float, Move]]:
    # Without the mean, which the other values can always make up for.
    columns = fit.model.columns.shape[1]
    varying = np.arange(products.voltage.shape[1]) % columns >= (columns > 1)
    voltage = products.voltage[:, varying]
    gaps = abs(all_pairs(voltage @ voltage.conj().T)) + 1e-12 * products.voltage_gap
    pull = abs(all_pairs(products.pulled[:, varying] @ voltage.T))
    merit = pull / np.sqrt((gaps * products.response_gap + 1) * fit.dispersion)
    near = np.zeros_like(absent)
    near[*fit.model.layout.known_pairs.T] = near[*fit.parameters.pairs.T] = True
    near = (near | near.T).astype(np.float32)
    two_hops = absent & (near @ near + near > 0)
    ranked = [
        each
        for possible in (absent, two_hops)
        for ranking in (-merit, gaps)
        for each in _best_by_row(ranking, possible)
    ]
    if not fit.is_explained:
        # Where other branches stand in for the one that is missing, no ranking shows it.
        ranked += [(_PER_END, a, b) for a, b in np.argwhere(np.triu(two_hops)).tolist()]
    return [
        (2 * rank - merit[a, b], Move(Kind.LINK, -1, (min(a, b), max(a, b))))
        for rank, a, b in ranked
    ]


def _best_by_row(ranking: Array, possible: Array) -> list[tuple[int, int, int]]:
    """(rank, row, column) of each row's lowest entries."""
    ranking, found = np.where(possible, ranking, np.inf), []
    for rank in range(_PER_END):
        columns = ranking.argmin(axis=1)
        rows = np.flatnonzero(np.isfinite(ranking[np.arange(len(ranking)), columns]))
        found += [(rank, *each) for each in zip(rows.tolist(), columns[rows].tolist(), strict=True)]
        ranking[rows, columns[rows]] = np.inf
    return found


def all_pairs(matrix: Array) -> Array:
    """(e_i − e_j)ᵀ M (e_i − e_j) for all i and j."""
    diagonal = matrix.diagonal()
    return diagonal[:, None] + diagonal - matrix - matrix.T


def applied(parameters: Parameters, listed: int, moves: Sequence[Move], new: Array) -> Parameters:
    """After moves that share no branch. `new` has the impedance that each one brings, if any."""
    splits = [each for each in moves if each.kind is Kind.SPLIT]
    beside = []
    for move in splits:
        around = [move.nodes[0], *(parameters.pairs[g].sum() - node for g, node, _ in move.shifts)]
        beside.append(
            sorted(around, key=lambda node: parameters.vn_kv[node])[(len(around) - 1) // 2]
        )
    junctions = iter(range(parameters.size, parameters.size + len(splits)))
    pairs, impedance, added = parameters.pairs.copy(), parameters.impedance.copy(), []
    for move, value in zip(moves, new, strict=True):
        junction = next(junctions) if move.kind is Kind.SPLIT else NEW_JUNCTION
        for branch, origin, target in move.shifts:
            pairs[branch, int(pairs[branch, 1] == origin)] = max(target, junction)
        if move.kind is Kind.SLIDE:
            impedance[move.branch] = value
        elif move.kind in (Kind.SPLIT, Kind.LINK):
            added.append((move.nodes[0], max(move.nodes[1], junction), value))
    kinds = np.full(len(pairs) + 1, -1)
    kinds[[each.branch for each in moves]] = [each.kind for each in moves]
    kept = np.flatnonzero(kinds[:-1] != Kind.OPEN)
    result = replace(parameters.with_junctions(beside).with_impedance(impedance), pairs=pairs)
    ends = np.array([each[:2] for each in added], np.int64).reshape(-1, 2)
    result = result.with_branches(kept, ends, np.array([each[2] for each in added]))
    return result.contracted(np.flatnonzero(kinds[kept] == Kind.CONTRACT)).simplified(listed)
