"""Which readings there are, and the part that each plays in the model.

A sensor is a phasor of which something is read: a voltage, the current into a known branch, or the
current that a meter's load injects. A channel is one real part of it, along the sensor's mean
voltage or across it. Injections are the causes; voltages and flows are their effects.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.model.layout import PHASE_TURNS, Layout
from pp_topoid._methods.problem import Problem

# Less power than this, against the largest meter, is a power flow's rounding.
_ZERO_SHARE = 1e-9


class Kind(IntEnum):
    VOLTAGE, FLOW, INJECTION = range(3)


@dataclass(frozen=True, kw_only=True)
class Channels:
    """Sensors in the order of their kinds, and their channels in the same order.

    Attributes:
        column: Each sensor's column in the problem's readings, or among its flows.
        frame: The direction of each sensor's mean voltage.
        observed: Sensors that are effects by terminals: their phasors from the voltages.
        part: For each channel, 0 along the frame (magnitude, P) and 1 across it (angle, Q).
        assumed: Channels that nobody reads. They count as zero, and what they miss as noise.
        free: Terminals and parts of the sources' currents that are unknown in each step.
    """

    kind: Array
    column: Array
    terminal: Array
    frame: Array
    observed: sp.csr_array
    sensor: Array
    part: Array
    assumed: Array
    free: Array

    @classmethod
    def of(cls, problem: Problem, sources: Array, *, dc: bool = False) -> "Channels":
        phases = 1 if problem.phases is None else 3
        terminal = problem.column_nodes * phases + (0 if phases == 1 else problem.phases.phase)  # type: ignore[union-attr]
        never = np.zeros(len(terminal), bool)
        voltage = np.c_[problem.has("vm"), problem.has("va")]
        power = np.c_[problem.has("p"), problem.has("q")]
        if dc:
            voltage, power = np.c_[voltage[:, 1], never], np.c_[power[:, 0], never]
        at_source = np.isin(problem.column_nodes, sources)
        drawing = draws_power(problem) & power.any(axis=1)
        parts = np.where(at_source[:, None], power, [True, not dc]) & drawing[:, None]
        flows = None if dc else problem.flows
        flow_parts = np.zeros((0, 2), bool)
        if flows is not None:
            flow_parts = ~np.c_[np.isnan(flows.p).all(axis=0), np.isnan(flows.q).all(axis=0)]

        read = [voltage, flow_parts, parts]
        columns = [np.flatnonzero(each.any(axis=1)) for each in read]
        at_flows = flows.node[columns[1]] if flows is not None else columns[1]
        terminals = np.r_[terminal[columns[0]], at_flows, terminal[columns[2]]]
        observed = sp.eye_array(problem.size * phases, dtype=complex, format="csr")
        observed = observed[terminal[columns[0]]]
        if flows is not None:
            observed = sp.vstack([observed, flows.current[columns[1]]], "csr")
        present = np.concatenate([each[at] for each, at in zip(read, columns, strict=True)])
        sensor, part = np.nonzero(present)
        lacking = np.r_[np.zeros((observed.shape[0], 2), bool), ~power[columns[2]]]

        unread = np.zeros((problem.size, phases, 2), bool)
        unread[sources] = True, not dc
        np.logical_and.at(unread.reshape(-1, 2), terminal, ~power)
        return cls(
            kind=np.repeat(list(Kind), [len(each) for each in columns]),
            column=np.concatenate(columns),
            terminal=terminals,
            frame=PHASE_TURNS[terminals % phases],
            observed=observed,
            sensor=sensor,
            part=part,
            assumed=lacking[sensor, part],
            free=np.argwhere(unread.reshape(-1, 2)),
        )

    def __len__(self) -> int:
        return len(self.sensor)

    def of_other_part(self, values: Array) -> Array:
        """For each channel, the value of its sensor's other channel; 0 if there is none."""
        return np.bincount(self.sensor, values)[self.sensor] - values

    @cached_property
    def n_effects(self) -> int:
        return int(np.count_nonzero(self.kind[self.sensor] != Kind.INJECTION))

    @cached_property
    def direction(self) -> Array:
        """The unit phasor that each channel measures."""
        return self.frame[self.sensor] * 1j**self.part

    @cached_property
    def is_voltage(self) -> Array:
        return self.kind[self.sensor] == Kind.VOLTAGE

    @cached_property
    def has_angle(self) -> Array:
        """By sensor: voltages whose angle is read."""
        return np.bincount(self.sensor, self.is_voltage * self.part, len(self.kind)) > 0

    def at_source(self, layout: Layout) -> Array:
        return np.isin(self.terminal[self.sensor] // layout.phases, layout.sources)

    def is_load(self, layout: Layout) -> Array:
        """By channel: the injections, but for those of the sources."""
        return (np.arange(len(self)) >= self.n_effects) & ~self.at_source(layout)

    def phasors(self, values: Array) -> Array:
        """From channels by columns to sensors by columns; what is not read counts as zero."""
        phasors = np.zeros((len(self.kind), values.shape[1]), complex)
        for part, target in enumerate((phasors.real, phasors.imag)):
            target[self.sensor[self.part == part]] = values[self.part == part]
        return phasors * self.frame[:, None]

    def turned(self, frame: Array) -> "Channels":
        return replace(self, frame=frame)


def draws_power(problem: Problem) -> Array:
    """For each column, whether any of its powers differs from zero."""
    extremes = [
        abs(extreme.reduce(values, axis=0, initial=0))
        for values in (problem.p, problem.q)
        for extreme in (np.fmax, np.fmin)
    ]
    largest = np.max(extremes, axis=0)
    return largest > _ZERO_SHARE * largest.max(initial=0)
