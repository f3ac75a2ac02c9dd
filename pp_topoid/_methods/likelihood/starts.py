"""Starting points for the search, which runs away from a wiring that is far off."""

from collections.abc import Iterator

import numpy as np

from pp_topoid._methods.arrays import Array, incidence
from pp_topoid._methods.likelihood.leaves import peeled_pairs
from pp_topoid._methods.likelihood.model import LinearModel
from pp_topoid._methods.rows import RowProblem, sparse_physical_fit
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.candidates import attached, unique_pairs
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.shunts import with_shunts
from pp_topoid._methods.search.spanning import spanning_pairs

Start = tuple[Array, Array]


def fresh_starts(model: LinearModel) -> tuple[Iterator[Fit], Iterator[Fit]]:
    """The starts that suit the grid as it looks, radial or meshed, and the others."""
    guesses = [tree_start(model, shortest := spanning_pairs(model.layout))]
    # Peeling is dear on a large grid, and pointless on a plainly meshed one.
    if model.layout.size < 300 or guesses[0][2] > 0.6:
        peeled = peeled_pairs(model)
        if not np.array_equal(unique_pairs(shortest), unique_pairs(peeled)):
            guesses.append(tree_start(model, peeled))
    coherent = max(each[2] for each in guesses)

    def trees() -> Iterator[Fit]:
        if coherent > 0.5 or model.layout.size < 50:
            fits = [Fit.of_branches(model, pairs, admittance) for pairs, admittance, _ in guesses]
            yield from sorted(fits, key=lambda each: each.cost)

    def meshed() -> Iterator[Fit]:
        fit = Fit.of_branches(model, *convex_start(model))
        yield _with_free_shunts(model, fit) if _shunts_are_free(model) else fit

    return (trees(), meshed()) if coherent > 0.8 else (meshed(), trees())


def tree_start(model: LinearModel, pairs: Array) -> tuple[Array, Array, float]:
    """For radial grids, where it needs far less signal than any fit of single rows.

    On a tree the currents give the flows, and each admittance is a flow over a voltage drop.
    The third value is the share of branches whose flow and drop do move together.
    """
    if not len(pairs):
        return pairs, np.zeros(0, model.voltage.dtype), 1.0
    edges = incidence(pairs, model.layout.size)
    flow = model.flows(pairs, model.current)
    drop = edges.T @ model.voltage
    noise = abs(edges.T) @ model.voltage_noise.diagonal().real
    size = np.linalg.norm(flow, axis=1) / np.sqrt(np.linalg.norm(drop, axis=1) ** 2 + noise)
    admittance = size * np.sign((flow * drop.conj()).sum(axis=1))
    carrying = size > 1e-6 * np.median(size[size > 1e-9 * size.max()]) if size.any() else size > 0
    coherent = _coherent(flow[carrying, 1:], drop[carrying, 1:], noise[carrying])
    return *attached(model.layout, pairs[carrying], admittance[carrying]), coherent


def _coherent(flow: Array, drop: Array, noise: Array) -> float:
    if not flow.size:
        return 1.0
    energy = (abs(drop) ** 2).sum(axis=1)
    shared = abs((flow * drop.conj()).sum(axis=1)) ** 2 / ((abs(flow) ** 2).sum(axis=1) + 1e-300)
    return float(np.mean(energy - shared < 3 * flow.shape[1] * noise + 0.02 * energy))


def convex_start(model: LinearModel) -> Start:
    """For meshed grids: the sign-constrained least squares of the cleaned data."""
    free_rows = abs(model.free_effect).any(axis=1)
    rows = RowProblem(
        voltage=model.voltage,
        current=model.current,
        voltage_variance=float(np.median(model.voltage_noise.diagonal().real)),
        current_variance=np.where(free_rows, np.inf, model.current_noise.diagonal().real),
        layout=model.layout,
        shunts=_shunts_are_free(model),
    )
    return attached(model.layout, *sparse_physical_fit(rows))


def _shunts_are_free(model: LinearModel) -> bool:
    return model.sees_shifts and model.voltage.shape[1] > 3


def _with_free_shunts(model: LinearModel, fit: Fit) -> Fit:
    """With the shunts that make each node's mean current come out right."""
    left = (
        model.current
        - tm.assemble(fit.terms, fit.values, model.layout.size, dense=False) @ model.voltage
    )
    shunts = (left * model.voltage.conj()).sum(axis=1) / (abs(model.voltage) ** 2).sum(axis=1)
    shunts[model.free_effect.any(axis=1)] = 0
    free = with_shunts(fit, np.zeros(model.layout.size))
    return free.with_terms(free.terms, np.r_[fit.values, shunts])
