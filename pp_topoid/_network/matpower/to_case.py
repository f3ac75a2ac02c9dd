"""A net as a MATPOWER case that has the same power-flow solution."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pypower import idx_brch as br
from pypower import idx_bus as bs
from pypower import idx_gen as gn

from pp_topoid._errors import InputError
from pp_topoid._methods.arrays import Array, entries
from pp_topoid._network.nets import Net, check_net, is_recovered
from pp_topoid._network.solver import Circuit, PowerFlow, run_power_flow

_NO_LIMIT = 1e9
_ROUNDING = 1e-12
_MISMATCH_PU = 2e-9  # what the power flow may leave at a bus


def case_of(net: Net) -> dict[str, Any]:
    """The solved state is the case's start, since a flat one fails behind a 150° transformer."""
    check_net(net)
    net = copy.deepcopy(net)
    if (flow := run_power_flow(net)) is None:
        raise InputError(
            "The net's power flow does not converge, so no case can reproduce it. Check its loads "
            "and its doubtful branches."
        )
    circuit = flow.circuit
    numbers, vn_kv = _numbers_and_levels(net, circuit)
    branch, remainder = _branches(net, circuit)
    branch[:, [br.F_BUS, br.T_BUS]] = numbers[branch[:, [br.F_BUS, br.T_BUS]].astype(int)]
    gen, demand = _sources_and_demand(net, flow)
    gen[:, gn.GEN_BUS] = numbers[gen[:, gn.GEN_BUS].astype(int)]
    shunt = (circuit.bus_shunt + remainder) * net.sn_mva

    dead = circuit.row_of.index[circuit.row_of < 0]
    bus = np.zeros((circuit.size + len(dead), bs.VMIN + 1))
    bus[:, [bs.BUS_AREA, bs.ZONE, bs.VM, bs.VMAX, bs.VMIN]] = 1, 1, 1, 1.1, 0.9
    bus[:, bs.BUS_I], bus[:, bs.BASE_KV] = np.r_[numbers, dead], np.r_[vn_kv, net.bus.vn_kv[dead]]
    bus[:, bs.BUS_TYPE] = bs.NONE
    live = bus[: circuit.size]
    attached = np.r_[circuit.ends.ravel(), circuit.row_of[circuit.row_of >= 0]]
    for rows, kind in ((attached, bs.PQ), (flow.fixed_vm, bs.PV), (flow.slacks, bs.REF)):
        live[np.intersect1d(rows, attached), bs.BUS_TYPE] = kind
    live[:, [bs.PD, bs.QD, bs.GS, bs.BS]] = np.c_[demand.real, demand.imag, shunt.real, shunt.imag]
    live[:, bs.VM], live[:, bs.VA] = flow.vm, np.degrees(flow.va)
    bus = bus[np.argsort(bus[:, bs.BUS_I])] + 0.0
    return {"version": "2", "baseMVA": float(net.sn_mva), "bus": bus, "gen": gen, "branch": branch}


def _numbers_and_levels(net: Net, circuit: Circuit) -> tuple[Array, Array]:
    """Fused buses take their lowest index; the solver's own nodes are numbered after all buses."""
    first = circuit.row_of[circuit.row_of >= 0].sort_index().drop_duplicates()
    numbers, vn_kv = np.full(circuit.size, -1), np.zeros(circuit.size)
    numbers[first], vn_kv[first] = first.index, net.bus.vn_kv[first.index]
    inner = numbers < 0
    numbers[inner] = net.bus.index.max() + 1 + np.arange(inner.sum())
    for near, far in (circuit.ends.T, circuit.ends.T[::-1]):
        np.maximum.at(vn_kv, near[inner[near]], vn_kv[far[inner[near]]])
    return numbers, vn_kv


