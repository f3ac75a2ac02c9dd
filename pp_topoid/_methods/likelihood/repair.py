"""Fills gaps and replaces spikes, reading by reading.

Given a precision matrix P of the state z = [V; I], an unknown reading gets the value that
minimises zᴴ P z, and a spike is a reading whose release lowers that far more than chance would.
Before any fit P is the inverse of the sample covariance; afterwards it is the model's.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.noise import distances
from pp_topoid._methods.likelihood.signals import Signals, state_derivatives, state_of

_SPIKE_SIGMAS = 6.5
_GROSS_SIGMAS = 20.0
_MOST_SPIKES_PER_STEP = 8
_SAMPLE = 400
_CHUNK_ENTRIES = 2_000_000


class Repair:
    """Holds the best guess of all readings, and which of them were replaced."""

    def __init__(self, signals: Signals) -> None:
        self.raw = self.signals = signals
        self.missing = np.isnan(signals.readings)
        self.spikes = np.zeros_like(self.missing)
        sample = signals.readings[:, signals.sample(_SAMPLE)]
        median = np.nanmedian if self.missing.any() else np.median
        if (lacking := np.isnan(sample).all(axis=1, keepdims=True)).any():
            sample = np.where(lacking, np.nanmean(signals.readings, axis=1, keepdims=True), sample)
        self.typical = median(sample, axis=1)
        self.spread = 2 * np.sqrt(np.nanmean((sample - self.typical[:, None]) ** 2, axis=1)) + 1e-9

    @property
    def unknown(self) -> Array:
        return self.missing | self.spikes

    def without_model(self) -> Signals:
        suspicious = self._replace_gross_voltages()
        signals = self.signals
        if (suspicious or self.missing.any()) and signals.n_steps > 3 * signals.size + 20:
            for _ in range(8):
                state = self.signals.state
                mean = state.mean(axis=1, keepdims=True)
                covariance = (state - mean) @ (state - mean).conj().T / signals.n_steps
                scale = np.sqrt(covariance.diagonal().real)
                scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-13)
                outer = np.outer(scale, scale)
                precision = np.linalg.inv(covariance * outer + 1e-13 * np.eye(len(scale))) * outer
                if not self._update(precision, mean):
                    break
        return self.signals

    def with_model(self, matrix: Array, weight: Array) -> bool:
        """Whether anything changed enough to warrant another fit. Earlier spikes are retried."""
        through = weight @ matrix
        precision = np.block([[matrix.conj().T @ through, -through.conj().T], [-through, weight]])
        return self._update(precision, np.zeros((len(precision), 1)), (matrix, weight))

    def _update(
        self, precision: Array, centre: Array, model: tuple[Array, Array] | None = None
    ) -> bool:
        before = self.signals
        readings, touched = before.readings, self.unknown.any(axis=(0, 2))
        lengths = self._lengths(
            before.state - centre if model is None else before.state, precision, model
        )
        middle = np.median(lengths)
        limit = max(middle, 1e-3) + 6 * np.median(abs(lengths - middle)) + 10
        steps = np.flatnonzero(touched | (lengths > limit))
        if not len(steps):
            return False
        noise_scale = self._noise_scale(precision, centre)
        unknown = self.missing[:, steps]
        part = np.where(unknown, readings[:, steps], self.raw.readings[:, steps])
        rows = np.arange(len(steps))
        for _ in range(_MOST_SPIKES_PER_STEP):
            part[:, rows] = self._filled(part[:, rows], unknown[:, rows], precision, centre)
            excess = _surprise(part[:, rows], precision, centre) / noise_scale[:, None]
            excess[unknown[:, rows]] = 0
            excess /= self._loading(part[:, rows])[:, None]
            excess = excess.swapaxes(0, 1).reshape(len(rows), -1)
            spiked = excess.max(axis=1) > _SPIKE_SIGMAS**2
            quantity, node = np.divmod(excess.argmax(axis=1)[spiked], before.size)
            rows = rows[spiked]
            if not len(rows):
                break
            unknown[quantity, rows, node] = True
            part[quantity, rows, node] = readings[quantity, steps[rows], node]
        else:
            part[:, rows] = self._filled(part[:, rows], unknown[:, rows], precision, centre)
        self.spikes[:, steps] = unknown & ~self.missing[:, steps]
        moved = state_of(part) - before.state[:, steps]
        if not moved.any():
            return False
        readings = readings.copy()
        readings[:, steps] = part
        self.signals = before.with_readings(readings)
        # Each replaced reading may move by a fraction of its noise without harm.
        return bool(self._lengths(moved, precision, None).sum() > 0.1 * unknown.sum() + 1)

    def _lengths(self, state: Array, precision: Array, model: tuple[Array, Array] | None) -> Array:
        if model is not None:  # the same sum, at a quarter of the cost and without cancellation
            state, precision = state[self.raw.size :] - model[0] @ state[: self.raw.size], model[1]
        return np.einsum("nt,nt->t", state.conj(), precision @ state).real

    def _noise_scale(self, precision: Array, centre: Array) -> Array:
        """How much each reading's usual surprise exceeds what P expects."""
        sample = self.signals.readings[:, self.signals.sample(_SAMPLE)]
        return np.maximum(np.median(_surprise(sample, precision, centre), axis=1) / 0.455, 1)

    def _loading(self, readings: Array) -> Array:
        """Power noise grows with the power, so a step with a peak load may be that much noisier."""
        squares = self.signals.current_squares
        powers = (readings[len(readings) // 2 :] ** 2).sum(axis=0)
        return np.maximum((powers[:, squares > 0] / squares[squares > 0]).max(axis=1), 1)

    def _filled(self, readings: Array, unknown: Array, precision: Array, centre: Array) -> Array:
        """Steps with the same number of unknowns are solved as one batch."""
        readings, counts = readings.copy(), unknown.sum(axis=(0, 2))
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            chunks = len(alike) * max(count**2, self.raw.size) // _CHUNK_ENTRIES + 1
            for steps in np.array_split(alike, chunks):
                places = np.nonzero(unknown[:, steps].swapaxes(0, 1))
                _, quantity, node = (each.reshape(-1, count) for each in places)
                for _ in range(1 if self.raw.dc else 3):
                    change = self._newton(readings[:, steps], quantity, node, precision, centre)
                    readings[quantity, steps[:, None], node] += change
        return readings

    def _newton(
        self, readings: Array, quantity: Array, node: Array, precision: Array, centre: Array
    ) -> Array:
        """The change of each step's unknowns, which are held weakly to their usual values."""
        step, rows = np.arange(len(node))[:, None], np.array([node, node + self.raw.size])
        slopes = state_derivatives(readings[:, step, node])
        slope = np.take_along_axis(slopes, quantity[None, None], 1)[:, 0]
        pull = (precision @ (state_of(readings) - centre))[rows, step]
        hold = self.spread[quantity, node] ** -2.0
        gradient = (slope.conj() * pull).real.sum(axis=0)
        gradient += hold * (readings[quantity, step, node] - self.typical[quantity, node])
        coupling = precision[rows[:, None, :, :, None], rows[None, :, :, None, :]]
        curvature = np.einsum("asi,absij,bsj->sij", slope.conj(), coupling, slope).real
        ridge = hold + 1e-13 * curvature.diagonal(axis1=1, axis2=2)
        curvature = curvature + ridge[:, None] * np.eye(node.shape[1])
        return -np.linalg.solve(curvature, gradient[..., None])[..., 0]

    def _replace_gross_voltages(self) -> bool:
        """A first fill from the nearest nodes. True if some reading is far off."""
        signals, half = self.raw, len(self.typical) // 2
        steps, gaps = signals.sample(_SAMPLE), self.missing.any()
        moves = signals.readings - self.typical[:, None]
        moves = np.where(self.missing, 0, moves) if gaps else moves
        sample = moves[:half, steps]
        limit = 6 * np.median(abs(sample), axis=1, keepdims=True)
        distance = distances(np.concatenate(np.clip(sample, -limit, limit)).T)
        distance[:, signals.free_voltage] = np.inf
        np.fill_diagonal(distance, np.inf)
        count = min(3, int((~signals.free_voltage).sum()) - 1)
        near = np.argsort(distance, axis=1)[:, :count]

        def far_off(values: Array) -> Array:
            deviation = 1.5 * np.median(abs(values[:, steps]), axis=1, keepdims=True)
            return abs(values) > _GROSS_SIGMAS * deviation + 1e-7

        odd = far_off(moves[:half] - moves[:half].take(near[:, 0], axis=2))
        odd[:, :, signals.free_voltage] = False
        unbalanced = far_off(moves[half:].sum(axis=2, keepdims=True)).any()
        if not gaps and not odd.any():
            return bool(unbalanced)
        expected = np.zeros_like(moves)
        expected[:half] = np.median(moves[:half][:, :, near], axis=3)
        self.spikes[:half] = odd & far_off(moves[:half] - expected[:half]) & ~self.missing[:half]
        filled = np.where(self.unknown, self.typical[:, None] + expected, signals.readings)
        self.signals = replace(signals, readings=filled)
        return True


def _surprise(readings: Array, precision: Array, centre: Array) -> Array:
    """Each reading's squared error in standard deviations, given all the others."""
    size = readings.shape[2]
    slope = state_derivatives(readings)
    pull = (precision @ (state_of(readings) - centre)).T.reshape(-1, 2, size).swapaxes(0, 1)
    gradient = (slope.conj() * pull[:, None]).real.sum(axis=0)
    own = precision.diagonal().real.reshape(2, size)
    curvature = (abs(slope) ** 2 * own[:, None, None]).sum(axis=0)
    curvature += 2 * (slope[0].conj() * precision.diagonal(size) * slope[1]).real
    fixed = (readings == 0) | (curvature <= 1e-12 * own.min())
    return len(readings) / 2 * gradient**2 / np.where(fixed, np.inf, curvature)
