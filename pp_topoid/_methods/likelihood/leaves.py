"""A tree built from the leaves inwards.

The drop from a leaf to its parent is parallel to the leaf's current. Once attached, the leaf hands
that current on, and its parent may be a leaf. Unlike the tree of shortest distances, this needs no
independent loads: feeders with the same profiles have like voltages, but not like drops.
"""

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.model import LinearModel
from pp_topoid._methods.search import terms as tm

# The share of a drop's energy that charging and weak loops may leave unexplained.
_TOLERANCE = 1e-6
# Nats by which a parent at e times the distance must fit better.
_PREFERENCE_FOR_NEAR = 3.0


class _Peeling:
    """Groups of nodes that known branches join are attached one at a time."""

    def __init__(self, model: LinearModel) -> None:
        self.layout, group = model.layout, model.layout.group
        voltage, current = model.voltage - model.voltage.mean(axis=0), model.current
        if model.sees_shifts and voltage.shape[1] > 3:
            voltage, current = model.without_common(voltage), model.without_common(current)
        members = np.eye(group.max() + 1)[group].T
        self.voltage, self.flow = voltage, members @ current
        self.flow_variance = abs(((members @ model.current_noise) * members).sum(axis=1))
        self.drop_variance = 2 * np.median(model.voltage_noise.diagonal().real)
        self.drops = np.maximum(tm.all_pairs(voltage @ voltage.conj().T).real, 0)
        self.root = np.arange(len(members))

    def offer(self, group: int) -> tuple[float, int, int]:
        """The cost in nats of the group's best branch out of its subtree, and its two ends."""
        layout, flow, columns = self.layout, self.flow[group], self.flow.shape[1]
        nodes = np.flatnonzero(layout.group == group)
        allowed = layout.allowed[nodes] & (self.root[layout.group] != group)
        if not allowed.any():
            return np.inf, 0, 0
        drops, energy = self.drops[nodes], np.vdot(flow, flow).real
        impedance = np.zeros(drops.shape)
        if energy > (2 * columns + 10) * self.flow_variance[group]:
            along = self.voltage @ flow.conj()
            impedance = (along[nodes, None] - along) / energy
            impedance = abs(impedance) * tm.is_physical(impedance.conj())
        noise = self.drop_variance + impedance**2 * self.flow_variance[group]
        noise += _TOLERANCE * drops / columns
        cost = (drops - impedance**2 * energy) / noise + columns * np.log(noise)
        cost += _PREFERENCE_FOR_NEAR * np.log(drops + self.drop_variance)
        row, parent = np.unravel_index(np.argmin(np.where(allowed, cost, np.inf)), allowed.shape)
        return float(cost[row, parent]), int(nodes[row]), int(parent)

    def attach(self, group: int, parent: int) -> int:
        """Returns the group that now carries the flow."""
        heir = int(self.root[self.layout.group[parent]])
        self.root[self.root == group] = heir
        self.flow[heir] += self.flow[group]
        self.flow_variance[heir] += self.flow_variance[group]
        return heir


def peeled_pairs(model: LinearModel) -> Array:
    """Branches that join all nodes as far as allowed, the leaf that fits best first."""
    peeling, pairs = _Peeling(model), []
    offers = np.array([peeling.offer(group) for group in range(len(peeling.root))])
    while np.isfinite(offers[group := int(np.argmin(offers[:, 0])), 0]):
        node, parent = offers[group, 1:].astype(int)
        pairs.append((node, parent))
        heir = peeling.attach(group, parent)
        offers[group], offers[heir] = np.inf, peeling.offer(heir)
    return np.array(pairs, np.int64).reshape(-1, 2)
