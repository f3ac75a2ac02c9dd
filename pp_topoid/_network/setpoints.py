"""What the loads, generators and slacks do at each time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_topoid._errors import InputError, listed
from pp_topoid._methods.arrays import Array
from pp_topoid._network.grid import INJECTING, Grid
from pp_topoid._network.solver import Net

Key = tuple[str, str]
Setpoints = dict[Key, Array]  # steps by the table's rows

# The slack voltage swings by this share of the injections' spread: ±0.5% at the default.
_SLACK_SHARE = 0.025
_SIMBENCH_SOURCES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("powerplants", "renewables"),
    "storage": ("storage",),
}


def read_profiles(net: Net, profiles: Any) -> dict[Key, pd.DataFrame]:
    """The user's profiles as absolute values by (table, column), checked against the net."""
    if isinstance(profiles, pd.DataFrame):
        profiles = {("load", "p_mw"): profiles}
    if not isinstance(profiles, Mapping) or not all(
        isinstance(frame, pd.DataFrame) for frame in profiles.values()
    ):
        raise InputError("profiles must be a dict such as {('load', 'p_mw'): DataFrame}.")
    if profiles and set(profiles) <= {"load", "renewables", "powerplants", "storage"}:
        profiles = _from_relative(net, profiles)
    frames: dict[Any, pd.DataFrame] = {
        tuple(key.split(".")) if isinstance(key, str) else key: frame
        for key, frame in profiles.items()
        if frame.size
    }
    if not frames:
        raise InputError("profiles holds no values; leave it out for random injections.")
    steps = next(iter(frames.values())).index
    for key, frame in frames.items():
        _check_profile(net, key, frame, steps)
    return frames


def draw_setpoints(
    net: Net,
    profiles: Mapping[Key, pd.DataFrame],
    n_steps: int,
    spread: float,
    rng: np.random.Generator,
) -> Setpoints:
    """Profiles or the net's own values, each times its own uniform draw from 1 ± spread."""
    setpoints = {}
    for (table, column), frame in profiles.items():
        values = np.tile(net[table][column].to_numpy(float), (n_steps, 1))
        values[:, net[table].index.get_indexer(frame.columns)] = frame.to_numpy(float)[:n_steps]
        setpoints[table, column] = values
    if not spread:
        return setpoints

    def vary(table: str, column: str, factor: Array) -> None:
        fixed = net[table][column].to_numpy(float)
        setpoints[table, column] = setpoints.get((table, column), fixed) * factor

    for table, columns in INJECTING.items():
        for column in columns if len(net[table]) else ():
            vary(table, column, rng.uniform(1 - spread, 1 + spread, (n_steps, len(net[table]))))
    # Sources on one node must agree on its voltage, so the draw is per node.
    grid = Grid.of(net)
    swing = _SLACK_SHARE * spread * rng.uniform(-1, 1, (n_steps, len(grid.slacks)))
    for table in ("ext_grid", "gen"):
        nodes = np.array([grid.node_of.get(bus, -1) for bus in net[table].bus])
        if (at_slack := grid.slacks[:, None] == nodes).any():
            vary(table, "vm_pu", 1 + swing @ at_slack)
    return setpoints


def is_batchable(key: Key) -> bool:
    table, column = key
    return column in INJECTING.get(table, ()) or key in (("gen", "vm_pu"), ("ext_grid", "vm_pu"))


def consumption_per_unit_of(net: Net, key: Key) -> Array:
    """For each element, the complex MVA consumed per unit of the column's value."""
    table, column = key
    elements = net[table]
    weight = elements.in_service.to_numpy(float) * np.asarray(elements.get("scaling", 1.0), float)
    if table == "motor":
        electrical = (elements.loading_percent / elements.efficiency_percent).to_numpy(float)
        return weight * electrical * (1 + 1j * np.tan(np.arccos(elements.cos_phi.to_numpy(float))))
    return weight * (-1 if table.endswith("gen") else 1) * (1j if column.endswith("mvar") else 1)


def _from_relative(net: Net, profiles: Mapping[str, pd.DataFrame]) -> dict[Key, pd.DataFrame]:
    """SimBench's `net.profiles`: shapes by name, which each element's `profile` column picks."""
    absolute = {}
    for table, sources in _SIMBENCH_SOURCES.items():
        frames = [profiles[source] for source in sources if source in profiles]
        if not frames or "profile" not in net[table]:
            continue
        shapes = pd.concat(frames, axis=1)
        shapes = shapes.loc[:, ~shapes.columns.duplicated()]
        elements = net[table].dropna(subset="profile")
        suffixes = {"p_mw": "_pload", "q_mvar": "_qload"} if table == "load" else {"p_mw": ""}
        for column, suffix in suffixes.items():
            names = [f"{name}{suffix}" for name in elements.profile]
            if absent := sorted(set(names) - set(shapes.columns)):
                raise InputError(f"profiles lacks {listed(absent)}, which net.{table} names.")
            values = shapes[names].to_numpy(float) * elements[column].to_numpy(float)
            absolute[table, column] = pd.DataFrame(values, shapes.index, elements.index)
    return absolute


def _check_profile(net: Net, key: Any, frame: pd.DataFrame, steps: pd.Index) -> None:
    table = net.get(key[0]) if isinstance(key, tuple) and len(key) == 2 else None
    if not isinstance(table, pd.DataFrame) or key[1] not in table:
        raise InputError(
            f"profiles has the key {key!r}; use a table and a column of the net, "
            "such as ('load', 'p_mw')."
        )
    name = "The profile of " + ".".join(key)
    if len(unknown := frame.columns[~frame.columns.isin(table.index)]):
        raise InputError(
            f"{name} has the columns {listed(map(repr, unknown))}; use indices of net.{key[0]}."
        )
    if not frame.index.equals(steps):
        raise InputError(f"{name} has other time steps than the first; give all the same index.")
    if any(dtype.kind not in "biuf" for dtype in frame.dtypes):
        raise InputError(f"{name} holds something that is no number; convert it with astype.")
    if len(gaps := np.argwhere(~np.isfinite(frame.to_numpy(float)))):
        row, column = gaps[0]
        raise InputError(
            f"{name} has no finite value at step {frame.index[row]}, column "
            f"{frame.columns[column]}; fill the gap."
        )
