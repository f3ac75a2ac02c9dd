"""The user's profiles, checked against the net."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_topoid._data.tables import checked_table
from pp_topoid._errors import InputError, listed
from pp_topoid._network.nets import BUS_COLUMNS, Net
from pp_topoid._network.setpoints import Key

_SIMBENCH_SOURCES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("powerplants", "renewables"),
    "storage": ("storage",),
}


def read_profiles(net: Net, profiles: Any) -> dict[Key, pd.DataFrame]:
    """Absolute values by (table, column), each a table of time steps by element index."""
    if isinstance(profiles, pd.DataFrame):
        profiles = {("load", "p_mw"): profiles}
    if not isinstance(profiles, Mapping) or not all(
        isinstance(frame, pd.DataFrame) for frame in profiles.values()
    ):
        raise InputError("profiles must be a dict such as {('load', 'p_mw'): DataFrame}.")
    if profiles and set(profiles) <= {"load", "renewables", "powerplants", "storage"}:
        profiles = _from_relative(net, profiles)
    filled = {_key(net, key): frame for key, frame in profiles.items() if frame.size}
    if not filled:
        raise InputError("profiles holds no values; leave it out for random injections.")
    steps = next(iter(filled.values())).index
    return {key: _checked(net, key, frame, steps) for key, frame in filled.items()}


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
    if not absolute:
        raise InputError(
            "profiles is keyed like SimBench's, but no element of the net has a `profile`. For "
            "absolute values, name the column too: {('load', 'p_mw'): DataFrame}."
        )
    return absolute


def _key(net: Net, given: Any) -> Key:
    key: Any = tuple(given.split(".")) if isinstance(given, str) else given
    table = net.get(key[0]) if isinstance(key, tuple) and len(key) == 2 else None
    if not isinstance(table, pd.DataFrame) or key[0].startswith("res_") or key[1] not in table:
        raise InputError(
            f"profiles has the key {given!r}; use a table and a column of the net, "
            "such as ('load', 'p_mw')."
        )
    holds_numbers = table[key[1]].infer_objects().dtype.kind in "biuf"
    if key[1] in (*BUS_COLUMNS, "element") or not holds_numbers:
        raise InputError(
            f"profiles has the key {given!r}, but only numbers and flags can follow a profile. "
            "To move an element, create it at both buses and switch in_service."
        )
    return key[0], key[1]


def _checked(net: Net, key: Key, given: pd.DataFrame, steps: pd.Index) -> pd.DataFrame:
    name = "The profile of " + ".".join(key)
    frame = checked_table(name, given, if_missing="fill the gap")
    if len(unknown := frame.columns.difference(net[key[0]].index)):
        raise InputError(f"{name} has the columns {listed(unknown)}; use indices of net.{key[0]}.")
    if not frame.index.equals(steps):
        raise InputError(f"{name} has other time steps than the first; give all the same index.")
    if len(gaps := np.argwhere(np.isnan(frame.to_numpy()))):
        row, column = gaps[0]
        raise InputError(
            f"{name} has no value at step {frame.index[row]}, column {frame.columns[column]}; "
            "fill the gap."
        )
    return frame
