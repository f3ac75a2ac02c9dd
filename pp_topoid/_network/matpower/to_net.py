"""A MATPOWER case as a net with the same admittance matrix and the same bus numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pypower import idx_brch as br
from pypower import idx_bus as bs
from pypower import idx_gen as gn

from pp_topoid._errors import InputError, listed, warn
from pp_topoid._methods.arrays import Array
from pp_topoid._network.nets import Net

# The columns that a power flow reads; limits may be infinite.
_NEEDED = {
    "bus": [bs.BUS_I, bs.BUS_TYPE, bs.PD, bs.QD, bs.GS, bs.BS, bs.VA, bs.BASE_KV],
    "gen": [gn.GEN_BUS, gn.PG, gn.QG, gn.VG, gn.GEN_STATUS],
    "branch": [br.F_BUS, br.T_BUS, br.BR_R, br.BR_X, br.BR_B, br.TAP, br.SHIFT, br.BR_STATUS],
}
# pandapower allocates an array as long as the highest bus index.
_HIGHEST_BUS = 10**8


def net_of(case: Mapping[str, Any], where: str, vn_kv: float | None, f_hz: float) -> Net:
    base_mva = _base_mva(case, where)
    bus, gen, branch = (_matrix(case, name, where) for name in _NEEDED)
    _check_buses(bus, gen, branch, where)
    if np.size(case.get("dcline", [])):
        warn(f"{where}: the DC lines are left out, as MATPOWER leaves them out by default.")
    levels = bus[:, bs.BASE_KV]
    if (unstated := levels <= 0).any():
        levels[unstated] = vn_kv or np.sqrt(base_mva)
        if vn_kv is None:
            warn(
                f"{where} gives no base voltage for {unstated.sum()} buses. They get "
                f"{np.sqrt(base_mva):.4g} kV, at which ohms equal per unit; vn_kv sets another."
            )

    net = pp.create_empty_network(sn_mva=base_mva, f_hz=f_hz)
    numbers = bus[:, bs.BUS_I].astype(np.int64)
    names = [str(name).strip() for name in np.ravel(case.get("bus_name", []))]
    pp.create_buses(
        net,
        len(bus),
        levels,
        index=numbers,
        name=names if len(names) == len(bus) else [str(number) for number in numbers],
        in_service=bus[:, bs.BUS_TYPE] != bs.NONE,
    )
    if (loaded := bus[:, [bs.PD, bs.QD]].any(axis=1)).any():
        pp.create_loads(net, numbers[loaded], bus[loaded, bs.PD], bus[loaded, bs.QD])
    if (shunted := bus[:, [bs.GS, bs.BS]].any(axis=1)).any():
        q_mvar, p_mw = -bus[shunted, bs.BS], bus[shunted, bs.GS]
        # pandapower's default for vn_kv mixes up the labels of buses and of shunts.
        pp.create_shunts(net, numbers[shunted], q_mvar, p_mw, vn_kv=levels[shunted])
    _create_sources(net, bus, gen)
    _create_branches(net, branch, where)
    return net


def _base_mva(case: Mapping[str, Any], where: str) -> float:
    try:
        base_mva = np.asarray(case["baseMVA"], float).item()
    except (KeyError, TypeError, ValueError):
        base_mva = np.nan
    if not 0 < base_mva < np.inf:
        raise InputError(
            f"{where} has no positive baseMVA; a case needs baseMVA, bus, gen, branch."
        )
    return base_mva


def _matrix(case: Mapping[str, Any], name: str, where: str) -> Array:
    if name not in case:
        raise InputError(f"{where} has no {name} matrix; a case needs baseMVA, bus, gen, branch.")
    needed = _NEEDED[name]
    width = max(needed) + 1
    try:
        matrix = np.array(np.real_if_close(case[name]), ndmin=2).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{where}: {name} must be a matrix of real numbers.") from None
    if not matrix.size and name != "bus":
        return np.zeros((0, width))
    if matrix.ndim != 2 or matrix.shape[1] < width:
        raise InputError(f"{where}: {name} has the shape {matrix.shape}; it needs {width} columns.")
    if len(wrong := np.argwhere(~np.isfinite(matrix[:, needed]))):
        row, column = wrong[0]
        raise InputError(
            f"{where}: {name} has no finite value in row {row + 1}, column {needed[column] + 1}."
        )
    return matrix


def _check_buses(bus: Array, gen: Array, branch: Array, where: str) -> None:
    numbers = bus[:, bs.BUS_I]
    ends = branch[:, [br.F_BUS, br.T_BUS]]
    for name, wrong, cause in (
        ("bus", (numbers % 1 != 0) | (numbers < 0), "the bus number is not a whole number"),
        ("bus", numbers > _HIGHEST_BUS, f"the bus number is above {_HIGHEST_BUS:,}"),
        ("bus", pd.Index(numbers).duplicated(), "the bus number was used before"),
        ("bus", ~np.isin(bus[:, bs.BUS_TYPE], (1, 2, 3, 4)), "the type is not 1, 2, 3 or 4"),
        ("gen", ~np.isin(gen[:, gn.GEN_BUS], numbers), "the bus does not exist"),
        ("branch", ~np.isin(ends, numbers).all(axis=1), "a bus does not exist"),
        ("branch", ends[:, 0] == ends[:, 1], "both ends are the same bus"),
        ("branch", branch[:, br.TAP] < 0, "the ratio is negative"),
    ):
        if wrong.any():
            raise InputError(f"{where}: {name} row {listed(np.flatnonzero(wrong) + 1)}: {cause}.")


def _create_sources(net: Net, bus: Array, gen: Array) -> None:
    """As in MATPOWER, the last generator running at a PV or reference bus sets its voltage."""
    at = gen[:, gn.GEN_BUS].astype(np.int64)
    row = pd.Index(bus[:, bs.BUS_I]).get_indexer(at)
    kind = bus[row, bs.BUS_TYPE]
    running = (gen[:, gn.GEN_STATUS] > 0) & (kind != bs.NONE)
    leads = running & (kind != bs.PQ)
    vm_pu = pd.Series(gen[leads, gn.VG]).groupby(at[leads]).last().reindex(at).to_numpy()
    leads[leads] = ~pd.Index(at[leads]).duplicated()
    slack = leads & (kind == bs.REF)
    if leads.any() and not slack.any():  # MATPOWER then takes the first PV bus
        slack = leads & (row == row[leads].min())
    names = np.array([f"gen {number + 1}" for number in range(len(gen))])
    for each in np.flatnonzero(slack):
        pp.create_ext_grid(net, at[each], vm_pu[each], bus[row[each], bs.VA], name=names[each])
    if (chosen := leads & ~slack).any():
        limits = np.where(np.isfinite(gen[chosen]), gen[chosen], np.nan)
        pp.create_gens(
            net,
            at[chosen],
            gen[chosen, gn.PG],
            vm_pu[chosen],
            name=names[chosen],
            max_q_mvar=limits[:, gn.QMAX],
            min_q_mvar=limits[:, gn.QMIN],
        )
    if (rest := ~leads).any():
        p_mw, q_mvar = gen[rest, gn.PG], gen[rest, gn.QG]
        pp.create_sgens(net, at[rest], p_mw, q_mvar, name=names[rest], in_service=running[rest])


def _create_branches(net: Net, branch: Array, where: str) -> None:
    first, second = branch[:, [br.F_BUS, br.T_BUS]].astype(np.int64).T
    live = net.bus.in_service
    table = pd.DataFrame(
        {
            "from_bus": first,
            "to_bus": second,
            "from_kv": net.bus.vn_kv[first].to_numpy(),
            "to_kv": net.bus.vn_kv[second].to_numpy(),
            "r": branch[:, br.BR_R],
            "x": branch[:, br.BR_X],
            "b": branch[:, br.BR_B],
            "rating": np.where(branch[:, br.RATE_A] > 0, branch[:, br.RATE_A], np.nan),
            "tap": np.where(branch[:, br.TAP] == 0, 1, branch[:, br.TAP]),
            "degree": branch[:, br.SHIFT],
            "on": (branch[:, br.BR_STATUS] > 0) & live[first].to_numpy() & live[second].to_numpy(),
            "label": [f"branch {number + 1}" for number in range(len(branch))],
        }
    ).replace({"rating": {np.inf: np.nan}})
    shorted = (table.r == 0) & (table.x == 0)
    if (shorted & table.on).any():
        raise InputError(
            f"{where}: branch row {listed(table.index[shorted & table.on] + 1)}: the impedance is "
            "zero. Give it a small reactance, or merge the two buses."
        )
    table = table[~shorted]
    plain = (table.from_kv == table.to_kv) & (table.tap == 1) & (table.degree == 0)
    if plain.any():
        _create_lines(net, table[plain].reset_index())
    if not plain.all():
        _create_transformers(net, table[~plain].reset_index())


def _create_lines(net: Net, lines: pd.DataFrame) -> None:
    base_ohm = (lines.from_kv**2 / net.sn_mva).to_numpy()
    pp.create_lines_from_parameters(
        net,
        lines.from_bus.to_numpy(),
        lines.to_bus.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=lines.r.to_numpy() * base_ohm,
        x_ohm_per_km=lines.x.to_numpy() * base_ohm,
        c_nf_per_km=1e9 * lines.b.to_numpy() / base_ohm / (2 * np.pi * net.f_hz),
        max_i_ka=(lines.rating / lines.from_kv).to_numpy() / np.sqrt(3),
        name=lines.label.to_numpy(),
        in_service=lines.on.to_numpy(),
    )


def _create_transformers(net: Net, table: pd.DataFrame) -> None:
    """MATPOWER's ratio t sits at the from-bus, pandapower's at the high-voltage bus.

    Moved to the other end, t becomes 1/t and the impedance z becomes z t².
    """
    turned = (table.from_kv < table.to_kv).to_numpy()
    tap = table.tap.to_numpy()
    sn_mva = table.rating.fillna(net.sn_mva).to_numpy()
    percent = 100 * (table.r + 1j * table.x).to_numpy() * sn_mva / net.sn_mva
    percent *= np.where(turned, tap**2, 1)
    pp.create_transformers_from_parameters(
        net,
        np.where(turned, table.to_bus, table.from_bus),
        np.where(turned, table.from_bus, table.to_bus),
        sn_mva=sn_mva,
        vn_hv_kv=np.where(turned, table.to_kv / tap, table.from_kv * tap),
        vn_lv_kv=np.where(turned, table.from_kv, table.to_kv),
        vkr_percent=percent.real,
        vk_percent=np.copysign(abs(percent), percent.imag),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(turned, -table.degree, table.degree) + 0.0,
        name=table.label.to_numpy(),
        in_service=table.on.to_numpy(),
    )
    # A pandapower transformer cannot be capacitive, so charging becomes a shunt at each end.
    if len(charged := table[table.b != 0]):
        q_mvar = -net.sn_mva * charged.b / 2
        pp.create_shunts(
            net,
            np.r_[charged.from_bus, charged.to_bus],
            np.r_[q_mvar / charged.tap**2, q_mvar],
            vn_kv=np.r_[charged.from_kv, charged.to_kv],
            name=np.tile("charging of " + charged.label, 2),
            in_service=np.tile(charged.on, 2),
        )
