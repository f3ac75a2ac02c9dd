"""Turns setpoints into solved states: in batches where possible, by `runpp` otherwise."""

import copy
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_topoid._errors import InputError
from pp_topoid._methods.arrays import Array
from pp_topoid._network.batch_flow import AcBatch, dc_angles, linear_coupled_voltages
from pp_topoid._network.nets import CONVERTERS, Net
from pp_topoid._network.setpoints import Key, Setpoints, consumption_per_unit_of, is_batchable
from pp_topoid._network.solver import DC_IGNORES_ASYMMETRIC, PowerFlow, run_power_flow
from pp_topoid._network.states import Recorder, bus_to_row, solved_consumption

Advance = Callable[[int], object]
# Chunks of about this many voltages stay in the processor's cache.
_CHUNK_VALUES = 30_000
# A batch costs about as much as two single power flows.
_LEAST_BATCH = 3
_STEPWISE_TABLES = (*CONVERTERS, "controller")
_STEPWISE_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack", "tdpf")


def solve_steps(
    net: Net, setpoints: Setpoints, steps: pd.Index, model: str, advance: Advance
) -> Recorder:
    record = Recorder(net, len(steps))
    if model == "dc" and DC_IGNORES_ASYMMETRIC:
        setpoints = {key: each for key, each in setpoints.items() if "asymmetric" not in key[0]}
    stepwise = _needs_runpp(net, model)
    if model == "linear_coupled" and (stepwise or not all(map(is_batchable, setpoints))):
        raise InputError(
            "model='linear_coupled' cannot follow controllers, limits, voltage-dependent "
            "loads or profiles other than P and Q; use model='ac'."
        )
    for rows in () if stepwise else _steps_of_one_circuit(setpoints, len(steps)):
        part = {
            key: each if len(rows) == len(each) else each[rows] for key, each in setpoints.items()
        }
        if (base := BaseState.at_mean(net, part, dc=model == "dc")) is not None:
            powers = {key: each for key, each in part.items() if is_batchable(key)}
            _solve_batches(record, base, powers, rows, model, advance)
    if model != "linear_coupled":
        _solve_singly(record, setpoints, steps, model == "dc", advance)
    return record


def _steps_of_one_circuit(setpoints: Setpoints, n_steps: int) -> list[Array]:
    """Steps with the same taps, switch states and the like, where they are worth a batch."""
    fixed = [each for key, each in setpoints.items() if not is_batchable(key)]
    if not fixed:
        return [np.arange(n_steps)]
    rows = np.ascontiguousarray(np.hstack(fixed))
    # As bytes, since the NaN of an unused tap equals no other.
    states = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, state, counts = np.unique(states, return_inverse=True, return_counts=True)
    return [np.flatnonzero(state == each) for each in np.flatnonzero(counts >= _LEAST_BATCH)]


class BaseState:
    """The power flow at the mean setpoints, from which the batches deviate."""

    def __init__(self, net: Net, flow: PowerFlow) -> None:
        self.net, self.flow = net, flow
        self.consumed = solved_consumption(net)
        self.to_row = bus_to_row(flow.circuit)
        self.maps: dict[tuple[str, str], tuple[Array, sp.csr_array]] = {}

    @classmethod
    def at_mean(cls, net: Net, setpoints: Setpoints, *, dc: bool) -> "BaseState | None":
        net = net_at_mean(net, setpoints)
        flow = run_power_flow(net, dc=dc)
        return None if flow is None else cls(net, flow)

    def changes(self, setpoints: Setpoints, steps: slice, count: int) -> tuple[Array, Array]:
        """Against the base: MVA consumed at each bus, and the held magnitude at each row."""
        consumed = np.zeros((len(self.consumed), count), complex)
        vm = np.zeros((self.flow.circuit.size, count))
        for key, values in setpoints.items():
            if key not in self.maps:
                self.maps[key] = self.net[key[0]][key[1]].to_numpy(float), self._map(key)
            mean, spread_out = self.maps[key]
            change = spread_out @ (values[steps] - mean).T
            if key[1] == "vm_pu":
                vm = np.where(change != 0, change, vm)
            else:
                consumed += change
        return consumed, vm

    def _map(self, key: tuple[str, str]) -> sp.csr_array:
        if key[1] == "vm_pu":
            return held_voltage_map(self.net, key[0], self.to_row)
        return element_to_bus(self.net, key[0], consumption_per_unit_of(self.net, key))


def net_at_mean(net: Net, setpoints: Setpoints) -> Net:
    """What no batch can vary must be the same in all steps."""
    net = copy.deepcopy(net)
    for key, values in setpoints.items():
        _set(net, key, values.mean(axis=0) if is_batchable(key) else values[0])
    return net


def _set(net: Net, key: Key, values: Array) -> None:
    table, column = key
    net[table][column] = values.astype(bool if net[table][column].dtype.kind == "b" else float)


def element_to_bus(net: Net, table: str, weight: Array) -> sp.csr_array:
    """Buses in table order by elements: each element's weight at its bus."""
    where = net.bus.index.get_indexer(net[table].bus), np.arange(len(weight))
    return sp.csr_array((weight, where), shape=(len(net.bus), len(weight)))


def held_voltage_map(net: Net, table: str, to_row: sp.csr_array) -> sp.csr_array:
    """Solver rows by sources: the mean over those in service at each row."""
    at_row = to_row @ element_to_bus(net, table, net[table].in_service.to_numpy(float))
    return sp.csr_array(at_row.multiply(1 / np.maximum(at_row.sum(axis=1), 1)[:, None]))


