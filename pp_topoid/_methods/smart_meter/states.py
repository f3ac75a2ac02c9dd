"""Folds the nonlinear part of the AC equations into the readings.

With V the best guess of a step's voltages, E its mean angles and D = mean(conj(S)/|V|²), the rows

    Re w = Re(E⁻¹V) + vm − |V|,        c = E⁻¹ conj(S/V) + D conj(E⁻¹V)

obey one linear model at all steps, whose residual at w = E⁻¹V is the exact conj(S/V) − Y V. They
depend on V only in second order, so guessing V and fitting Y in turn converges quickly, and to a
fit of the exact equations.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.subspace import signal_columns
from pp_topoid._methods.smart_meter import gaps
from pp_topoid._methods.smart_meter.model import MeterPoint
from pp_topoid._methods.smart_meter.readings import ASSUMED_Q_PER_P, VM, P, Q, Readings

_FLICKER = 3
_SAMPLE = 1000
_SWING = 0.03  # radians by which the angle of a fixed power factor may vary
_CHUNK_ENTRIES = 200_000
_USUAL_OFFSET_PU = 0.003
_USUAL_STRAY_SHARE = 0.1  # of a node's mean load


@dataclass(frozen=True, kw_only=True)
class States:
    """The readings without gaps, and a guess of all voltages.

    Attributes:
        values: As in `readings`, with what is missing, free or `rejected` filled in.
        voltage: Nodes by steps.
        q_per_p: What stands in for the q that is not read.
    """

    readings: Readings
    values: Array
    rejected: Array
    voltage: Array
    q_per_p: float = ASSUMED_Q_PER_P

    @classmethod
    def flat(cls, readings: Readings) -> "States":
        values, rejected = gaps.without_model(readings)
        values[Q, readings.assumed] = ASSUMED_Q_PER_P * values[P, readings.assumed]
        return cls(
            readings=readings,
            values=values,
            rejected=rejected,
            voltage=values[VM] + 0j,
        )

    @cached_property
    def turn(self) -> Array:
        return np.sign(self.voltage.mean(axis=1))

    @cached_property
    def load(self) -> Array:
        mean = self.values[P].mean(axis=1) - 1j * self.values[Q].mean(axis=1)
        return mean / abs(self.voltage.mean(axis=1)) ** 2

    @cached_property
    def squares(self) -> Array:
        """The mean square of each p and q."""
        return np.einsum("qnt,qnt->qn", self.values[P:], self.values[P:]) / self.readings.n_steps

    @cached_property
    def magnitude(self) -> Array:
        return abs(self.voltage.mean(axis=1))

    @cached_property
    def in_step(self) -> bool:
        """Whether most loads keep one power factor, or some are assumed to."""
        readings = self.readings
        if readings.assumed.any():
            return True
        p, q = self.values[P:, :, readings.sample(_SAMPLE)][:, readings.read[P]]
        p, q = (each - each.mean(axis=1, keepdims=True) for each in (p, q))
        first, second, shared = (np.sum(each, axis=1) for each in (p * p, q * q, p * q))
        return bool(np.mean(first * second - shared**2 <= (_SWING * (first + second)) ** 2) > 0.5)

    def rows_at(self, steps: Array | slice) -> Array:
        """Re w, Re c and Im c of all nodes in turn, by steps."""
        vm, p, q = self.values[:, :, steps]
        local = self.voltage[:, steps] * self.turn.conj()[:, None]
        squared = local.real**2 + local.imag**2
        current = (p - 1j * q) / squared * local + self.load[:, None] * local.conj()
        return np.concatenate([local.real + (vm - np.sqrt(squared)), current.real, current.imag])

    def rows(self) -> Array:
        """Of all steps. They are not kept, since several states are alive at once."""
        rows = np.empty((3 * self.readings.size, self.readings.n_steps))
        for steps in self._chunks():
            rows[:, steps] = self.rows_at(steps)
        return rows

    def compressed(self, variances: Array) -> Array:
        """The mean and the principal patterns of the rows. Settings often share them."""
        if (key := variances.tobytes()) not in self._compressed:
            most = 2 * int(np.sum(~self.readings.idle)) + 2 + self.readings.size
            self._compressed[key] = signal_columns(self.rows(), variances, most=most)[0]
        return self._compressed[key]

    @cached_property
    def _compressed(self) -> dict[bytes, Array]:
        return {}

    def updated(self, point: MeterPoint, uses_mean: bool) -> "States":
        """Gaps, outliers and voltages as a fit on these states implies them."""
        readings, size = self.readings, self.readings.size
        # How much a row changes with its reading.
        slope = np.r_[np.ones(size), 1 / self.magnitude, -1 / self.magnitude][:, None]
        flat = self.values.reshape(3 * size, -1)
        rows, offset = self.rows(), np.zeros((3 * size, 1))
        if not uses_mean:
            offset = offsets(readings, point, rows.mean(axis=1, keepdims=True))
            rows -= offset
        change, rejected = gaps.with_model(readings, flat, self.rejected, rows, slope, point)
        if change is not None:
            rows += change
            flat = flat + change / slope
        if len(free := np.flatnonzero(readings.free.ravel())):
            flat = flat.copy()
        by_rows, to_voltage = point.cleaned(np.eye(3 * size))
        flat[free] += (by_rows[free] @ rows - rows[free]) / slope[free]
        voltage = np.empty_like(self.voltage)
        voltage.real, voltage.imag = (
            np.ascontiguousarray(part[:size]) @ rows for part in (to_voltage.real, to_voltage.imag)
        )
        voltage.real += offset[:size]
        # A fit that is far off may imply anything.
        wild = ~(abs(voltage.real - self.values[VM]) < 0.7) | ~(abs(voltage.imag) < 1.2)
        wild |= readings.assumed.any()  # without q, no angle is worth more than zero
        voltage[wild] = self.values[VM][wild]
        values = flat.reshape(self.values.shape)
        return replace(self, values=values, rejected=rejected, voltage=voltage)

    def has_new_outliers(self, before: "States") -> bool:
        """Beyond the few that come and go at the threshold."""
        new = np.count_nonzero(self.rejected & ~before.rejected)
        return bool(new > 0.2 * np.count_nonzero(self.rejected) + _FLICKER)

    def with_ratio(self, q_per_p: float) -> "States":
        values, assumed = self.values.copy(), self.readings.assumed
        values[Q, assumed] = q_per_p * values[P, assumed]
        return replace(self, values=values, q_per_p=q_per_p)

    def _chunks(self) -> list[slice]:
        """Pieces that stay in the processor's cache."""
        length = _CHUNK_ENTRIES // self.readings.size + 1
        return [slice(start, start + length) for start in range(0, self.readings.n_steps, length)]


def offsets(readings: Readings, point: MeterPoint, mean: Array) -> Array:
    """Constant errors of the magnitudes and currents that explain the residual of the `mean` rows.

    Those of the currents stand for charging and for steady load without a meter.
    """
    current = _USUAL_STRAY_SHARE * np.mean(abs(point.model.load))
    spread = np.where(np.arange(len(mean)) < readings.size, _USUAL_OFFSET_PU, current)
    effect = point.effect * spread * ~readings.free.ravel()
    # Ridge regression by QR, since the rows' weights span many decades.
    basis, upper = np.linalg.qr(np.r_[effect.T, np.eye(len(effect))])
    pull = solve_triangular(upper, point.effect @ mean, trans="T")
    return spread[:, None] * (basis[: len(mean)] @ pull)
