"""Compresses the steps into patterns, and tells those of the metered loads from strays."""

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.smart_meter.readings import VM, Readings
from pp_topoid._methods.smart_meter.states import States

# Rows with this many times their size as a variance are carried along, and have no say.
_MUTE = 1e6
_VOLTAGES_ALONE = 0.9


def patterns_of(states: States, white: Array) -> Array:
    """`white` is the variance of each row's noise.

    Errors that the voltage meters share would pass for patterns, as when close voltages round
    alike. Then the voltages get so little say that not even one error at all meters could.
    """
    readings, size = states.readings, states.readings.size
    variances = _variances(states, white)
    if readings.assumed.any():
        # Only what follows the active powers is of use; the rest is the work of the unknown q.
        is_source = np.isin(np.arange(size), readings.sources)
        variances[:size] = np.where(is_source, variances[:size], _MUTE)
    else:
        if not readings.rounding:
            patterns = states.compressed(variances)
            if not _has_shared_errors(patterns, variances, readings.n_steps):
                return patterns
        variances[:size] *= np.count_nonzero(readings.read[VM])
    return _unbiased(states.compressed(variances), variances, white[:size], readings.n_steps)


def _variances(states: States, white: Array) -> Array:
    muted = _MUTE * np.r_[np.ones(states.readings.size), states.squares.ravel() + 1e-30]
    return np.where(states.readings.read.ravel(), white, muted)


def _has_shared_errors(patterns: Array, variances: Array, n_steps: int) -> bool:
    """Whether some weak pattern is one of the voltages alone."""
    energy, size = patterns[:, 1:] ** 2 / variances[:, None], len(patterns) // 3
    voltages, total = energy[:size].sum(axis=0), energy.sum(axis=0)
    return bool(np.any((voltages > _VOLTAGES_ALONE * total) & (total < size * n_steps)))


def _unbiased(patterns: Array, variances: Array, true: Array, n_steps: int) -> Array:
    """Each pattern was shortened for noise of `variances`, but the voltages have only `true`."""
    length = np.linalg.norm(patterns[:, 1:] / np.sqrt(variances)[:, None], axis=0)
    excess = n_steps / (length * (length + np.sqrt(length**2 + 4 * n_steps)) / 2)
    patterns, size = patterns.copy(), len(true)
    patterns[:size, 1:] *= 1 + np.outer(1 - true / variances[:size], excess)
    return patterns


def strays_of(states: States, white: Array) -> Array:
    """Found with the voltages at their full say, so that their shared errors are among them."""
    readings = states.readings
    if readings.assumed.any():
        return np.zeros((len(white), 0))
    return by_cause(states.compressed(_variances(states, white)), white, readings)[1]


def by_cause(patterns: Array, white: Array, readings: Readings) -> tuple[Array, Array]:
    """The patterns that metered loads or the sources' voltages cause, and the strays.

    Nothing else moves a grid whose loads are all read. So strays come from load without a meter,
    or from errors that meters share. They are scaled to one step, and count as noise.
    """
    is_source = np.isin(np.arange(readings.size), readings.sources)
    is_load = ~is_source & ~readings.idle
    causes = np.r_[is_source, is_load, is_load]
    if not readings.read.ravel()[causes].all():
        return patterns, patterns[:, :0]
    seen = patterns[causes, 1:] / np.sqrt(white[causes, None])
    energy, axes = np.linalg.eigh(seen.T @ seen)
    # Noise alone gives each entry a variance of one.
    stray = energy < (np.sqrt(len(seen)) + np.sqrt(len(energy))) ** 2
    if not stray.any():
        return patterns, patterns[:, :0]
    turned = patterns[:, 1:] @ axes
    return np.c_[patterns[:, 0], turned[:, ~stray]], turned[:, stray] / np.sqrt(readings.n_steps)
