"""The meters' noise: as stated, guessed before any fit, or estimated from a fit's residuals."""

import numpy as np
from scipy.optimize import nnls

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.signals import Variances
from pp_topoid._methods.problem import NoiseLevels
from pp_topoid._methods.smart_meter.readings import VM, P, Q
from pp_topoid._methods.smart_meter.states import States

_USUAL_POWER_ERROR = 0.01
# No reading is weighted as more exact than this, which is finer than any meter. Below it, what a
# linearisation leaves would pass for branches. Exact data still give the exact grid in the end.
FLOOR = Variances(voltage=5e-7**2, relative=3e-4**2, absolute=1e-16)
# Without the mean readings the mean angles are rough, and so is the linearisation.
FLOOR_WITHOUT_MEAN = Variances(voltage=3e-6**2, relative=2e-3**2, absolute=0.0)
# At the flat start the angles are unknown. Tight weights would make the admittances run away.
FIRST_FLOOR = Variances(voltage=1e-4**2, relative=5e-3**2, absolute=0.0)


def floored(noise: Variances) -> Variances:
    return Variances(*np.maximum(noise, FLOOR).tolist())


def from_levels(levels: NoiseLevels) -> Variances:
    return floored(Variances(levels.vm**2, levels.power**2, 0.0))


def guess(states: States) -> Variances:
    """The weakest pattern of the magnitudes holds at least their noise."""
    vm = states.values[VM, states.readings.read[VM]][:, states.readings.sample(2000)]
    vm = vm - vm.mean(axis=1, keepdims=True)
    vm = vm[vm.std(axis=1) > FLOOR.voltage**0.5][: vm.shape[1] // 2]
    least = np.linalg.svd(vm, compute_uv=False)[-1] if len(vm) else 0.0
    return floored(Variances(least**2 / vm.shape[1], _USUAL_POWER_ERROR**2, 0.0))


def shapes(states: States) -> Array:
    """Each row's variance per unit of each of the three `Variances`."""
    readings = states.readings
    shapes = np.zeros((3, 3, readings.size))
    shapes[0, VM] = shapes[2, P:] = 1
    # Meters do not resolve a reactive power much more finely than the active one, nor the reverse.
    shapes[1, P:] = (states.squares + 1e-4 * states.squares.sum(axis=0)) / states.magnitude**2
    return (shapes * readings.read).reshape(3, -1)


def reactive_shape(states: States, columns: Array) -> Array:
    """The variance that each assumed q has per unit of variance of the ratio q/p."""
    shape = np.zeros((3, states.readings.size))
    shape[Q] = np.mean(np.split(columns, 3)[P] ** 2, axis=1) * states.readings.assumed
    return shape.ravel()


def scored(effect: Array, whitened: Array, variances: Array, shapes: Array) -> Array:
    """The factors of `shapes` that explain the residuals best, by Fisher scoring.

    Args:
        effect, whitened: Of the rows, and of some columns, under the noise `variances`.
    """
    parts = np.array([(effect * shape) @ effect.T for shape in shapes])
    seen = whitened @ whitened.T / whitened.shape[1]
    covariance = (effect * variances) @ effect.T
    for _ in range(4):
        weight = np.linalg.inv(covariance)
        weighted = weight @ parts
        information = np.einsum("aij,bji->ab", weighted, weighted)
        scale = np.sqrt(information.diagonal()) + np.finfo(float).tiny
        root = np.linalg.cholesky(information / scale / scale[:, None] + 1e-9 * np.eye(len(scale)))
        target = np.einsum("aij,ji->a", weighted, weight @ seen) / scale
        factors = nnls(root.T, np.linalg.solve(root, target))[0] / scale
        covariance = np.tensordot(factors, parts, 1) + 1e-3 * covariance
    return factors


def difference(
    states: States, one: Variances, other: Variances, effect: Array
) -> tuple[float, float]:
    """The shares of the residuals' variance under `one` that `other` adds, and takes away."""
    first, second = np.array([one, other]) @ shapes(states)
    weight = np.einsum("cr,cr->r", effect, effect)
    change = weight * (second - first) / (weight @ first)
    return float(change[change > 0].sum()), float(-change[change < 0].sum())


def as_levels(states: States, noise: Variances) -> NoiseLevels:
    """What is at the floor counts as zero."""
    absolute = noise.absolute / states.squares[states.readings.read[P:]].mean()
    variances = np.array([noise.voltage, noise.relative + absolute])
    vm, power = np.sqrt(variances) * (variances > 2 * np.array(FLOOR[:2]))
    return NoiseLevels(float(vm), 0.0, float(power))
