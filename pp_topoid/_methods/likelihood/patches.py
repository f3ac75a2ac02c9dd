"""The part of a large grid that is still wrong, as a small problem of its own.

A trial on a thousand nodes takes seconds. With the other branches held at their values it takes
milliseconds, so the search can afford the many trials that a wrong corner needs.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from pp_topoid._methods.arrays import Array, laplacian
from pp_topoid._methods.likelihood.focus import conditioned, excess_limit
from pp_topoid._methods.likelihood.model import LinearModel, LinearPoint
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.outcome import Patch

_MOST_PATCH_NODES = 70


def patch(fit: Fit, done: Array) -> Patch | None:
    """The surroundings of the most suspect nodes that are not `done`."""
    model, size = fit.model, fit.model.layout.size
    assert isinstance(model, LinearModel)
    if len(model.free_voltage) or not len(fit.pairs):
        return None
    links = sp.csr_array(abs(laplacian(fit.pairs, np.ones(len(fit.pairs)), size)) > 0, dtype=float)
    inside, centres = np.zeros(size, bool), list[int]()
    for node in _suspects(fit, links, done):
        grown = inside | (links @ (np.arange(size) == node) > 0)
        grown[np.argsort(model.layout.distance[node])[:4]] = True
        grown |= links @ (grown & model.layout.lone) > 0
        if grown.sum() > _MOST_PATCH_NODES and centres:
            break
        inside, centres = grown, [*centres, node]
    if not centres:
        return None
    inside |= model.free_effect.any(axis=1)
    nodes = np.flatnonzero(inside)
    free = inside[fit.terms[:, 2]] & np.r_[inside, True][fit.terms[:, 3]]
    held = fit.with_terms(fit.terms[~free], fit.values[~free])
    position = np.r_[np.cumsum(inside) - 1, tm.GROUND]
    small = _folded(conditioned(_holding(held), inside))
    part = Fit(small, position[fit.terms[free]], fit.values[free], fit.shunt_precision[nodes])
    return Patch(part, held, nodes, np.array(centres))


def _suspects(fit: Fit, links: sp.csr_array, done: Array) -> Array:
    """Nodes with a large residual, worst first; then those in cliques, which may be lost stars."""
    model, point = fit.model, fit.point
    assert isinstance(model, LinearModel) and isinstance(point, LinearPoint)
    weighted = point.weighted_and_cleaned(model.voltage, model.current)[0]
    energy = (abs(weighted) ** 2).sum(axis=1) / (point.weight.diagonal()[:-1].real + 1e-300)
    excess = energy / (excess_limit(model) * max(1, np.median(energy) / weighted.shape[1]))
    others = links - sp.diags_array(links.diagonal())
    triangles = (others @ others).multiply(others).sum(axis=1) / 2
    in_clique = triangles >= np.where(others @ model.layout.lone + model.layout.lone, 1, 3)
    rank = np.where(excess > 1, excess, in_clique * triangles / (1 + triangles.max())) * ~done
    return np.argsort(-rank)[: np.count_nonzero(rank)]


def _holding(held: Fit) -> LinearModel:
    """The model in which the terms of `held` are known."""
    model, layout = held.model, held.model.layout
    assert isinstance(model, LinearModel)
    matrix = tm.assemble(held.terms, held.values, layout.size, dense=False)
    coupling, covariance = model.noise_through(matrix)
    group = layout.islands(held.pairs)
    idle = ~np.isin(group, group[~layout.idle])
    return replace(
        model,
        layout=replace(layout, group=group, idle=idle),
        current=model.current - matrix @ model.voltage,
        cross_noise=-coupling.conj().T,
        current_noise=covariance,
    )


def _folded(model: LinearModel) -> LinearModel:
    """The same cost from no more columns than rows, beside the mean."""
    state = np.r_[model.voltage, model.current]
    state = np.c_[state[:, :1], qr(state[:, 1:].T, mode="r")[0][: len(state)].T]
    voltage, current = np.split(np.ascontiguousarray(state), 2)
    folded = model.voltage.shape[1] - voltage.shape[1]
    return replace(model, voltage=voltage, current=current, folded_columns=folded)
