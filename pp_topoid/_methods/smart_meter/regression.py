"""The impedances that the ways from a source to any two meters share, by plain regression.

With the source grounded, V = a V₀ + Z I on any grid. The real part of that is linear in Z once the
angles are roughly known. No topology is needed, but the steps must outnumber the loads twice, and
the loads must vary on their own.
"""

from typing import NamedTuple

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.smart_meter.model import USUAL_ANGLE, references_of
from pp_topoid._methods.smart_meter.readings import VM, P, Q
from pp_topoid._methods.smart_meter.setting import Setting

_REGRESSED_STEPS = 8000
# What charging and the guessed angles may do to a regressed impedance.
_RELATIVE_BIAS, _BIAS_OF_ONE_ANGLE = 0.002, 0.02
_SHARP = 0.1


class SharedPaths(NamedTuple):
    """Z over the metered `nodes` of an island, whose first is the source.

    `std` holds the error bars of r and x, which are infinite for the columns of idle nodes.
    """

    nodes: Array
    impedance: Array
    std: Array

    @property
    def is_sharp(self) -> bool:
        """Whether the loads vary enough on their own for Z to be inverted."""
        std, own = abs(self.std.diagonal()), abs(self.impedance.diagonal())
        return bool(np.median(std[np.isfinite(std)] - _SHARP * own[np.isfinite(std)]) < 0)

    def symmetric(self) -> Array:
        """The weighted mean of Z and its transpose; zero between two idle nodes."""
        weight = abs(self.std) ** -2.0
        weighted = weight * self.impedance
        return (weighted + weighted.T) / np.maximum(weight + weight.T, np.finfo(float).tiny)


def shared_paths(setting: Setting, rough: Fit) -> list[SharedPaths]:
    """For each island of a `rough` fit; none if some island cannot be regressed."""
    readings, layout = setting.readings, rough.model.layout
    island, found = layout.islands(rough.pairs)[: readings.size], []
    for root in references_of(layout.group, rough.pairs, readings.sources):
        others = np.flatnonzero((island == island[root]) & readings.read[VM])
        nodes = np.r_[root, others[others != root]]
        if not readings.read[VM, root] or readings.n_steps < 2 * len(nodes) + 10:
            return []
        if readings.read[P, nodes[1:]].any():
            found.append(_regressed(setting, nodes))
    return found


def _regressed(setting: Setting, nodes: Array) -> SharedPaths:
    states = setting.states
    at = np.ix_(nodes, states.readings.sample(_REGRESSED_STEPS))
    vm, p, q = (states.values[quantity][at] for quantity in (VM, P, Q))
    injects = np.flatnonzero(states.readings.read[P, nodes] & (nodes != nodes[0]))
    if states.in_step:
        # Nothing tells the angles then, so the impedances are taken to have the usual one.
        turn, units, bias = np.ones(vm.shape), np.exp([1j * USUAL_ANGLE]), _BIAS_OF_ONE_ANGLE
    else:
        turn = np.sign(states.voltage[at] / states.voltage[at][0])
        units, bias = np.array([1, 1j]), _RELATIVE_BIAS
    current = (p - 1j * q) / vm * turn
    design = np.concatenate([*((unit * current[injects]).real for unit in units), vm[:1]])
    weights, spread = _least_squares(design, vm * turn.real - vm[0], setting.noise.voltage)
    weights, spread = (
        each[:, :-1].reshape(len(nodes), len(units), -1) for each in (weights, spread)
    )
    impedance = np.zeros((len(nodes),) * 2, complex)
    std = np.full(impedance.shape, complex(np.inf, np.inf))
    impedance[:, injects] = units @ weights
    std[:, injects] = units @ np.hypot(spread, bias * weights)
    return SharedPaths(nodes, impedance, std)


def _least_squares(design: Array, target: Array, noise: float) -> tuple[Array, Array]:
    """Coefficients and their error bars, for rows of regressors and of targets."""
    design, target = (each - each.mean(axis=1, keepdims=True) for each in (design, target))
    scale = np.linalg.norm(design, axis=1)
    scale += 1e-12 * scale.max()
    design /= scale[:, None]
    inverse = np.linalg.inv(design @ design.T + 1e-7 * np.eye(len(design)))
    weights = target @ design.T @ inverse
    left = np.sum((target - weights @ design) ** 2, axis=1) / (design.shape[1] - len(design) - 1)
    return weights / scale, np.sqrt(np.outer(left + noise, inverse.diagonal())) / scale
