"""A wider search around a fit that has few loops or none: its trees are rebuilt by `walk`."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.likelihood.model import LinearModel, LinearPoint
from pp_topoid._methods.likelihood.tree import Regression, Wiring
from pp_topoid._methods.likelihood.walk import Walk
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.outcome import ROUNDING_COST, Walked

_MOST_LOOPS_PER_BRANCH = 0.1
_MOST_OPENINGS = 8
_FAR_OFF = 1.3


def annealed(fit: Fit) -> Walked | None:
    """The best wiring that the walk met, and the branches that it found rivals for."""
    model = fit.model
    assert isinstance(model, LinearModel)
    if len(model.free_voltage) or not len(fit.pairs):
        return None
    in_tree = _tree_terms(fit)
    if len(fit.pairs) - in_tree.sum() > 1 + _MOST_LOOPS_PER_BRANCH * len(fit.pairs):
        return None
    found, rivalled = _rewired(fit, in_tree, ~in_tree, around=None)
    others = [refit(found)]
    # Where loads share a profile, a ladder or a mesh fits as well as the chain that it stands for.
    for chords, nodes in _loops(fit, in_tree)[:_MOST_OPENINGS] if fit.dispersion < _FAR_OFF else ():
        opened = _rewired(fit, in_tree, ~in_tree & ~chords, around=nodes)[0]
        others.append(refit(opened, most_steps=8))
    closer = None
    if len(rivalled) and ROUNDING_COST < fit.cost < 0.1 * fit.freedom:
        closer = refit(_rewired(fit, in_tree, ~in_tree, np.unique(rivalled), sharpness=1e6)[0])
    return Walked(others, tm.keys(tm.branch_terms(rivalled)), closer)


def _rewired(
    fit: Fit, in_tree: Array, kept: Array, around: Array | None, sharpness: float = 1.0
) -> tuple[Fit, Array]:
    """With new trees; the terms `kept` hold their currents. `around` limits it to a descent."""
    model, point = fit.model, fit.point
    assert isinstance(model, LinearModel) and isinstance(point, LinearPoint)
    others = tm.assemble(fit.terms[kept], fit.values[kept], model.layout.size, dense=False)
    cleaned = point.weighted_and_cleaned(model.voltage, model.current)[1]
    pairs = fit.terms[in_tree, :2]
    part = components(pairs, model.layout.size)
    voltage, current = model.voltage, model.balanced(model.current - others @ cleaned, part)
    # Shunts would have to follow each move, so what they can explain is left out.
    has_shunts = tm.is_shunt(fit.terms).any() or (model.sees_shifts and fit.dispersion > _FAR_OFF)
    if has_shunts and voltage.shape[1] > 3:
        voltage, current = model.without_common(voltage), model.without_common(current)
    allowed = model.layout.allowed.copy()
    fixed = fit.terms[kept & ~tm.is_shunt(fit.terms), 2:]
    allowed[*fixed.T] = allowed[*fixed.T[::-1]] = False
    deviation = np.sqrt(np.median(model.voltage_noise.diagonal().real) / model.nats) / sharpness

    terms, values, rivalled = [fit.terms[kept]], [fit.values[kept]], [pairs[:0]]
    for nodes in (np.flatnonzero(part == each) for each in np.unique(part[pairs[:, 0]])):
        inside = np.searchsorted(nodes, pairs[part[pairs[:, 0]] == part[nodes[0]]])
        start = Regression.of(
            Wiring.of(inside, len(nodes)), voltage[nodes] / deviation, current[nodes] / deviation
        )
        block = np.ix_(nodes, nodes)
        walk = Walk.around(start, allowed[block], model.layout.distance[block], model)
        if around is None:
            best, doubtful = walk.explored(start)
            rivalled.append(nodes[doubtful])
        else:
            best = walk.descended(start, np.flatnonzero(np.isin(nodes, around)))
        terms.append(tm.branch_terms(nodes[best.wiring.pairs]))
        values.append(_admittances(best, fit))
    return fit.with_terms(np.concatenate(terms), np.concatenate(values)), np.concatenate(rivalled)


def _loops(fit: Fit, in_tree: Array) -> list[tuple[Array, Array]]:
    """The terms that close each loop or mesh, and its nodes; the smallest first."""
    chords = np.flatnonzero(fit.is_branch & ~in_tree)
    tree, graph = nx.Graph(fit.terms[in_tree, :2].tolist()), nx.Graph(fit.pairs.tolist())
    found = [([each], nx.shortest_path(tree, *fit.terms[each, :2].tolist())) for each in chords]
    for mesh in map(list, nx.biconnected_components(graph)):
        if len(inside := chords[np.isin(fit.terms[chords, :2], mesh).all(axis=1)]) > 1:
            found.append((inside.tolist(), mesh))
    found.sort(key=lambda each: len(each[1]))
    return [(np.isin(np.arange(len(in_tree)), terms), np.array(nodes)) for terms, nodes in found]


def _tree_terms(fit: Fit) -> Array:
    """Which terms form the forest of the strongest branches."""
    size, branches = fit.model.layout.size, np.flatnonzero(fit.is_branch)
    order = branches[np.argsort(-abs(fit.admittance))]
    ranks = sp.csr_array((1.0 + np.arange(len(order)), tuple(fit.terms[order, :2].T)), (size, size))
    in_tree = np.zeros(len(fit.terms), bool)
    in_tree[order[minimum_spanning_tree(ranks).data.astype(int) - 1]] = True
    return in_tree


def _admittances(found: Regression, fit: Fit) -> Array:
    impedance, typical = found.impedance[found.wiring.children], np.median(abs(fit.admittance))
    measurable = abs(impedance) * typical > 1e-4
    flowing = abs(found.drops[found.wiring.children]).any(axis=1)
    admittance = np.where(flowing, 1e4 * typical, typical).astype(impedance.dtype)
    return np.divide(1, impedance, out=admittance, where=measurable & flowing)
