"""Time series of bus quantities and branch flows."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_topoid._data.noise import Noise, as_noise
from pp_topoid._errors import InputError, listed

BUS_QUANTITIES = ("vm_pu", "va_degree", "p_mw", "q_mvar")
BRANCH_SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
FlowKey = tuple[str, str]


def flow_columns(side: str) -> tuple[str, str]:
    return f"p_{side}_mw", f"q_{side}_mvar"


FLOW_KEYS = [
    (table, column)
    for table, sides in BRANCH_SIDES.items()
    for side in sides
    for column in flow_columns(side)
]


class Measurements:
    """Readings over time. Each table has one row per time step and one column per bus index.

    Meaning and signs are those of `net.res_bus`: consumption is positive, and bus shunts count
    as consumption. NaN is a missing reading. The tables are copied.

    Args:
        vm_pu: Voltage magnitudes.
        va_degree: Voltage angles. Their common reference may drift and wrap.
        p_mw: Active power consumed.
        q_mvar: Reactive power consumed.
        noise: The meters' noise, or a preset's name. None means not stated: it is estimated.
        flows: Branch flows, keyed like pandapower's result tables, as in
            `("line", "p_from_mw")`, with one column per element index.
        diverged_steps: Steps of a simulation that had no solution. They have no row.
    """

    def __init__(
        self,
        vm_pu: pd.DataFrame | None = None,
        va_degree: pd.DataFrame | None = None,
        p_mw: pd.DataFrame | None = None,
        q_mvar: pd.DataFrame | None = None,
        noise: Noise | str | None = None,
        *,
        flows: Mapping[FlowKey, pd.DataFrame] | None = None,
        diverged_steps: Iterable[Hashable] = (),
    ) -> None:
        self.vm_pu = _checked("vm_pu", vm_pu)
        self.va_degree = _checked("va_degree", va_degree)
        self.p_mw = _checked("p_mw", p_mw)
        self.q_mvar = _checked("q_mvar", q_mvar)
        self.noise = as_noise(noise)
        self.flows = _checked_flows({} if flows is None else flows)
        self.diverged_steps = list(diverged_steps)
        _check_aligned({**bus_tables(self), **{".".join(k): v for k, v in self.flows.items()}})

    @classmethod
    def from_phasors(
        cls,
        voltage_pu: pd.DataFrame,
        current_ka: pd.DataFrame,
        *,
        vn_kv: float | pd.Series,
        noise: Noise | str | None = None,
    ) -> "Measurements":
        """Measurements from complex bus voltages and the complex line currents consumed there.

        `vn_kv` is the nominal line-to-line voltage: one number, or `net.bus.vn_kv`.
        """
        for name, table in (("voltage_pu", voltage_pu), ("current_ka", current_ka)):
            _check_frame(name, table)
        _check_aligned({"voltage_pu": voltage_pu, "current_ka": current_ka})
        buses = current_ka.columns
        levels = pd.Series(vn_kv, index=buses, dtype=float)
        lacking = buses[~buses.isin(voltage_pu.columns) | ~(levels > 0)]
        if len(lacking):
            raise InputError(
                f"current_ka has buses {listed(lacking)}, which lack a voltage or a positive "
                "vn_kv; add those, or drop the columns."
            )
        power = math.sqrt(3) * voltage_pu[buses] * np.conj(current_ka) * levels
        return cls(
            voltage_pu.abs(),
            voltage_pu.apply(np.angle, deg=True),
            power.apply(np.real),
            power.apply(np.imag),
            noise,
        )

    @property
    def steps(self) -> pd.Index:
        """The labels of the time steps."""
        return next(iter([*bus_tables(self).values(), *self.flows.values()])).index

    @property
    def buses(self) -> list[int]:
        """The buses that have a column in any table, sorted."""
        return sorted({int(bus) for table in bus_tables(self).values() for bus in table.columns})

    def select(
        self, *quantities: str, steps: slice | Iterable[int] | None = None
    ) -> "Measurements":
        """A copy with only some quantities, some steps (by position), or both.

        `select("vm_pu", "p_mw", "q_mvar")` is what smart meters would see. The name `"flows"`
        keeps the branch flows. Without names, all quantities stay.
        """
        tables = bus_tables(self)
        present = [*tables, *(["flows"] if self.flows else [])]
        if absent := [name for name in quantities if name not in present]:
            raise InputError(f"There is no {listed(absent)}; choose from {listed(present)}.")
        rows = steps if isinstance(steps, slice) else slice(None) if steps is None else list(steps)
        wanted = quantities or present

        def cut(key: str | FlowKey, table: pd.DataFrame) -> pd.DataFrame | None:
            name = key if isinstance(key, str) else "flows"
            try:
                return table.iloc[rows] if name in wanted else None
            except (IndexError, TypeError):
                raise InputError(f"steps must be positions below {len(table)}.") from None

        return transformed(self, cut)

    def __repr__(self) -> str:
        names = ", ".join([*bus_tables(self), *(["flows"] if self.flows else [])])
        diverged = f", {len(self.diverged_steps)} steps diverged" if self.diverged_steps else ""
        return (
            f"<Measurements: {len(self.steps)} steps, {len(self.buses)} buses ({names}), "
            f"{self.noise or 'noise not stated'}{diverged}>"
        )


def bus_tables(measurements: Measurements) -> dict[str, pd.DataFrame]:
    """The bus quantities that are present, by name."""
    tables = {name: getattr(measurements, name) for name in BUS_QUANTITIES}
    return {name: table for name, table in tables.items() if table is not None}


def transformed(
    measurements: Measurements,
    change: Callable[[Any, pd.DataFrame], pd.DataFrame | None] = lambda key, table: table,
) -> Measurements:
    """A validated copy with `change(name or flow key, table)` applied; None drops a table."""
    check_measurements(measurements)
    flows = {key: change(key, table) for key, table in measurements.flows.items()}
    return Measurements(
        **{name: change(name, table) for name, table in bus_tables(measurements).items()},
        noise=measurements.noise,
        flows={key: table for key, table in flows.items() if table is not None},
        diverged_steps=measurements.diverged_steps,
    )


def check_measurements(measurements: Any) -> None:
    if not isinstance(measurements, Measurements):
        raise InputError(
            f"measurements is a {type(measurements).__name__}; wrap the tables as "
            "Measurements(vm_pu=..., va_degree=..., p_mw=..., q_mvar=...)."
        )


def _check_frame(name: str, table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{name} is a {type(table).__name__}; give a DataFrame with one row per time step "
            "and one column per index."
        )
    if not len(table):
        raise InputError(f"{name} has no rows; give at least one time step.")
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()].unique()
        raise InputError(f"{name} has the time steps {listed(twice)} twice; keep one row each.")


def _checked(name: str, table: pd.DataFrame | None) -> pd.DataFrame | None:
    if table is None:
        return None
    _check_frame(name, table)
    columns = _as_indices(name, table.columns)
    if any(dtype.kind == "c" for dtype in set(table.dtypes)):
        raise InputError(f"{name} is complex; use Measurements.from_phasors for phasors.")
    try:
        values = table.to_numpy(dtype=float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} holds something that is no number ({error}); mark missing readings as NaN."
        ) from None
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"{name} is infinite at step {table.index[row]}, column {columns[column]}; "
            "mark missing readings as NaN."
        )
    return pd.DataFrame(values, index=table.index.copy(), columns=columns, copy=False)


def _as_indices(name: str, columns: pd.Index) -> pd.Index:
    if columns.dtype.kind not in "iu":
        numbers = pd.to_numeric(pd.Series(list(columns), dtype=object), errors="coerce")
        wrong = columns[~(numbers % 1 == 0).to_numpy()]
        if len(wrong):
            raise InputError(
                f"{name} has the columns {listed(map(repr, wrong))}; label each column with the "
                "element's index in the net, a whole number."
            )
        columns = pd.Index(numbers)
    if columns.has_duplicates:
        twice = columns[columns.duplicated()].unique()
        raise InputError(f"{name} has the columns {listed(twice)} twice; keep one each.")
    return columns.astype(np.int64)


def _checked_flows(flows: Mapping[FlowKey, pd.DataFrame]) -> dict[FlowKey, pd.DataFrame]:
    if not isinstance(flows, Mapping):
        raise InputError("flows must be a dict such as {('line', 'p_from_mw'): DataFrame}.")
    if unknown := [key for key in flows if key not in FLOW_KEYS]:
        raise InputError(
            f"flows has the keys {listed(unknown)}; use a branch table and one of its result "
            "columns for P or Q, such as ('line', 'p_from_mw') or ('trafo', 'q_hv_mvar')."
        )
    tables = {key: _checked(".".join(key), table) for key, table in flows.items()}
    return {key: table for key, table in tables.items() if table is not None}


def _check_aligned(tables: Mapping[str, pd.DataFrame]) -> None:
    if not tables:
        raise InputError(f"Measurements need at least one of {listed(BUS_QUANTITIES)} or flows.")
    (first_name, first), *others = tables.items()
    for name, table in others:
        if not table.index.equals(first.index):
            odd = set(table.index) ^ set(first.index)
            cause = f"steps {listed(sorted(odd, key=str))} are in one only" if odd else ""
            raise InputError(
                f"{name} and {first_name} do not line up: {cause or 'their order differs'}. "
                "Give all tables the same index, with NaN for missing readings."
            )