def _needs_runpp(net: Net, model: str) -> bool:
    if any(net[table].in_service.any() for table in _STEPWISE_TABLES if table in net):
        return True
    options = net.get("user_pf_options") or {}
    dependent = net.load.filter(regex="^const_").fillna(0).to_numpy().any()
    dependent = dependent and options.get("voltage_depend_loads", True)
    return model != "dc" and bool(dependent or any(map(options.get, _STEPWISE_OPTIONS)))


def _solve_batches(
    record: Recorder,
    base: BaseState,
    setpoints: Setpoints,
    rows: Array,
    model: str,
    advance: Advance,
) -> None:
    """`setpoints` are those of these `rows` of the record."""
    flow, n_steps = base.flow, len(rows)
    solve_ac = AcBatch(flow) if model == "ac" else None
    chunk = max(32, _CHUNK_VALUES // flow.circuit.size) if solve_ac else n_steps
    for start in range(0, n_steps, chunk):
        part = slice(start, min(start + chunk, n_steps))
        steps = part if n_steps == len(record.solved) else rows[part]  # a slice is quicker
        consumed, vm = base.changes(setpoints, part, part.stop - start)
        injected = base.to_row @ consumed / -record.net.sn_mva
        scheduled = base.consumed + consumed
        if solve_ac:
            voltage, converged = solve_ac(injected, vm)
            if converged.all():
                record.ac(steps, flow, voltage, scheduled)
            else:
                done = np.flatnonzero(converged)
                record.ac(rows[part][done], flow, voltage[:, done], scheduled[:, done])
        elif model == "dc":
            record.dc(steps, flow, dc_angles(flow, injected.real), scheduled)
        else:
            record.voltages(steps, flow.circuit, *linear_coupled_voltages(flow, injected))
            record.consumed[:, steps] = _balanced(base, scheduled)
        advance(int(record.solved[steps].sum()))


def _balanced(base: BaseState, scheduled: Array) -> Array:
    """A lossless model's schedule: a single slack makes up for all changes."""
    rows = base.flow.circuit.row_of.to_numpy()
    at_slack = np.flatnonzero(np.isin(rows, base.flow.slacks))
    scheduled = np.where(rows[:, None] < 0, complex(np.nan, np.nan), scheduled)
    if len(base.flow.slacks) == 1:
        scheduled[at_slack[0]] -= np.nansum(scheduled - base.consumed, axis=0)
    else:
        scheduled[at_slack] = complex(np.nan, np.nan)
    return scheduled


def _solve_singly(
    record: Recorder, setpoints: Setpoints, steps: pd.Index, dc: bool, advance: Advance
) -> None:
    """The steps that no batch has solved."""
    if record.solved.all():
        return
    net = copy.deepcopy(record.net)
    for step in np.flatnonzero(~record.solved).tolist():
        set_step(net, setpoints, step, steps[step])
        flow = run_power_flow(net, dc=dc, control=bool(net.controller.in_service.any()))
        if flow is not None and dc:
            record.dc([step], flow, flow.va[:, None], solved_consumption(net))
        elif flow is not None:
            voltage = flow.vm * np.exp(1j * flow.va)
            record.ac([step], flow, voltage[:, None], solved_consumption(net))
        advance(1)


def set_step(net: Net, setpoints: Setpoints, position: int, step: Hashable) -> None:
    """Writes one step's setpoints into the net, and moves its controllers there."""
    for key, values in setpoints.items():
        _set(net, key, values[position])
    for index, controller in net.controller.object[net.controller.in_service].items():
        try:
            controller.time_step(net, step)
        except (KeyError, IndexError) as error:
            raise InputError(
                f"Controller {index} has no data for step {step} ({error!r}). Lower n_steps, or "
                "give its data source the same steps as the profiles."
            ) from None


def random_dc_states(net: Net, n_steps: int, kind: str, rng: np.random.Generator) -> Recorder:
    """The synthetic data of Basiri et al.: independent angles (type I) or injections (type II)."""
    base = BaseState.at_mean(net, {}, dc=True)
    if base is None:
        raise InputError("The net has no DC power flow; look for branches without reactance.")
    flow, circuit = base.flow, base.flow.circuit
    has_bus = base.to_row.sum(axis=1) > 0
    base_injection = base.to_row @ base.consumed.real / -net.sn_mva
    if kind == "random_angles":
        # Auxiliary nodes inject nothing, so their angles follow from the buses'.
        drawn = rng.uniform(-np.pi / 8, np.pi / 8, (circuit.size, n_steps))
        matrix, offset = circuit.dc_matrix()
        inner = np.flatnonzero(~has_bus & (matrix.diagonal() != 0))
        drawn[inner] = 0
        pull = matrix[inner] @ drawn + offset[inner, None]
        drawn[inner] = -np.linalg.solve(matrix[inner][:, inner].toarray(), pull)
    else:
        deviation = base_injection[has_bus].std() or 1.0
        injected = rng.normal(0, deviation, (circuit.size, n_steps)) * has_bus[:, None]
        drawn = dc_angles(flow, injected - base_injection)
    record = Recorder(net, n_steps)
    # A schedule of ones marks every bus as injecting; the flows then give the real values.
    first = ~circuit.row_of.duplicated().to_numpy()
    record.dc(slice(None), flow, drawn, first[:, None] * np.ones(n_steps))
    return record
