"""A net as nodal matrices over its buses, with the mapping between labels and nodes."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, eliminate
from pp_topoid._methods.problem import eliminate_dc
from pp_topoid._network.solver import Net, build_circuit, slack_buses

# Tables whose power a meter at the bus sees, and the columns that give that power.
INJECTING = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "storage": ("p_mw", "q_mvar"),
    "gen": ("p_mw",),
    "motor": ("pn_mech_mw",),
    "ward": ("ps_mw", "qs_mvar"),
    "xward": ("ps_mw", "qs_mvar"),
    "asymmetric_load": ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"),
    "asymmetric_sgen": ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"),
}


@dataclass(frozen=True)
class Grid:
    """Nodes are the buses in service, sorted by index; those fused by switches are one node.

    Attributes:
        labels: Each node's lowest bus index.
        admittance: Ybus of the branches in per unit, the solver's auxiliary nodes eliminated.
        susceptance, dc_offset: The same in the DC model, p = B θ + offset.
        bus_shunt: The admittance of each node's shunts, which `res_bus` counts as consumption.
    """

    labels: Array
    node_of: dict[int, int]
    vn_kv: Array
    sn_mva: float
    f_hz: float
    admittance: sp.csr_array
    susceptance: sp.csr_array
    dc_offset: Array
    bus_shunt: Array
    slacks: Array

    @classmethod
    def of(cls, net: Net) -> "Grid":
        circuit = build_circuit(net)
        row_of = circuit.row_of[circuit.row_of >= 0].sort_index()
        first = row_of.drop_duplicates()
        rows = first.to_numpy()
        node_of_row = {row: node for node, row in enumerate(rows)}
        node_of = {int(bus): node_of_row[row] for bus, row in row_of.items()}
        susceptance, dc_offset = eliminate_dc(*circuit.dc_matrix(), rows)
        slacks = {node_of[bus] for bus in slack_buses(net) if bus in node_of}
        return cls(
            labels=first.index.to_numpy(np.int64),
            node_of=node_of,
            vn_kv=net.bus.vn_kv[first.index].to_numpy(float),
            sn_mva=float(net.sn_mva),
            f_hz=float(net.f_hz),
            admittance=_without_dust(eliminate(circuit.admittance_matrix(), rows)),
            susceptance=_without_dust(susceptance),
            dc_offset=dc_offset,
            bus_shunt=circuit.bus_shunt[rows],
            slacks=np.array(sorted(slacks), np.int64),
        )

    @property
    def size(self) -> int:
        return len(self.labels)


def injecting_buses(net: Net) -> set[int]:
    """Buses with a load, a generator or another source in service."""
    tables = [net[name] for name in (*INJECTING, "ext_grid", "svc", "ssc", "vsc")]
    buses = {int(bus) for table in tables for bus in table.bus[table.in_service]}
    links = net.dcline[net.dcline.in_service]
    return buses | {int(bus) for bus in (*links.from_bus, *links.to_bus)}


def _without_dust(matrix: sp.csr_array) -> sp.csr_array:
    """Drops what rounding leaves of a branch that is open at one end."""
    if matrix.nnz:
        matrix.data[abs(matrix.data) < 1e-14 * abs(matrix.data).max()] = 0
        matrix.eliminate_zeros()
    return matrix
