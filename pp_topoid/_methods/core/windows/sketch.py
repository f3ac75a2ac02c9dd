"""A rough wiring of a large grid, straight from the readings and without a model of all nodes."""

from dataclasses import dataclass, replace

import numpy as np

from pp_topoid._methods.arrays import Array, pair_set, thinned
from pp_topoid._methods.core.model.bridges import Bridges
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.model.noise import FLOOR
from pp_topoid._methods.core.starts.convex import convex_start
from pp_topoid._methods.core.starts.phasors import NodePhasors
from pp_topoid._methods.core.starts.trees import (
    completed,
    impedance_by_flow,
    peeled_pairs,
    without_loops,
)
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem

# The sketch looks at no more readings of one quantity than this.
_MOST_READINGS = 1e7
_MOST_STEPS = 4000
# A node's currents balance if what is left is within this factor of the noise's variance.
_BALANCED = 2.0
# In a radial grid, at least this share of a tree's drops follow from their flows.
_RADIAL_SHARE = 0.7
# In standard deviations of the noise in one drop.
_CHANCE = 2.0
# A larger grid is spared the table of all distances.
_MOST_FOR_ALL_PAIRS = 1000
_GUESSED_POWER_ERROR = 0.003
_GUESSED_NODES, _NEIGHBOURS = 40, 12


@dataclass(frozen=True)
class Sketch:
    """New branches that supply every node.

    Attributes:
        suspect: Nodes at which a branch may be missing.
        close: Pairs that may be branches too, so their ends must meet in a window.
        is_radial: Whether the new branches are a tree that the readings bear out.
        hides_junctions: Whether that tree needs many junctions that no meter reads.
    """

    pairs: Array
    admittance: Array
    suspect: Array
    close: Array
    is_radial: bool
    hides_junctions: bool = False

    @classmethod
    def of(cls, problem: Problem, layout: Layout, *, radial: bool = False) -> "Sketch":
        phasors = _phasors(problem, layout)
        suspect = _unbalanced(layout, phasors)
        can_mesh = phasors.complete and suspect.any()
        with_junctions = None
        if not can_mesh or not layout.is_transmission:
            pairs, impedance, explained = _tree(layout, phasors)
            tree = cls(pairs, 1 / impedance, suspect, pairs[:0], is_radial=True)
            if not can_mesh or not len(pairs) or explained.mean() > _RADIAL_SHARE:
                return tree
            if layout.discover:
                with_junctions = replace(tree, hides_junctions=True)
        if with_junctions and radial:
            return with_junctions
        # Nodes whose currents balance need no branch, but a part without load may hang on one.
        open_ = suspect | layout.zero_injection | (not suspect.mean() < 0.5)
        allowed = layout.allowed_pairs(layout.size) & np.outer(open_, open_)
        found, admittance, suspects = convex_start(replace(layout, allowed=allowed), phasors)
        # Each hidden junction turns its neighbours into a mesh, and no feeder has so many loops.
        if with_junctions and layout.count_loops(found, layout.size) > layout.few_loops:
            return with_junctions
        # Across a very short branch the drop is mostly noise, so the fit may lack it.
        distance = np.where(allowed & phasors.has_voltage, phasors.distance, np.inf)
        ends = np.flatnonzero(np.isfinite(distance.min(axis=1)) & phasors.has_voltage)
        close = np.c_[ends, distance[ends].argmin(axis=1)][
            : len(ends) * (not layout.known_sparse.nnz)
        ]
        pairs = completed(layout, found, phasors)
        typical = (
            np.median(abs(admittance)) / np.sign(phasors.depth) if len(found) else 1 / phasors.depth
        )
        return cls(
            pairs,
            np.r_[admittance, np.full(len(pairs) - len(found), typical)],
            suspect,
            np.r_[close, suspects],
            False,
        )

    def following(self, problem: Problem, layout: Layout, estimate: Estimate) -> "Sketch":
        """The tree of the estimate's most probable branches, completed by its own."""
        assert estimate.probability is not None
        found = estimate.pairs[np.argsort(-estimate.probability, kind="stable")]
        pairs = without_loops(layout, np.r_[found[found.max(axis=1) < layout.size], self.pairs])
        impedance = _tree_values(layout, _phasors(problem, layout), pairs)[0]
        return replace(self, pairs=pairs, admittance=1 / impedance)


