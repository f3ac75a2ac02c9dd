"""Sign-constrained least squares of I = Y V, with one weight per row. It is convex and sparse.

A node that injects nothing can trade its star of branches for a mesh among its neighbours at no
cost, down to being cut off. Of these equal fits, a small reward on such nodes' admittance picks
the one in which they are most strongly connected.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs

from pp_topoid._methods.arrays import Array, components, eliminate, entries, laplacian, pairs_of
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.search.moves import all_pairs
from pp_topoid._methods.core.starts.phasors import NodePhasors
from pp_topoid._methods.row_equations import RowEquations, physical_minimum

_MOST_ROUNDS = 16
# A row with this many times the noise's energy is not explained, or is far off.
_UNEXPLAINED, _FAR_OFF = 3.0, 100.0
_THINNING_ROUNDS = 2
# A last round whose misfit is this many times the best one's has overshot.
_SETBACK = 1.2
_OFFERS_TO_IDLE = 6
# Nats per factor e of a branch's admittance. While rows are still wrong, a true branch looks weak.
_EARLY_PRICE, _FINAL_PRICE = 1.0, 4.0
# Against a weighted residual of about 1 per row.
_REWARD = 0.05
# No row is trusted more than this over the typical one, which keeps the program well scaled.
_WEIGHT_RANGE = 1e-4


@dataclass(frozen=True, kw_only=True)
class _Rows(RowEquations):
    """The rows, with the noise of their readings and their nodes. `lone` ones are zero-injection
    nodes without a known branch."""

    known: sp.csr_array
    voltage_variance: float
    current_variance: Array
    permitted: Array
    distance: Array
    lone: Array

    @property
    def size(self) -> int:
        return len(self.lone)

    @cached_property
    def conjugate(self) -> Array:
        """Of the voltages against their mean, with the ground as the last row."""
        relative = np.pad(self.voltage, ((0, 1), (0, 0)))
        relative -= self.voltage.mean(axis=0)
        return np.conjugate(relative, out=relative)

    @cached_property
    def moments(self) -> Array:
        rank_update = get_blas_funcs(
            "herk" if self.voltage.dtype == complex else "syrk", [self.voltage]
        )
        upper = rank_update(1.0, self.conjugate.T, trans=2).conj()
        return upper + np.triu(upper, 1).conj().T

    @cached_property
    def twins(self) -> Array:
        """Pairs of a zero-injection node that repeats a voltage, and the node that has it."""
        moments = self.moments
        drops = all_pairs(moments[:-1, :-1]).real
        apart = drops.copy()
        if self.shunts:  # charging makes a stub's voltage a fixed multiple of its root's
            cross = moments[:-1, :-1] - moments[-1, :-1]
            along = cross.diagonal()[:, None] - cross
            apart -= abs(along) ** 2 / _energy(self.voltage)[:, None]
        limit = 4 * self.voltage.shape[1] * self.voltage_variance + 1e-13 * abs(moments).max()
        order = np.arange(self.size)
        senior = ~self.lone | (order < order[:, None])
        twin = self.lone & ((apart < limit) & senior & self.permitted).any(axis=1)
        apart = np.where(self.permitted[twin] & ~twin, apart[twin], np.inf)
        return np.c_[np.flatnonzero(twin), apart.argmin(axis=1)]

    @cached_property
    def allowed(self) -> Array:
        """Without the twins: nothing bounds their reward."""
        single = ~np.isin(np.arange(self.size), self.twins[:, 0])
        return self.permitted & np.outer(single, single)

    def noise(self, strength: Array) -> Array:
        """The energy that noise alone leaves in each row, given its Σ|y|."""
        variance = self.current_variance + 2 * self.voltage_variance * strength**2
        return self.voltage.shape[1] * variance


@dataclass(frozen=True)
class _Solution:
    """One round's branches, and what they leave of each row."""

    rows: _Rows
    pairs: Array
    admittance: Array

    @cached_property
    def residual(self) -> Array:
        return self.rows.residual(self.pairs, self.admittance)

    @cached_property
    def sums(self) -> Array:
        return _node_sums(self.pairs, abs(self.admittance), self.rows.size)

    @cached_property
    def strength(self) -> Array:
        return np.maximum(self.sums, 0.05 * np.median(self.sums[self.sums > 0]))

    @cached_property
    def error(self) -> Array:
        """A zero-injection row's is scaled to its strength, or it vanishes with its branches."""
        energy = _energy(self.residual)
        scale = self.strength / np.maximum(self.sums, 1e-100)
        return np.where(self.rows.lone, energy * scale**2, energy)

    @cached_property
    def excess(self) -> Array:
        return self.error / self.rows.noise(self.strength)


