"""What an observer who lacks part of the grid would have."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_topoid._data.measurements import BRANCH_SIDES, Measurements, transformed
from pp_topoid._errors import InputError, listed
from pp_topoid._network.solver import Net, check_net

_SWITCH_TYPES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
Gone = dict[str, pd.Index]


def hide(
    net: Net,
    measurements: Measurements,
    *,
    lines: str | Iterable[int] | None = None,
    branches: str | None = None,
    buses: Iterable[int] | None = None,
) -> tuple[Net, Measurements]:
    """Copies of the net and the measurements from which parts of the grid are really gone.

    With each hidden element go its switches, meters, controllers, costs and group entries. All
    power-flow results go too, and so does what a converter remembered of the source case.

    Args:
        lines: Indices of `net.line`, or "all".
        branches: "all" hides every line, transformer and impedance element.
        buses: Indices of `net.bus`. Everything attached to them is hidden with them.
    """
    check_net(net)
    if branches is not None and not (isinstance(branches, str) and branches == "all"):
        raise InputError("branches must be 'all'; hide single lines with lines=[...].")
    if lines is None and branches is None and buses is None:
        raise InputError("Nothing to hide; give lines=, branches= or buses=.")
    gone = {"line": _chosen(net, "line", lines), "bus": _chosen(net, "bus", buses)}
    if len(gone["bus"]) == len(net.bus):
        raise InputError("buses names every bus; leave at least one.")
    if branches:
        gone |= {table: net[table].index for table in BRANCH_SIDES}
        closed = (net.switch.et == "b") & (net.switch.z_ohm > 0)
        gone["switch"] = net.switch.index[closed]
    _add_dependents(net, gone)

    def without_meters(key: str | tuple[str, str], table: pd.DataFrame) -> pd.DataFrame | None:
        hidden = gone.get("bus" if isinstance(key, str) else key[0], [])
        remaining = table.drop(columns=hidden, errors="ignore")
        return remaining if remaining.shape[1] else None

    return _without(net, gone), transformed(measurements, without_meters)


def _chosen(net: Net, table: str, choice: Any) -> pd.Index:
    option = "lines" if table == "line" else "buses"
    if choice is None:
        return net[table].index[:0]
    if isinstance(choice, str) and choice == "all":
        return net[table].index
    if isinstance(choice, str) or not isinstance(choice, Iterable):
        raise InputError(f"{option} is {choice!r}; give a list of indices of net.{table}.")
    choice = list(choice)
    unknown = [
        index
        for index in choice
        if isinstance(index, bool | np.bool_)
        or not np.isscalar(index)
        or index not in net[table].index
    ]
    if unknown:
        raise InputError(f"{option} names {listed(unknown)}; use indices of net.{table}.")
    return net[table].index[net[table].index.isin(choice)]


def _tables(net: Net) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}


def _add_dependents(net: Net, gone: Gone) -> None:
    def add(name: str, mask: Any) -> None:
        gone[name] = net[name].index[np.asarray(mask) | net[name].index.isin(gone.get(name, []))]

    def refers(kinds: pd.Series, elements: pd.Series) -> list[bool]:
        return [each in gone.get(kind, ()) for kind, each in zip(kinds, elements, strict=True)]

    for name, table in _tables(net).items():
        columns = [column for column in _BUS_COLUMNS if column in table]
        if columns and len(table) and not name.startswith(("res_", "_")):
            add(name, table[columns].isin(gone["bus"]).any(axis=1))
    if len(net.switch):
        add("switch", refers(net.switch.et.map(_SWITCH_TYPES), net.switch.element))
    for name, kind in (("measurement", "element_type"), ("poly_cost", "et"), ("pwl_cost", "et")):
        if len(net[name]):
            add(name, refers(net[name][kind], net[name].element))
    if len(net.controller):
        add("controller", [_controls(each, gone) for each in net.controller.object])


def _controls(controller: Any, gone: Gone) -> bool:
    hidden = gone.get(getattr(controller, "element", ""), pd.Index([]))
    return bool(hidden.isin(np.atleast_1d(getattr(controller, "element_index", []))).any())


def _without(net: Net, gone: Gone) -> Net:
    import pandapower as pp

    known, blank = copy.deepcopy(net), pp.create_empty_network(add_stdtypes=False)
    for name, index in gone.items():
        if len(known.group) and len(index):
            pp.detach_from_groups(known, name, index)
        known[name] = known[name].drop(index)
    for name, table in _tables(known).items():
        if name.startswith("res_"):
            known[name] = table.iloc[:0].copy()
    for name in [name for name in known if name.startswith("_") and "empty_res" not in name]:
        del known[name]
        if name in blank:
            known[name] = blank[name]
    if "output_writer" in known:
        del known["output_writer"]
    known["converged"] = known["OPF_converged"] = False
    return known