def _phasors(problem: Problem, layout: Layout) -> NodePhasors:
    """With the steps themselves as columns, less their mean; a gap is taken as the mean."""
    count = min(_MOST_STEPS, _MOST_READINGS // problem.size)
    part = problem.during(thinned(problem.n_steps, int(count)))
    has_voltage = part.has("va" if layout.dc else "vm")
    complete = bool(part.has("va")[has_voltage].all())
    if layout.dc:
        voltage, current = part.va + 0j, part.p - part.dc_offset + 0j
    else:
        turn = np.exp(1j * part.va) if complete else 1 + 0j
        voltage = part.vm * turn
        current = (part.p - 1j * np.nan_to_num(part.q)) * (
            turn * np.where(has_voltage, 1 / part.vm, 1)
        )

    def columns(values: Array) -> Array:
        present = ~np.isnan(values)
        mean = values.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
        result = np.zeros((len(mean), len(values) + 1), complex)
        result[:, 0] = mean * np.sqrt(len(values))
        np.subtract(values, mean, out=result[:, 1:].T, where=present)
        return result

    voltage, current = columns(voltage), columns(current)
    squares = np.einsum("nk,nk->n", *2 * [current.view(float)]) / part.n_steps
    phasors = NodePhasors(
        voltage=voltage,
        current=current,
        has_voltage=has_voltage,
        complete=complete,
        dc=layout.dc,
        voltage_variance=FLOOR.vm,
        current_variance=squares,
    )
    if (stated := problem.noise) is not None:
        variance, relative = (
            stated.vm**2 * (not layout.dc) + stated.va**2 * complete,
            stated.power**2,
        )
    else:
        variance = _voltage_noise(phasors)
        relative = min(1e3 * variance, _GUESSED_POWER_ERROR**2)
    by_node = squares * (relative + variance + FLOOR.relative) + FLOOR.absolute
    by_node[~part.has("p") & (layout.metered | np.isin(np.arange(layout.size), layout.sources))] = (
        np.inf
    )
    return replace(phasors, voltage_variance=float(variance + FLOOR.vm), current_variance=by_node)


def _voltage_noise(phasors: NodePhasors) -> float:
    """From how well some voltages follow from their nearest and from their own current."""
    read, left = np.flatnonzero(phasors.has_voltage), []
    some = read[:: len(read) // _GUESSED_NODES + 1]
    for node, gaps in zip(some, phasors.distances_from(some)[:, read], strict=True):
        near = read[np.argsort(gaps)[: min(_NEIGHBOURS, phasors.drops.shape[1] // 4) + 1]]
        current = phasors.current[[node], phasors.varying]
        others = np.r_[
            phasors.voltage[near[near != node], phasors.varying], current, current.conj()
        ].T
        weights = np.linalg.lstsq(others, own := phasors.voltage[node, phasors.varying])[0]
        left.append(
            np.mean(abs(own - others @ weights) ** 2) / (1 + (abs(weights[:-2]) ** 2).sum())
        )
    return float(np.quantile(left, 0.25))


def _unbalanced(layout: Layout, phasors: NodePhasors) -> Array:
    """Nodes at which the known branches may not account for the current."""
    known = layout.known_sparse
    if not phasors.complete or not known.nnz:
        return np.ones(layout.size, bool)
    left = (phasors.current - known @ phasors.voltage)[:, 1:]
    noise = phasors.current_variance + phasors.voltage_variance * (abs(known) ** 2).sum(axis=1)
    mean_left = abs(phasors.current[:, 0] - known @ phasors.voltage[:, 0]) ** 2
    limit = _BALANCED * (left.shape[1] + 5 * np.sqrt(left.shape[1]))
    blind = (abs(known) @ ~phasors.has_voltage > 0) | np.isinf(noise)
    return ((abs(left) ** 2).sum(axis=1) + mean_left > limit * noise) | blind


def _tree(layout: Layout, phasors: NodePhasors) -> tuple[Array, Array, Array]:
    """Pairs, impedances, and whether each drop goes with its flow.

    Where the drops are mostly noise, peeling fits that noise, and the closest voltages do better.
    """
    pairs = completed(layout, peeled_pairs(layout, phasors), phasors)
    impedance, explained, left = _tree_values(layout, phasors, pairs)
    if layout.size <= _MOST_FOR_ALL_PAIRS:
        closest = completed(layout, pairs[:0], phasors)
        values = _tree_values(layout, phasors, closest)
        differing = len(pair_set(closest) - pair_set(pairs))
        chance = 2 * phasors.voltage_variance * _CHANCE * np.sqrt(2 * phasors.drops.shape[1])
        if values[2] < left + differing * chance:
            return closest, *values[:2]
    return pairs, impedance, explained


def _tree_values(layout: Layout, phasors: NodePhasors, pairs: Array) -> tuple[Array, Array, float]:
    """Also the energy of the drops that the flows leave unexplained."""
    bridges = Bridges.of(layout, pairs, layout.size)
    flow = bridges.sums_beyond(phasors.current[:, phasors.varying])
    drop = phasors.drops[bridges.far] - phasors.drops[pairs.sum(axis=1) - bridges.far]
    energy, along = np.vecdot(flow, flow).real + 1e-100, np.vecdot(flow, drop)
    impedance = impedance_by_flow(along, energy, (flow**2).sum(axis=1), phasors.complete)
    whole = np.vecdot(drop, drop).real
    left = whole - (impedance * along.conj()).real
    explained = left < 0.02 * whole + 4 * flow.shape[1] * phasors.voltage_variance
    carrying = (energy > 1e-12 * energy.max(initial=0)) & (impedance != 0)
    typical = (
        np.median(abs(impedance[carrying])) * np.sign(phasors.depth)
        if carrying.any()
        else phasors.depth
    )
    return np.where(carrying, impedance, typical), explained | ~carrying, float(left.sum())
