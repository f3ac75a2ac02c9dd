"""Solved time steps, recorded as the tables that meters would deliver."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_topoid._data.measurements import BRANCH_SIDES, FlowKey, flow_columns
from pp_topoid._methods.arrays import Array
from pp_topoid._network.nets import Net
from pp_topoid._network.solver import Circuit, PowerFlow

Steps = slice | Array | list[int]


class Recorder:
    """Collects bus voltages, bus powers and branch flows; arrays are elements by steps.

    Bus powers follow from the branch flows, so they obey the network equations even where
    `res_bus` does not (voltage-dependent loads, DC links).
    """

    def __init__(self, net: Net, n_steps: int) -> None:
        self.net = net
        self.vm, self.va = np.full((2, len(net.bus), n_steps), np.nan)
        self.consumed = np.full((len(net.bus), n_steps), complex(np.nan, np.nan))
        self.flows = {
            (table, side): np.zeros((len(net[table]), n_steps), complex)
            for table, sides in BRANCH_SIDES.items()
            for side in sides
            if len(net[table])
        }
        self.solved = np.zeros(n_steps, bool)

    def ac(self, steps: Steps, flow: PowerFlow, voltage: Array, scheduled: Array) -> None:
        circuit = flow.circuit
        at_from = voltage[circuit.ends[:, 0]] * np.conj(circuit.from_current @ voltage)
        at_to = voltage[circuit.ends[:, 1]] * np.conj(circuit.to_current @ voltage)
        self.voltages(steps, circuit, abs(voltage), np.angle(voltage))
        self._powers(steps, flow, at_from, at_to, scheduled)

    def dc(self, steps: Steps, flow: PowerFlow, va: Array, scheduled: Array) -> None:
        circuit = flow.circuit
        across = va[circuit.ends[:, 0]] - va[circuit.ends[:, 1]] - circuit.shift[:, None]
        power = circuit.susceptance[:, None] * across
        self.voltages(steps, circuit, np.ones_like(va), va)
        self._powers(steps, flow, power, -power, scheduled.real)

    def voltages(self, steps: Steps, circuit: Circuit, vm: Array, va: Array) -> None:
        rows = circuit.row_of.to_numpy()
        dead = rows[:, None] < 0
        self.vm[:, steps] = np.where(dead, np.nan, vm[rows])
        self.va[:, steps] = np.where(dead, np.nan, va[rows])
        self.solved[steps] = True

    def _powers(
        self, steps: Steps, flow: PowerFlow, at_from: Array, at_to: Array, scheduled: Array
    ) -> None:
        circuit, sn_mva = flow.circuit, self.net.sn_mva
        for (table, side), values in self.flows.items():
            order = BRANCH_SIDES[table].index(side)
            windings = circuit.positions[table].reshape(-1, len(values))
            branches = windings[min(order, len(windings) - 1)]
            live = branches >= 0
            power = np.zeros((len(values), at_from.shape[1]), complex)
            power[live] = (at_to if order else at_from)[branches[live]] * sn_mva
            values[:, steps] = power
        exported = circuit.attachment(0) @ at_from + circuit.attachment(1) @ at_to
        rest = -exported * sn_mva - bus_to_row(circuit) @ scheduled
        rows = circuit.row_of.to_numpy()
        consumed = scheduled + np.where(self._balancing(flow, scheduled)[:, None], rest[rows], 0)
        consumed[rows < 0] = complex(np.nan, np.nan) if np.iscomplexobj(consumed) else np.nan
        self.consumed[:, steps] = consumed

    def _balancing(self, flow: PowerFlow, scheduled: Array) -> Array:
        """Per node, the one bus that takes what the schedule leaves open; none if it is idle."""
        net, rows = self.net, flow.circuit.row_of.to_numpy()
        sources = np.concatenate([net.ext_grid.bus, net.gen.bus])
        sources = np.r_[sources, net.dcline.from_bus, net.dcline.to_bus]
        rank = 4 * net.bus.index.isin(sources) + 2 * net.bus.index.isin(net.shunt.bus)
        rank = rank + scheduled.any(axis=1)
        order = np.argsort(-rank, kind="stable")
        first = np.zeros(len(rows), bool)
        first[order[np.unique(rows[order], return_index=True)[1]]] = True
        return first & (rank > 0)

    def bus_tables(self, index: pd.Index) -> dict[str, pd.DataFrame]:
        values = {
            "vm_pu": self.vm,
            "va_degree": np.degrees(self.va),
            "p_mw": self.consumed.real,
            "q_mvar": self.consumed.imag,
        }
        return {name: self._frame(each, index, "bus") for name, each in values.items()}

    def flow_tables(self, index: pd.Index) -> dict[FlowKey, pd.DataFrame]:
        return {
            (table, column): self._frame(part, index, table)
            for (table, side), power in self.flows.items()
            for column, part in zip(flow_columns(side), (power.real, power.imag), strict=True)
        }

    def _frame(self, values: Array, index: pd.Index, table: str) -> pd.DataFrame:
        kept = slice(None) if self.solved.all() else self.solved
        return pd.DataFrame(values[:, kept].T, index[kept], self.net[table].index, copy=False)


def bus_to_row(circuit: Circuit) -> sp.csr_array:
    """Solver rows by buses in table order: sums the buses of each node."""
    rows = circuit.row_of.to_numpy()
    buses = np.flatnonzero(rows >= 0)
    return sp.csr_array(
        (np.ones(len(buses)), (rows[buses], buses)), shape=(circuit.size, len(rows))
    )


def solved_consumption(net: Net) -> Array:
    """`res_bus` as one column of complex MVA, in the order of the bus table."""
    result = net.res_bus.loc[net.bus.index, ["p_mw", "q_mvar"]].fillna(0)
    return result.to_numpy(float) @ np.array([[1], [1j]])
