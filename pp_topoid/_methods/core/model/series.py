"""The readings of all steps as channels, which obey one linear model.

Voltages and currents obey I = Y V exactly, but meters read magnitudes and powers. Turning those
into phasors takes angles; where none is read, that of the last fit serves. The channels depend on
it only in second order, so fitting and converting in turn ends at a fit of the exact AC equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_topoid._methods.arrays import Array, thinned
from pp_topoid._methods.core.model import bad_data
from pp_topoid._methods.core.model.channels import Channels, Kind
from pp_topoid._methods.core.model.likelihood import Point
from pp_topoid._methods.problem import Problem

# Steps are converted in blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 100_000
# Products of matrices are only efficient from about this many rows.
_LEAST_BLOCK_STEPS = 256
# Fewer distinct values are evenly spaced by chance.
_LEAST_LEVELS = 4


@dataclass(frozen=True)
class Moments:
    """The mean of the channels and the sum of their centred products, over `count` steps.

    `mean_weight` is what the filter against correlated residuals leaves of a constant.
    """

    mean: Array
    scatter: Array
    count: int
    mean_weight: float = 1.0

    @property
    def squares(self) -> Array:
        """Each channel's mean square."""
        return self.mean**2 + self.scatter.diagonal() / self.count


class Series:
    """Steps by channels, with every gap and outlier replaced by its most likely value.

    Attributes:
        taps: The filter in time that makes the residuals independent, from lag 0 on.
    """

    def __init__(self, problem: Problem, channels: Channels, *, dc: bool = False) -> None:
        self.problem, self.dc, self.taps = problem, dc, np.ones(1)
        self.channels, self._updates = channels, 0
        shape = problem.n_steps, len(channels)
        self.values, self.missing = np.empty(shape), np.broadcast_to(False, shape)
        self.outliers = np.zeros(shape, bool)
        self._angle_read = problem.has("va")
        self.voltage_column = self._voltage_columns()
        self._typical = self._typical_readings()
        if not dc:
            read = self._angle_read[self.voltage_column]
            self.channels = channels.turned(
                np.where(read, np.exp(1j * self._typical[1]), channels.frame)
            )
        for block in self.blocks():
            self._convert(block, None)
        self.read_share = np.maximum(1 - self.missing.sum(axis=0) / shape[0], 1 / shape[0])
        self._unknown = bad_data.repair_without_model(
            self.values, self.missing, self.outliers, channels.is_voltage
        )
        self.moments = self._moments()

    def _voltage_columns(self) -> Array:
        """For each sensor, the column that may hold its voltage."""
        column = self.channels.column.copy()
        if self.problem.flows is not None:
            flow = self.channels.kind == Kind.FLOW
            column[flow] = self.problem.flows.node[column[flow]]
        return column

    def _typical_readings(self) -> Array:
        """Magnitude, angle, P and Q by sensor, as stand-ins until a fit gives better ones."""
        steps = thinned(self.problem.n_steps, _LEAST_BLOCK_STEPS)
        raw = np.array(self._raw(steps)).swapaxes(1, 2)
        count = (~np.isnan(raw)).sum(axis=1)
        self._is_read = count[..., None] > 0
        mean = np.nansum(raw, axis=1) / np.maximum(count, 1)
        mean[0, count[0] == 0] = np.median(mean[0, count[0] > 0]) if count[0].any() else 1.0
        mean[1, count[1] == 0] = np.angle(self.channels.frame[count[1] == 0])
        return mean

    def _raw(self, steps: slice) -> tuple[Array, Array, Array, Array]:
        """Sensors by steps, since rows are far quicker to gather than columns."""
        problem, channels = self.problem, self.channels
        vm, va, p, q = (
            each[steps].T[self.voltage_column]
            for each in (problem.vm, problem.va, problem.p, problem.q)
        )
        if problem.flows is not None and (flow := channels.kind == Kind.FLOW).any():
            p[flow] = problem.flows.p[steps].T[channels.column[flow]]
            q[flow] = problem.flows.q[steps].T[channels.column[flow]]
        return vm, va, p, q

    @cached_property
    def is_constant(self) -> Array:
        """By channel: currents whose meter repeats one P and one Q."""
        powers = np.array(self._raw(thinned(len(self.values), _LEAST_BLOCK_STEPS))[2:])
        varies = (np.fmax.reduce(powers, axis=2) > np.fmin.reduce(powers, axis=2)).any(axis=0)
        return ~varies[self.channels.sensor] & ~self.channels.is_voltage

    @cached_property
    def resolution(self) -> float:
        """The step to which most magnitudes are rounded, or 0."""
        sample = self.problem.vm[:: -(-self.problem.n_steps // _LEAST_BLOCK_STEPS)]
        steps = []
        for values in sample.T[self.problem.has("vm") & (not self.dc)]:
            gaps = np.diff(np.sort(values[~np.isnan(values)]))
            if len(rises := gaps[gaps > 0]) >= _LEAST_LEVELS:
                counts = rises / rises.min()
                is_regular = len(rises) < len(gaps) / 2 and abs(counts - counts.round()).max() < 0.1
                steps.append(rises.min() * is_regular)
        return float(np.median(steps)) if steps else 0.0

    def blocks(self) -> Iterator[slice]:
        length = max(_LEAST_BLOCK_STEPS, _BLOCK_VALUES // max(len(self.channels), 1))
        return (slice(start, start + length) for start in range(0, len(self.values), length))

    def _convert(self, block: slice, estimate: Array | None) -> None:
        """Fills a block. `estimate` holds its voltages as steps by sensors."""
        channels = self.channels
        vm, va, p, q = self._raw(block)
        voltages = slice(np.count_nonzero(channels.kind == Kind.VOLTAGE))
        if self.dc:
            p -= self.problem.dc_offset[self.voltage_column, None]
            p[voltages] = va[voltages]
            self._mark_missing(block, np.isnan(along := p[channels.sensor].T))
            np.copyto(self.values[block], along, where=~self.missing[block])
            return
        unread = np.array([np.isnan(each) for each in (vm, va, p, q)])
        lacking = unread[channels.part + 2 * ~channels.is_voltage, channels.sensor]
        self._mark_missing(block, lacking.T & ~channels.assumed)
        stand_ins = list(self._typical[..., None])
        if estimate is not None:
            self._reject(block, unread)
            stand_ins[:2] = abs(estimate.T), np.angle(estimate.T)
            if unread[2:].any() and self.missing[block].any():
                # A current's two parts mix P and Q, so a lost one is taken from the last repair.
                power = estimate.T * channels.phasors(self.values[block].T).conj()
                stand_ins[2:] = np.where(self._is_read[2:], [power.real, power.imag], stand_ins[2:])
        for values, stand_in, gaps in zip((vm, va, p, q), stand_ins, unread, strict=True):
            if gaps.any():
                np.copyto(values, stand_in, where=gaps)
        va -= np.angle(channels.frame)[:, None]
        p /= vm
        q /= vm
        p[voltages], q[voltages] = vm[voltages], 0
        cos, sin = np.cos(va), np.sin(va)
        parts = np.array([p * cos + q * sin, p * sin - q * cos])
        self.values[block] = parts[channels.part, channels.sensor].T

    def _mark_missing(self, block: slice, lacking: Array) -> None:
        if lacking.any():  # a record without gaps needs no mask
            self.missing = self.missing if self.missing.flags.writeable else self.missing.copy()
            self.missing[block] = lacking

    def _reject(self, block: slice, unread: Array) -> None:
        """A wrong voltage must not spoil the currents that are computed with it."""
        channels = self.channels
        for step, channel in np.argwhere(self.outliers[block] & channels.is_voltage):
            same = self.voltage_column == self.voltage_column[channels.sensor[channel]]
            unread[channels.part[channel], same & (channels.kind != Kind.VOLTAGE), step] = True

    @property
    def is_exact_conversion(self) -> bool:
        """Whether the channels follow from the readings alone."""
        complete = self._angle_read & self.problem.has("vm")
        return self.dc or bool(complete[self.voltage_column].all())

    @property
    def is_settled(self) -> bool:
        """Whether the angles in use are read, or from a fit that itself had fitted ones."""
        return self.is_exact_conversion or self._updates > 1

    def update(self, point: Point) -> None:
        """Converts and repairs the readings anew, with the voltages that a fit implies."""
        channels = self.channels
        self._updates += 1
        damaged = self.missing.any() or self.outliers.any()
        if damaged or not self.is_exact_conversion:
            estimator = point.estimator[channels.terminal]
            if not self.dc:
                mean = estimator @ self.moments.mean
                read = self._angle_read[self.voltage_column]
                self.channels = channels.turned(np.where(read, channels.frame, np.sign(mean)))
            estimator = np.ascontiguousarray(estimator.T).view(float)
            for block in self.blocks():
                self._convert(block, (self.values[block] @ estimator).view(complex))
            # The fit's variances are widened for the outages, which those of single steps are not.
            variance = point.model.variance * self.read_share
            model = replace(point.model, channels=self.channels, variance=variance)
            point = Point(model, point.parameters)
        self._unknown = bad_data.repair(
            self.values,
            self.missing,
            self.outliers,
            channels.is_voltage,
            point.whitening,
        )
        if damaged or not self.is_exact_conversion or self.outliers.any():
            self.moments = self._moments()

    def filter_by(self, taps: Array) -> None:
        if len(taps) > 1 or len(self.taps) > 1:
            self.taps = taps
            self.moments = self._moments()

    def _moments(self) -> Moments:
        mean, lags = self.values.mean(axis=0), len(self.taps) - 1
        scatter = self._unknown.copy()
        for block in self.blocks():
            centred = self.values[block.start : block.stop + lags] - mean
            if lags:
                length = max(len(centred) - lags, 0)
                centred = sum(
                    tap * centred[lags - lag : lags - lag + length]
                    for lag, tap in enumerate(self.taps)
                )
            scatter += centred.T @ centred
        return Moments(mean, scatter, len(self.values) - lags, abs(float(self.taps.sum())))