class Mesh(NamedTuple):
    """`suspects` are pairs that might mend a row which is not explained."""

    pairs: Array
    admittance: Array
    suspects: Array


def convex_start(layout: Layout, phasors: NodePhasors) -> Mesh:
    """Without angles, all branches are taken to have r = x."""
    nodes = np.flatnonzero(phasors.has_voltage)
    known = eliminate(layout.known_sparse, nodes)
    voltage, current = phasors.voltage[nodes], phasors.current[nodes]
    turn = 1.0 if phasors.complete else np.exp(0.25j * np.pi)
    if not phasors.complete:
        voltage, current = (
            voltage.real[:, phasors.varying],
            (turn * current).real[:, phasors.varying],
        )
        known = laplacian(pairs_of(known), abs(known.toarray()[*pairs_of(known).T]), len(nodes))
    elif layout.dc:
        voltage, current, known = voltage.real, current.real, known.real
    alone = np.bincount(group := components(pairs_of(known), len(nodes)))[group] == 1
    rows = _Rows(
        voltage=voltage,
        current=current - known @ voltage,
        shunts=np.iscomplexobj(voltage) and voltage.shape[1] > 3,
        known=known,
        voltage_variance=phasors.voltage_variance,
        current_variance=phasors.current_variance[nodes]
        + phasors.voltage_variance * (abs(known) ** 2).sum(axis=1),
        permitted=layout.allowed_pairs(layout.size)[np.ix_(nodes, nodes)],
        distance=phasors.distance[np.ix_(nodes, nodes)],
        lone=layout.zero_injection[nodes] & alone,
    )
    last = _sparse_physical_fit(rows)
    pairs, admittance = _with_series_nodes(last)
    suspects = pairs[:0]
    if len(pairs):
        suspects = _new_partners(
            rows, last.pairs, last.residual, np.flatnonzero(last.excess > _UNEXPLAINED)
        )
        stubs = rows.twins[rows.permitted[*rows.twins.T]]
        typical = np.median(abs(admittance)) * np.sign(np.sign(admittance).sum())
        pairs, admittance = np.r_[pairs, stubs], np.r_[admittance, np.full(len(stubs), typical)]
    return Mesh(nodes[pairs], admittance / turn + 0j, nodes[suspects])


def _energy(rows: Array) -> Array:
    return np.vecdot(rows, rows).real


def _node_sums(pairs: Array, values: Array, size: int) -> Array:
    return np.bincount(pairs.ravel(), np.repeat(values, 2), size)


def _best_per_node(merit: Array, allowed: Array, count: int) -> Array:
    """The allowed pairs that are among some node's `count` highest in merit."""
    count = min(count, len(merit))
    partners = np.argpartition(np.where(allowed, -merit, np.inf), count - 1, axis=1)[:, :count]
    pairs = np.c_[np.repeat(np.arange(len(merit)), count), partners.ravel()]
    return pairs[allowed[*pairs.T]]


def _unique_pairs(*lists: Array) -> Array:
    return np.unique(np.sort(np.concatenate(lists), axis=1), axis=0)


