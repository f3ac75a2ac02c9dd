"""About where the power is drawn that no meter reads, and how much."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.core.judging import Solution
from pp_topoid._methods.core.model.compress import PLAIN_DISTURBANCE
from pp_topoid._methods.core.model.likelihood import Point
from pp_topoid._methods.core.model.parameters import Family

# A current at a node is a disturbance's cause if this share of its effect lies among them.
_LEAST_MATCH = 0.9
# Less than this share of the metered load is within the meters' accuracy.
_LEAST_SHARE = 0.005


def unmetered_loads(solution: Solution) -> dict[int, complex]:
    """By node, in per unit and with consumption positive.

    A load's variation tells its place. The sources' balance tells the sum of the means; without it,
    a load is taken to vary as much, for its mean, as the metered ones do.
    """
    fit, moments = solution.fit, solution.series.moments
    model, phases = fit.model, fit.model.layout.phases
    metered = model.load_shape != 0
    if model.layout.dc or not metered.any():
        return {}
    values = fit.parameters.values[Family.LOAD]
    loads = (values * fit.parameters.outlying[Family.LOAD]).sum(axis=1).conj() / phases
    nodes, deviation, _ = disturbed_nodes(solution)
    if len(nodes):
        spread = np.sqrt(moments.scatter.diagonal()[metered] / moments.count).sum()
        sizes = deviation * abs(moments.mean[metered]).sum() / spread / phases + 0j
        if not len(model.channels.free):
            effects = model.channels.n_effects
            rows = fit.point.operator[effects:] @ moments.mean
            sizes = sizes / sizes.sum() * (rows[::2].sum() - 1j * rows[1::2].sum()) / phases
        np.add.at(loads, nodes, sizes)
    elif not loads.any() and len(values):
        total = values.sum().conj() / phases
        loads[np.argmax(values.real.sum(axis=1))] = total
    least = _LEAST_SHARE * abs(moments.mean[metered]).sum() / phases
    if abs(loads.sum()) < least:
        return {}
    return {int(node): complex(loads[node]) for node in np.flatnonzero(abs(loads) > least / 2)}


def disturbed_nodes(solution: Solution) -> tuple[Array, Array, Array]:
    """The nodes whose currents explain the disturbances, best first.

    Also each current's deviation, and the nats by which the next best node explains less.
    """
    fit, model = solution.fit, solution.fit.model
    nodes: list[int] = []
    if solution.noise.strongest < PLAIN_DISTURBANCE:
        return np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
    plain = Point(replace(model, disturbances=model.disturbances[:, :0]), fit.parameters)
    target = plain.whitening @ solution.noise.disturbances
    span = thin_svd(target)[0]
    response = plain.response * np.exp(-2j * np.pi / 3 * np.arange(model.layout.phases))[:, None]
    effect = response.real.reshape(-1, len(target))
    size = (effect**2).sum(axis=1)
    # Of a load's P and Q, only the stronger mix may stand out from the noise.
    planes = np.linalg.qr(np.stack([effect, response.imag.reshape(effect.shape)], axis=2))[0]
    match = np.linalg.norm(span.T @ planes, 2, axis=(1, 2)) ** 2
    open_ = (match > _LEAST_MATCH) & (size > 1e-12 * size.max())
    rest, left, basis, margins = target.copy(), effect.copy(), [], []
    while open_.any() and len(nodes) < target.shape[1]:
        norms = (left**2).sum(axis=1)
        gain = np.where(
            open_ & (norms > 1e-6 * size), ((left @ rest) ** 2).sum(axis=1) / (norms + 1e-300), 0
        )
        best = int(np.argmax(gain))
        if gain[best] < PLAIN_DISTURBANCE:
            break
        nodes.append(best)
        margins.append(
            solution.series.moments.count / 2 * np.log1p(gain[best] - np.partition(gain, -2)[-2])
        )
        # Its reactive power goes with it.
        own = response.reshape(len(effect), -1)[best]
        basis += [own.real, own.imag]
        axes = np.linalg.qr(np.transpose(basis))[0]
        rest, left = target - axes @ (axes.T @ target), effect - effect @ axes @ axes.T
    if not nodes:
        return np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
    currents = np.linalg.lstsq(np.transpose(basis), target, rcond=1e-6)[0][::2]
    return (
        np.array(nodes) // model.layout.phases,
        np.linalg.norm(currents, axis=1),
        np.array(margins),
    )
