"""Narrows a mostly known grid down to the nodes where something is missing."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.model import LinearModel
from pp_topoid._methods.search.candidates import best_per_node

_SMALL = 60
_LARGEST_SHARE = 0.4


def focused(model: LinearModel) -> tuple[LinearModel, Array]:
    """The model over the suspect nodes, and those nodes. If too many are suspect, all of it.

    Nothing is lost: the other nodes' equations hold whatever is added, so they serve once to
    reduce the noise of the suspects' readings.
    """
    size = model.layout.size
    everything = model, np.arange(size)
    if size < _SMALL or len(model.free_voltage) or model.layout.group.max() > _LARGEST_SHARE * size:
        return everything
    suspect = _suspects(model)
    if suspect.mean() > _LARGEST_SHARE:
        return everything
    suspect[np.flatnonzero(~suspect)[: max(0, 2 - suspect.sum())]] = True
    return conditioned(model, suspect), np.flatnonzero(suspect)


def conditioned(model: LinearModel, suspect: Array) -> LinearModel:
    """The same likelihood for terms among the suspects, up to a constant."""
    nodes, rest = np.flatnonzero(suspect), np.flatnonzero(~suspect)
    factor = cholesky(_loaded(model.current_noise[np.ix_(rest, rest)]), lower=True)
    residual, by_voltage, by_current = (
        solve_triangular(factor, each, lower=True)
        for each in (
            model.current[rest],
            model.cross_noise[np.ix_(nodes, rest)].conj().T,
            model.current_noise[np.ix_(rest, nodes)],
        )
    )
    block, layout = np.ix_(nodes, nodes), model.layout
    return replace(
        model,
        layout=replace(
            layout,
            allowed=layout.allowed[block],
            distance=layout.distance[block],
            group=np.unique(layout.group[nodes], return_inverse=True)[1],
            idle=layout.idle[nodes],
        ),
        voltage=model.voltage[nodes] - by_voltage.conj().T @ residual,
        current=model.current[nodes] - by_current.conj().T @ residual,
        voltage_noise=model.voltage_noise[block] - by_voltage.conj().T @ by_voltage,
        cross_noise=model.cross_noise[block] - by_voltage.conj().T @ by_current,
        current_noise=_loaded(model.current_noise[block]) - by_current.conj().T @ by_current,
        anchors=model.anchors.tocsr()[nodes][:, nodes].tocoo(),
        free_effect=model.free_effect[nodes],
    )


def excess_limit(model: LinearModel) -> float:
    """What chance lets one node's squared, standardised residuals add up to."""
    columns = model.voltage.shape[1]
    return columns + (5 * (columns * model.nats) ** 0.5 + 10) / model.nats


def _suspects(model: LinearModel) -> Array:
    """Nodes are set free, worst first, until the equations of all others hold."""
    layout, limit = model.layout, excess_limit(model)
    energy = (abs(model.current) ** 2).sum(axis=1)
    suspect = (energy > limit * model.current_noise.diagonal().real) | model.free_effect.any(axis=1)
    # A part without injection that hangs on a missing branch leaves no residual.
    suspect |= layout.idle
    suspect[best_per_node(-layout.distance, layout.idle[:, None] & ~layout.idle, 3)[:, 1]] = True
    if suspect.mean() > _LARGEST_SHARE:
        return suspect
    rest = np.flatnonzero(~suspect)
    weight = np.linalg.inv(_loaded(model.current_noise[np.ix_(rest, rest)]))
    weighted = weight @ model.current[rest]
    while suspect.mean() <= _LARGEST_SHARE:
        own = np.where(suspect[rest], np.inf, weight.diagonal().real)
        excess = (abs(weighted) ** 2).sum(axis=1) / own
        worst = int(np.argmax(excess))
        if excess[worst] <= limit:
            break
        share = weight[:, worst] / own[worst]
        weighted -= np.outer(share, weighted[worst])
        weight -= np.outer(share, weight[worst])
        suspect[rest[worst]] = True
    return suspect


def _loaded(covariance: Array) -> Array:
    return covariance + np.diag(1e-13 * covariance.diagonal())
