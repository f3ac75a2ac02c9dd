"""What is left to know of a branch whose flow keeps one power factor.

Its drop is then P·(r + x·Q/P), and magnitudes show that sum alone.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.smart_meter.model import ANGLE_SPREAD
from pp_topoid._methods.smart_meter.rounds import Round

# Radians by which a flow's angle must vary beyond the noise; losses alone can do this much.
_LEAST_SWING = 0.02
# Above this share of such branches, the impedances are not worth returning.
_MOST_INSEPARABLE = 0.8
_COLUMN = "r_effective_ohm"


def with_what_is_known(found: Estimate, last: Round) -> Estimate:
    """Widens the error bars of such branches, or returns the topology if nearly all are such."""
    if not len(found.pairs):
        return found
    angle, fixed, carries = _flow_angles(found, last)
    without_q = last.setting.readings.assumed.any()
    fixed = (fixed | without_q) & carries
    if not fixed.any():
        return found
    impedance = 1 / found.admittance
    effective = impedance.real + impedance.imag * np.tan(angle)
    effective[~carries | (abs(np.cos(angle)) < 0.1)] = np.nan
    found = replace(found, impedance_columns={_COLUMN: effective})
    if without_q or fixed.sum() > _MOST_INSEPARABLE * carries.sum():
        cause = "Q is not measured" if without_q else "The power factor is fixed"
        topology = replace(
            found, model="topology", admittance=1 / effective, r_std=None, x_std=None, shunt=None
        )
        loops = " No loop was sought." if without_q else ""
        return replace(topology, shift=None).noted(
            f"{cause}, so r and x cannot be separated. The result is the topology, and "
            f"{_COLUMN} holds r + x·Q/P, the drop per active power.{loops}"
        )
    assert found.r_std is not None and found.x_std is not None
    free = fixed * ANGLE_SPREAD * abs(impedance) * np.sqrt(2)
    return replace(
        found,
        r_std=np.hypot(found.r_std, free * np.sin(angle)),
        x_std=np.hypot(found.x_std, free * np.cos(angle)),
    ).noted(
        f"The power factor on {fixed.sum()} of {len(fixed)} branches is fixed, so their r and x "
        f"cannot be separated and have wide error bars. {_COLUMN} holds r + x·Q/P, which is known."
    )


def _flow_angles(found: Estimate, last: Round) -> tuple[Array, Array, Array]:
    """For each branch the main angle of its flow, whether that is fixed, and whether any flows."""
    near, far = last.voltage[found.pairs.T]
    flow = (near + far) / 2 * (found.admittance[:, None] * (near - far)).conj()
    if not last.setting.uses_mean:
        flow -= flow.mean(axis=1, keepdims=True)
    total, pseudo = np.mean(abs(flow) ** 2, axis=1), np.mean(flow**2, axis=1)
    carries = total > 1e-10 * total.max()
    swing = np.sqrt(abs(total - abs(pseudo)) / np.where(carries, 2 * total, 1))
    noise = last.setting.noise.relative**0.5
    return np.angle(pseudo) / 2, swing < _LEAST_SWING + noise, carries
