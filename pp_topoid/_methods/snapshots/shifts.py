"""Phase shifters, which add a constant to the power at both ends of a branch."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pp_topoid._methods.arrays import Array, components, incidence, laplacian
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.snapshots.ledger import Ledger
from pp_topoid._methods.snapshots.readings import Readings
from pp_topoid._methods.snapshots.view import MARGIN

# A constant power that circles a loop changes no bus's balance, so the data leave a choice.
# Shifts are placed where they are least, and on a line only at this multiple of the price.
_LINE_PRICE = 3.0


def phase_shifts(problem: Problem, readings: Readings, ledger: Ledger) -> tuple[Array, Array]:
    """Each branch's shift in p = b (Δθ − shift), and the nodes whose constant none explains."""
    pairs, susceptance = ledger.pairs, ledger.column("susceptance")
    shift, free = np.zeros(len(pairs)), np.flatnonzero(ledger.column("may_shift", bool))
    matrix = laplacian(pairs, susceptance, problem.size)
    mismatch = readings.unexplained - (matrix @ readings.angle.T).T
    present = ~np.isnan(mismatch)
    constant = mismatch.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
    edges = incidence(pairs, problem.size)
    drop = np.nan_to_num(abs(edges.T @ readings.angle.T)).max(axis=1, initial=0)
    doubt = np.array([abs(branch.errors).max() for branch in ledger.branches])
    strength = abs(matrix).sum(axis=1) + abs(problem.known_dc).sum(axis=1)
    noise = readings.power_std + readings.angle_std * strength + abs(edges) @ (doubt * drop)
    slack = np.where(ledger.closed, MARGIN * noise, np.inf)
    off = abs(constant) > slack
    group = components(pairs[free], problem.size)
    unexplained = np.zeros(problem.size, bool)
    for label in np.unique(group[off]):
        nodes = np.flatnonzero((group == label) & ledger.closed)
        own = free[group[pairs[free, 0]] == label]
        is_line = problem.vn_kv[pairs[own, 0]] == problem.vn_kv[pairs[own, 1]]
        block = sp.csr_array(edges)[nodes][:, own]
        target = np.where(off[nodes], -constant[nodes], 0)
        flow = _least_flow(block, target, np.where(is_line, _LINE_PRICE, 1.0))
        if flow is None:
            unexplained[nodes] = off[nodes]
        else:
            shift[own] = flow / susceptance[own]
    return shift, np.flatnonzero(unexplained)


def _least_flow(edges: sp.csr_array, target: Array, price: Array) -> Array | None:
    """The cheapest branch flows that add up to `target` at the nodes."""
    if not len(price):
        return None
    scale, loose = abs(target).max(), sp.eye_array(len(target))
    solution = linprog(
        np.r_[price, price, np.full(2 * len(target), 1e4)],
        A_eq=sp.hstack([edges, -edges, loose, -loose]),
        b_eq=target / scale,
    )
    if not solution.success or solution.x[2 * len(price) :].max() > 1e-4:
        return None
    flow = solution.x[: len(price)] - solution.x[len(price) : 2 * len(price)]
    return np.where(abs(flow) > 1e-6, flow * scale, 0)