def _sparse_physical_fit(rows: _Rows) -> _Solution:
    """Each round reweights the rows and offers them new partners."""
    pairs = _unique_pairs(_best_per_node(-rows.distance, rows.allowed, 3))
    last = _Solution(rows, pairs[:0], np.zeros(0, rows.voltage.dtype))
    if not len(pairs):
        return last
    error = _energy(last.residual)
    level = np.median(error[error > 0]) if error.any() else 1.0
    nearest = np.where(rows.allowed, all_pairs(rows.moments[:-1, :-1]).real, np.inf).min(axis=1)
    typical_drop = max(np.median(nearest[np.isfinite(nearest)]), 1e-300)
    strength = np.full(len(error), np.sqrt(level / typical_drop))
    error, progress = np.where(rows.lone, 0, 0.1 * error), np.inf
    best = np.inf, replace(last), error
    for _ in range(_MOST_ROUNDS):
        weight = 1 / (error + rows.noise(strength) + level)
        found = _solve(last, pairs, weight, error, strength, _EARLY_PRICE)
        if not len(found.pairs):
            break
        last, growing = found, (found.strength > 1.5 * strength)[rows.lone].any()
        strength, error = last.strength, last.error
        unexplained = np.flatnonzero(last.excess > _UNEXPLAINED)
        earlier, progress = progress, np.log1p(last.excess).sum()
        if progress < best[0]:
            best = progress, replace(last), weight
        least_level = _WEIGHT_RANGE * error.mean()
        settled = progress > 0.97 * earlier and level < 2 * least_level
        if earlier < np.inf and not growing and (settled or not len(unexplained)):
            break
        level = max(min(0.1 * level, np.median(error)), least_level)
        partners = _new_partners(rows, last.pairs, last.residual, unexplained)
        offers = _unique_pairs(partners, _beyond_neighbours(rows, last.pairs))
        pairs = np.r_[last.pairs, offers]
    # The rewards can drive a cluster of zero-injection nodes past its best fit.
    if progress > _SETBACK * best[0]:
        _, last, weight = best
        strength, error = last.strength, last.error
    for _ in range(_THINNING_ROUNDS if len(last.pairs) else 0):
        found = _solve(last, last.pairs, weight, error, strength, _FINAL_PRICE)
        last = found if len(found.pairs) else last
    return last


def _with_series_nodes(last: _Solution) -> tuple[Array, Array]:
    """Puts zero-injection nodes that no physical star explains into the branch that they divide.

    Behind a series capacitor a voltage lies beyond those of its two neighbours, so the node fades
    and leaves one branch between them.
    """
    rows, pairs, admittance = last.rows, last.pairs, last.admittance
    if not len(pairs):
        return pairs, admittance
    for node in np.flatnonzero(rows.lone & ((last.excess > _FAR_OFF) | (last.sums == 0))):
        others = np.flatnonzero((pairs != node).all(axis=1) & rows.allowed[node, pairs].all(axis=1))
        first, second = pairs[others].T
        own = np.full(len(others), node)
        across = rows.without_shunt(own, rows.voltage[second] - rows.voltage[first])
        part = rows.without_shunt(own, rows.voltage[node] - rows.voltage[first])
        share = np.vecdot(across, part) / (np.vecdot(across, across).real + 1e-300)
        left = _energy(part - share[:, None] * across)
        if not len(others) or left.min() * _FAR_OFF > _energy(part).min():
            continue
        best, kept = np.argmin(left), (pairs != node).all(axis=1)
        both = np.r_[others[best], np.flatnonzero(~kept)]
        flows = _energy(admittance[both, None] * np.subtract(*rows.voltage[pairs[both].T]))
        if flows[0] > _FAR_OFF * flows[1:].max(initial=0):  # else it has not faded
            kept[others[best]] = False
            halves = admittance[others[best]] / np.array([share[best], 1 - share[best]])
            pairs = np.r_[pairs[kept], [[first[best], node], [node, second[best]]]]
            admittance = np.r_[admittance[kept], halves]
    return pairs, admittance