def _branches(net: Net, circuit: Circuit) -> tuple[Array, Array]:
    """Rows of the branch matrix, and per bus the admittance that no such row can hold."""
    index, (first, second) = np.arange(len(circuit.ends)), circuit.ends.T
    own_from, forward, backward, own_to = (
        entries(current, index, end)
        for current in (circuit.from_current, circuit.to_current)
        for end in (first, second)
    )
    tap, rating = np.ones(len(index)), np.zeros(len(index))
    for table in ("trafo", "trafo3w"):
        rows = np.setdiff1d(circuit.positions.get(table, []), [-1]).astype(int)
        tap[rows] = np.sqrt(np.abs(own_to[rows] / own_from[rows])).round(12)
    for table, mva in _ratings_mva(net).items():
        rows = circuit.positions.get(table, np.zeros(0, int))
        rating[rows[rows >= 0]] = np.nan_to_num(mva.to_numpy(float), posinf=0)[rows >= 0]
    turn = np.exp(1j * circuit.shift)
    forward, backward = -forward * tap / turn, -backward * tap * turn
    # Unequal couplings are a plain branch beside one that shifts by a further 90°.
    series, skew = (forward + backward) / 2, (forward - backward) / 2j
    skewed = np.abs(skew) > _ROUNDING * np.abs(series)
    total = series + skew * skewed
    charging = np.where(skewed, 0, _denoised(own_to - total, total).imag)
    remainder = np.zeros(circuit.size, complex)
    np.add.at(remainder, first, _denoised(own_from - (total + 1j * charging) / tap**2, 10 * total))
    np.add.at(remainder, second, _denoised(own_to - total - 1j * charging, total))

    source = np.r_[index, index[skewed]]
    impedance = 1 / np.r_[series, skew[skewed]]
    impedance = _denoised(impedance, impedance)
    branch = np.zeros((len(source), br.ANGMAX + 1))
    branch[:, [br.F_BUS, br.T_BUS]] = circuit.ends[source]
    branch[:, br.BR_R], branch[:, br.BR_X] = impedance.real, impedance.imag
    branch[index, br.BR_B], branch[index, br.RATE_A] = 2 * charging, rating
    branch[:, br.SHIFT] = np.degrees(circuit.shift[source])
    branch[len(index) :, br.SHIFT] += 90
    branch[:, br.TAP] = np.where((tap[source] == 1) & (branch[:, br.SHIFT] == 0), 0, tap[source])
    branch[:, [br.BR_STATUS, br.ANGMIN, br.ANGMAX]] = 1, -360, 360
    return branch, remainder


def _ratings_mva(net: Net) -> dict[str, pd.Series]:
    line, trafo = net.line, net.trafo
    vn_kv = net.bus.vn_kv[line.from_bus].to_numpy()
    # The rating of a recovered transformer is only its per-unit base.
    rated = ~is_recovered(trafo)
    return {
        "line": np.sqrt(3) * vn_kv * line.max_i_ka * line.parallel * line.df,
        "trafo": trafo.sn_mva * trafo.parallel * rated,
    }


def _denoised(values: Array, scale: Array) -> Array:
    real, imag = (
        part * (abs(part) > _ROUNDING * abs(scale)) for part in (values.real, values.imag)
    )
    return real + 1j * imag


def _sources_and_demand(net: Net, flow: PowerFlow) -> tuple[Array, Array]:
    """One generator per bus that holds its voltage; all other power is demand, in MVA."""
    circuit = flow.circuit
    voltage = flow.vm * np.exp(1j * flow.va)
    current = circuit.bus_shunt * voltage
    np.add.at(current, circuit.ends[:, 0], circuit.from_current @ voltage)
    np.add.at(current, circuit.ends[:, 1], circuit.to_current @ voltage)
    injected = voltage * np.conj(current) * net.sn_mva

    generated = np.zeros(circuit.size, complex)
    for table in ("ext_grid", "gen"):
        rows, solved = circuit.row_of[net[table].bus].to_numpy(), net[f"res_{table}"]
        power = np.nan_to_num(solved.p_mw.to_numpy() + 1j * solved.q_mvar.to_numpy())
        np.add.at(generated, rows[rows >= 0], power[rows >= 0])
    rows = np.r_[flow.slacks, flow.fixed_vm]
    gen = np.zeros((len(rows), gn.APF + 1))
    gen[:, gn.GEN_BUS], gen[:, gn.VG] = rows, flow.vm[rows]
    gen[:, gn.PG], gen[:, gn.QG] = generated[rows].real, generated[rows].imag
    gen[:, [gn.MBASE, gn.GEN_STATUS]] = net.sn_mva, 1
    gen[:, [gn.QMAX, gn.PMAX]], gen[:, [gn.QMIN, gn.PMIN]] = _NO_LIMIT, -_NO_LIMIT
    demand = -injected
    demand[rows] += generated[rows]
    return gen, _denoised(demand, np.array(_MISMATCH_PU * net.sn_mva / _ROUNDING))
