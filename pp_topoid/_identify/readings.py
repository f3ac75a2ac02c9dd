"""Measurement tables as per-unit arrays over a grid's nodes."""

import numpy as np
import pandas as pd

from pp_topoid._data.measurements import Measurements, bus_tables
from pp_topoid._errors import InputError, listed
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import NoiseLevels
from pp_topoid._network.grid import Grid
from pp_topoid._network.nets import Net, injecting_buses

TABLE_OF = {"vm": "vm_pu", "va": "va_degree", "p": "p_mw", "q": "q_mvar"}


def stated_noise(measurements: Measurements) -> NoiseLevels | None:
    if (noise := measurements.noise) is None:
        return None
    return NoiseLevels(noise.vm_pu, np.radians(noise.va_degree), noise.power_percent / 100)


def node_readings(net: Net, grid: Grid, measurements: Measurements) -> dict[str, Array]:
    """vm, va, p and q as steps by nodes: radians, injections, and NaN where nothing is read."""
    tables = bus_tables(measurements)
    for name, table in tables.items():
        if len(unknown := table.columns.difference(net.bus.index)):
            raise InputError(
                f"{name} has readings of buses {listed(unknown)}, which the net lacks. Label the "
                "columns with indices of net.bus, or add the buses to the net."
            )
    drawing = injecting_buses(net) | set(net.shunt.bus[net.shunt.in_service])
    factors = {"vm": 1.0, "va": np.pi / 180, "p": -1 / grid.sn_mva, "q": -1 / grid.sn_mva}
    shape = len(measurements.steps), grid.size
    readings = {}
    for quantity, name in TABLE_OF.items():
        if name not in tables:
            readings[quantity] = np.broadcast_to(np.nan, shape)
            continue
        values = _by_node(tables[name], grid, drawing if quantity in "pq" else None)
        values *= factors[quantity]
        readings[quantity] = values
    return readings


def _by_node(table: pd.DataFrame, grid: Grid, drawing: set[int] | None) -> Array:
    """Of fused buses, voltages fill each other's gaps and powers (`drawing` given) add up."""
    values = table.reindex(columns=grid.labels).to_numpy(float, copy=True)
    members: dict[int, list[int]] = {}
    for bus, node in grid.node_of.items():
        members.setdefault(node, []).append(bus)
    for node, buses in members.items():
        if len(buses) == 1:
            continue
        fused = table.reindex(columns=buses)
        if drawing is None:
            values[:, node] = fused.bfill(axis=1).iloc[:, 0]
        else:
            counted = [bus for bus in buses if bus in drawing or fused[bus].notna().any()]
            values[:, node] = fused[counted].to_numpy().sum(axis=1) if counted else np.nan
    return values