def _beyond_neighbours(rows: _Rows, pairs: Array) -> Array:
    """Branches that a zero-injection node may have lost to a mesh. No residual points at those."""
    size = rows.size
    links = abs(laplacian(pairs, np.ones(len(pairs)), size))
    reach = (links @ links).toarray() > 0
    reach &= rows.allowed & rows.lone[:, None] & (links.toarray() == 0)
    return _best_per_node(-rows.distance, reach, _OFFERS_TO_IDLE)


def _new_partners(rows: _Rows, pairs: Array, residual: Array, nodes: Array) -> Array:
    """For each node, the two partners that best explain its residual beyond the present ones."""
    size = rows.size
    links = sp.csr_array(laplacian(pairs, np.ones(len(pairs)), size))
    pull = residual[nodes] @ rows.conjugate.T
    found = [pairs[:0]]
    for node, own_pull in zip(nodes, pull, strict=True):
        present = links.indices[links.indptr[node] : links.indptr[node + 1]]
        present = np.r_[present[present != node], [size] * rows.shunts].astype(int)
        moments = rows.moments
        cross = (
            moments[present]
            - moments[node]
            - (moments[present, node] - moments[node, node])[:, None]
        )
        drops = (moments.diagonal() + moments[node, node] - 2 * moments[node]).real
        gradient = own_pull[node] - own_pull
        inner = cross[:, present] + np.diag(1e-11 * drops[present] + 1e-300)
        response = np.linalg.solve(inner, cross)
        gradient = (gradient - response.conj().T @ gradient[present])[:size]
        left = np.maximum(drops - (cross.conj() * response).sum(axis=0).real, 1e-11 * drops)[:size]
        merit = (
            abs(gradient) ** 2 / (left + 1e-300) * np.where(gradient.real > gradient.imag, 1, 0.1)
        )
        merit *= rows.allowed[node]
        merit[present[present < size]] = 0
        best = np.argsort(-merit)[:2]
        found.append(np.c_[np.full(len(best), node), best][merit[best] > 0])
    return np.concatenate(found)


def _solve(
    last: _Solution, pairs: Array, weight: Array, error: Array, strength: Array, nats: float
) -> _Solution:
    """Minimises Σ weight·|residual|², less a reward for zero-injection nodes, over physical signs.

    The branches of `last`, which come first in `pairs`, also pay the tangent of a price on log|y|.
    That removes those which only fit the noise, and hardly moves the others.
    """
    rows, size = last.rows, len(weight)
    price = nats / rows.voltage.shape[1]
    paid = _node_sums(last.pairs, np.full(len(last.pairs), price), size)
    # Shrinking a zero-injection node's branches shrinks its residual and their price: undo that.
    reward = rows.lone * (weight * error + paid + _REWARD) / strength
    # The reward tapers off, so that a star which nothing else limits grows tenfold at most.
    noise = rows.voltage.shape[1] * rows.voltage_variance
    quadratic, linear = rows.normal_equations(pairs, weight, noise)
    for node, other in (pairs.T, pairs.T[::-1]):  # the known branches' currents share that noise
        linear += (
            noise * weight[node] * (rows.known.diagonal()[node] - entries(rows.known, node, other))
        )
    quadratic += sp.diags_array((0.1 * reward / strength)[pairs].sum(axis=1))
    bonus = reward[pairs].sum(axis=1)
    bonus[: len(last.pairs)] -= price / abs(last.admittance)
    admittance = physical_minimum(quadratic, linear, bonus, np.arange(len(pairs)) < len(last.pairs))
    sums = _node_sums(pairs, abs(admittance), size)
    kept = abs(admittance) > 1e-5 * sums[pairs].min(axis=1)
    return _Solution(rows, pairs[kept], admittance[kept])
