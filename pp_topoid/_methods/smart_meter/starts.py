"""Grids to start from: a tree or a mesh over the metered nodes, or a tree with junctions."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.distance_tree import from_shared_paths
from pp_topoid._methods.placing import Branches, new_branches
from pp_topoid._methods.rows import RowProblem, sparse_physical_fit
from pp_topoid._methods.search.candidates import attached
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.score import score
from pp_topoid._methods.search.spanning import spanning_pairs
from pp_topoid._methods.smart_meter.leaves import peeled_pairs
from pp_topoid._methods.smart_meter.model import references_of
from pp_topoid._methods.smart_meter.radial import tree_admittances
from pp_topoid._methods.smart_meter.readings import VM, P
from pp_topoid._methods.smart_meter.regression import SharedPaths
from pp_topoid._methods.smart_meter.setting import Setting


def metered_tree(setting: Setting) -> Fit:
    """One tree per source: that of the closest voltages or that of the leaves, as fits best."""
    readings, swings, noise = setting.readings, setting.patterns[:, 1:], setting.weighting.voltage
    layout = setting.layout(readings.size)
    fed = np.isin(layout.group, layout.group[readings.sources])
    trees = [spanning_pairs(replace(layout, group=np.where(fed, -1, layout.group)))]
    if np.bincount(layout.group[~fed]).max(initial=0) == 1:
        peeled = peeled_pairs(swings, layout.allowed, fed, noise)
        if peeled is not None and not np.array_equal(np.unique(peeled, axis=0), trees[0]):
            trees.append(peeled)
    fits = []
    for pairs in trees:
        references = references_of(layout.group, pairs, readings.sources)
        admittance = tree_admittances(swings, pairs, readings.known, references, noise)
        fits.append(setting.fit(pairs, admittance))
    if len(fits) == 1:
        return fits[0]
    return min((refit(each, most_steps=5) for each in fits), key=score)


def mesh(setting: Setting, islands: list[SharedPaths]) -> Fit | None:
    """The sparse inverse of the shared paths, from the phasors that single loads would cause."""
    readings = setting.readings
    if not islands or readings.free[VM].any() or setting.radial:
        return None
    if not all(paths.is_sharp for paths in islands):
        return None
    swing = setting.states.values[P][:, readings.sample(1000)].std(axis=1) * readings.read[P]
    voltage, current = np.zeros((2, readings.size, readings.size), complex)
    variance, errors = np.zeros(readings.size), []
    for paths in islands:
        root, nodes = paths.nodes[0], paths.nodes[1:]
        voltage[np.ix_(nodes, nodes)] = paths.symmetric()[1:, 1:] * swing[nodes]
        current[nodes, nodes], current[root, nodes] = swing[nodes], -swing[nodes]
        variance[paths.nodes] = 1e-6 * np.mean(swing[nodes] ** 2)
        variance[root] *= 1e3  # losses and taps
        errors += list(np.median(abs(paths.std[:, swing[paths.nodes] > 0]), axis=0))
    used = current.diagonal() != 0
    layout = setting.layout(readings.size)
    rows = RowProblem(
        voltage=voltage[:, used],
        current=(current - readings.known @ voltage)[:, used],
        voltage_variance=(np.median(errors) * np.median(swing[used])) ** 2 / 2,
        current_variance=np.where(variance > 0, variance, np.inf),
        layout=layout,
        shunts=False,
    )
    pairs, admittance = attached(layout, *sparse_physical_fit(rows))
    return setting.fit(np.sort(pairs, axis=1), admittance) if len(pairs) else None


def junction_tree(setting: Setting, islands: list[SharedPaths], *, discover: bool) -> Fit | None:
    """The tree of the shared paths; None if it contradicts the known or allowed branches."""
    readings, problem = setting.readings, setting.problem
    parts, size = [], problem.size
    for nodes, impedance, std in islands:
        tree = from_shared_paths(impedance, std)
        name = np.r_[readings.nodes[nodes], size + np.arange(tree.size - len(nodes))]
        size += tree.size - len(nodes)
        parts.append((name[tree.pairs], tree.length, tree.std, np.isfinite(tree.std)))
    if not parts:
        return None
    pairs, length, spread, sure = map(np.concatenate, zip(*parts, strict=True))
    new = new_branches(problem, Branches(pairs, length, spread, sure))
    if new is None or not len(new.pairs) or (new.pairs.max() >= problem.size and not discover):
        return None
    # Listed buses that only the candidates place are junctions here, and get their names later.
    used = np.r_[readings.nodes, np.setdiff1d(new.pairs, readings.nodes)]
    position = np.zeros(used.max() + 1, np.int64)
    position[used] = np.arange(len(used))
    least = 0.01 * np.median(abs(new.impedance)) + 1e-12
    impedance = np.maximum(new.impedance.real, least) + 1j * np.maximum(new.impedance.imag, least)
    # A rough length may fail to match that of a known branch, but a tree has no room beside it.
    pairs, group = position[new.pairs], setting.layout(len(used)).group
    apart = group[pairs[:, 0]] != group[pairs[:, 1]]
    return setting.fit(pairs[apart], 1 / impedance[apart]) if apart.any() else None
