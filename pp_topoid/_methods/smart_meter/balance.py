"""Whether the metered powers add up to the losses, and where the rest goes if they do not."""

import numpy as np

from pp_topoid._methods.smart_meter.readings import P, Q
from pp_topoid._methods.smart_meter.rounds import Round

# How far a rough grid's losses, and the sum of the meters' gains, may be off.
_LOSS_TOLERANCE, _GAIN_TOLERANCE = 0.15, 0.002


def imbalance(last: Round) -> float:
    """The RMS of the active power that goes astray, over that supplied; 0 if noise explains it."""
    setting, readings = last.setting, last.setting.readings
    if readings.free[P].any():
        return 0.0
    power = setting.states.values[P][:, last.sampled_steps]
    voltage = last.voltage
    losses = np.sum(voltage * (last.point.matrix @ voltage).conj(), axis=0).real
    left = power.sum(axis=0) - losses
    supplied = np.sqrt(np.mean(abs(power).sum(axis=0) ** 2)) / 2
    noise = np.sqrt(np.split(setting.white, 3)[P].sum())
    # Without q the losses are a guess, and without the mean readings they lack the iron losses.
    tolerance = 1.0 if readings.assumed.any() else _LOSS_TOLERANCE
    usual = tolerance * abs(losses.mean()) + _GAIN_TOLERANCE * supplied
    biased = abs(left.mean()) > usual + 5 * noise / np.sqrt(len(left))
    scattered = left.std() > usual + noise * (1.2 + 4 / np.sqrt(len(left)))
    return float(np.sqrt(np.mean(left**2)) / supplied) if biased or scattered else 0.0


def culprit(last: Round) -> int:
    """The node at which an unknown power would explain most of the residuals."""
    root = last.point.weight_root[:, : last.setting.readings.size]
    directions = np.linalg.qr(np.stack([root.real.T, root.imag.T], axis=2))[0]
    gains = np.sum((directions.swapaxes(1, 2) @ last.point.whitened) ** 2, axis=(1, 2))
    return int(np.argmax(gains * ~last.setting.readings.free[[P, Q]].all(axis=0)))
