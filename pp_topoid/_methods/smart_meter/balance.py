"""Whether the metered powers add up to the losses, and where the rest goes if they do not."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import laplacian
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.readings import P, Q, Readings
from pp_topoid._methods.smart_meter.rounds import Round, converged
from pp_topoid._methods.smart_meter.states import States

# How far the losses of a grid that fits, and of one that does not, may be off.
CLOSELY, ROUGHLY = 0.03, 0.15
# How far the sum of the meters' gains may be off.
_GAIN_TOLERANCE = 0.002
_MOST_RELEASED = 4
# A node's powers are left out only if that leaves less than this share of the excess residual.
_CURED = 0.7


def imbalance(last: Round, metered: Readings, tolerance: float) -> float:
    """The RMS of the active power that goes astray, over that supplied; 0 if noise explains it.

    Args:
        metered: The readings before any node was released.
    """
    if metered.free[P].any():
        return 0.0
    setting, steps, voltage = last.setting, last.sampled_steps, last.voltage
    power, raw = setting.states.values[P][:, steps], metered.values[P][:, steps]
    power = np.where(setting.readings.free[P, :, None] & ~np.isnan(raw), raw, power)
    # The shunts do not count: their conductance would swallow a steady unmetered load.
    series = laplacian(last.fit.pairs, last.fit.admittance, len(voltage))
    current = series @ voltage + last.point.model.known_matrix @ voltage
    losses = np.sum(voltage * current.conj(), axis=0).real
    left = power.sum(axis=0) - losses
    supplied = np.sqrt(np.mean(abs(power).sum(axis=0) ** 2)) / 2
    noise = np.sqrt(setting.noise.relative * np.mean(power**2, axis=1).sum())
    noise = max(noise, np.sqrt(np.split(setting.white, 3)[P].sum()))
    if setting.states.in_step:
        tolerance = 1.0  # where r and x cannot be separated, the losses are a guess
    usual = tolerance * abs(losses.mean()) + _GAIN_TOLERANCE * supplied
    biased = abs(left.mean()) > usual + 5 * noise / np.sqrt(len(left))
    scattered = left.std() > usual + noise * (1.2 + 4 / np.sqrt(len(left)))
    return float(np.sqrt(np.mean(left**2)) / supplied) if biased or scattered else 0.0


def without_culprits(last: Round, metered: Readings) -> tuple[Round, tuple[int, ...]]:
    """Leaves out the powers of one node after another, as long as that cures the residual."""
    released: list[int] = []
    while len(released) < _MOST_RELEASED and last.point.model.constraints > 5:
        node, before = _culprit(last), last.setting
        states = States.flat(metered.released(np.array([*released, node])))
        setting = replace(before, states=states, uses_mean=False, tolerant=False, age=0)
        start = setting.fit(last.fit.pairs, last.fit.admittance)
        if start.cost == np.inf:
            break
        trial = converged(setting, start, rewire=False)
        # More noise is no cure.
        noises = before.weighting, trial.setting.weighting
        excess = nz.difference(states, *noises, trial.point.effect)[0]
        if excess > 1 or trial.fit.dispersion - 1 > _CURED * (last.fit.dispersion - 1):
            break
        last, released = trial, [*released, node]
        if last.outcome.fits:
            break
    return last, tuple(released)


def _culprit(last: Round) -> int:
    """The node at which an unknown power would explain most of the residuals."""
    root = last.point.weight_root[:, : last.setting.readings.size]
    directions = np.linalg.qr(np.stack([root.real.T, root.imag.T], axis=2))[0]
    gains = np.sum((directions.swapaxes(1, 2) @ last.point.whitened) ** 2, axis=(1, 2))
    return int(np.argmax(gains * ~last.setting.readings.free[[P, Q]].all(axis=0)))
