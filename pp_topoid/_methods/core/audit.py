"""Checks a recorded grid: the same search, from the records, with a prior that most are right."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.special import expit

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, pair_list
from pp_topoid._methods.core import notes
from pp_topoid._methods.core.driver import Solver
from pp_topoid._methods.core.findings import findings
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.fit.shrinkage import with_taps_for_faults
from pp_topoid._methods.core.judging import Solution, judged
from pp_topoid._methods.core.model.channels import Kind
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.core.periods import State, longest_state
from pp_topoid._methods.core.prepared import Prepared
from pp_topoid._methods.core.records import Records
from pp_topoid._methods.core.scope import layout_of
from pp_topoid._methods.core.unmetered import disturbed_nodes
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.review import Fault, Pair, Review
from pp_topoid._methods.threads import blas_threads_for

# A right record is within the tolerance by this many standard deviations.
_DEVIATIONS = 3.0
# The prior odds against any one value being wrong.
_FAULT_PRICE = np.log(100)
# A branch is unchecked if the readings tell its impedance no better than this.
_CHECKED_SHARE = 0.25
# Half the finest step of a tap changer.
_SMALLEST_TAP = 0.004
# The lag of a clock is taken at seven standard deviations.
_CLOCK_PROBABILITY = 1 - 1e-9


def recorded(problem: Problem, spare: Mapping[Pair, complex]) -> tuple[Prepared, Records]:
    if not (problem.has("vm").any() and problem.has("p").any()):
        raise NotIdentifiableError(
            "Checking a grid needs vm_pu and p_mw at some buses. For the switch states alone, from "
            "other readings, use identify_switches."
        )
    # A flow is modelled with its branch's recorded admittance, which is in question here.
    prepared = Prepared.of(replace(problem, flows=None))
    if problem.flows is not None:
        told = [*prepared.timing.notes, "The branch flows were not used, only the buses' readings."]
        prepared = replace(prepared, timing=replace(prepared.timing, notes=told))
    place = {int(node): index for index, node in enumerate(prepared.kept)}
    inside = {(place[a], place[b]): z for (a, b), z in spare.items() if a in place and b in place}
    return prepared, Records.of(prepared.problem, inside)


def review(problem: Problem, spare: Mapping[Pair, complex], tolerance: float) -> Review:
    """The faults of the known branches and of the meters.

    Args:
        spare: The impedance of each branch that is recorded as open or out of service.
        tolerance: The share by which a right impedance may be off.
    """
    with blas_threads_for(0):
        prepared, records = recorded(problem, spare)
        layout = layout_of(records.problem, discover=False)

        def fitted(steps: Array | slice, _: list[State]) -> tuple[Solver, Fit]:
            solver = Solver(
                records.problem.during(steps), layout, records.prior(tolerance / _DEVIATIONS)
            )
            return solver, solver.searched(records.starts(solver))

        solver, fit, _, on_changes = longest_state(*fitted(slice(None), []), fitted)
        solution = judged(solver, with_taps_for_faults(fit))
        estimate = findings(solution)
        faults = [
            *_of_wiring(solution, estimate, records, tolerance),
            *_of_values(solution, tolerance),
            *_of_meters(solution, estimate),
        ]
    node = prepared.kept[records.kept]
    faults = [each._replace(nodes=tuple(node[list(each.nodes)].tolist())) for each in faults]
    unchecked = {(int(node[a]), int(node[b])): why for (a, b), why in _unchecked(solution).items()}
    return Review(
        faults=sorted(
            faults + _of_preparation(prepared), key=lambda each: -round(each.probability, 3)
        ),
        unchecked=unchecked,
        misfit=estimate.misfit,
        notes=[
            *on_changes,
            *prepared.timing.notes,
            *notes.on_noise(solution),
            *notes.on_search(solution),
        ],
    )


def _odds(deviation: Array | complex, variance: Array | float) -> Array:
    """The probability of a fault, from its size against the variance that it has without one."""
    squared = np.abs(deviation) ** 2 / variance
    return expit(squared / 2 - np.log1p(squared) - _FAULT_PRICE)


def _of_wiring(
    solution: Solution, estimate: Estimate, records: Records, tolerance: float
) -> list[Fault]:
    fit = solution.fit
    assert estimate.probability is not None
    pairs = pair_list(fit.parameters.pairs)
    absent = [pair for pair in records.closed if pair not in pairs]
    to_positive = 1 if fit.model.layout.phases == 1 else 1 - fit.parameters.mutual_share
    faults = []
    for row, pair in enumerate(pairs):
        if pair in records.closed:
            continue
        impedance, deviation = fit.parameters.impedance[row], np.hypot(*fit.deviations)[row]
        # A spare or a moved line keeps its recorded impedance, unless that is plainly wrong too.
        for origin in ([pair] if pair in records.by_pair else []) + [
            each for each in absent if set(each) & set(pair)
        ]:
            known = records.by_pair[origin].impedance
            if abs(impedance - known) < tolerance * abs(known) + _DEVIATIONS * deviation:
                impedance = known
                break
        faults.append(Fault("new", pair, impedance * to_positive, float(estimate.probability[row])))
    return faults + [Fault("absent", pair, 0, absence(fit, pair, records)) for pair in absent]


def absence(fit: Fit, pair: Pair, records: Records) -> float:
    """The probability that a recorded branch is open, from a fit that has it as recorded."""
    impedance = np.array([records.by_pair[pair].impedance])
    try:
        rival = fit.changed(
            fit.parameters.with_branches(np.arange(fit.n_branches), np.array([pair]), impedance)
        )
        for _ in range(2):  # the other values follow, and the branch is held
            values = rival.stepped(rival.step, rival.point.loop_admittance)
            held = values.with_impedance(np.r_[values.impedance[:-1], impedance])
            rival = min(rival, rival.changed(held), key=lambda each: each.score)
        return float(expit(rival.score - fit.score))
    except LinAlgError:
        return 0.5


def _of_values(solution: Solution, tolerance: float) -> list[Fault]:
    fit, faults = solution.fit, []
    parameters, unexplained = fit.parameters, solution.unexplained
    known = fit.prior.recorded_impedance(parameters)
    deviations = np.append(np.linalg.norm(fit.root, axis=0), 0.0)
    for row in np.flatnonzero(~np.isnan(known)):
        pair, factor = tuple(parameters.pairs[row].tolist()), parameters.impedance[row] / known[row]
        if not fit.prior.records[min(pair), max(pair)].closed:
            continue
        change = 0j
        if Family.RATIO in parameters.values:
            change = parameters.values[Family.RATIO][row, 0] - fit.means[Family.RATIO][row]
        # A tap at the other end scales the impedance that this end sees.
        if abs((moved := factor * np.exp(2 * change.real)) - 1) < abs(factor - 1):
            pair, factor, change = pair[::-1], moved, -change
        most = min(solution.probability[row], 0.5 if unexplained[list(pair)].any() else 1)
        if max(abs(factor - 1), abs(1 / factor - 1)) > tolerance:
            spread = (np.hypot(*fit.deviations)[row] / abs(known[row])) ** 2 / 2
            variance = spread + (tolerance / _DEVIATIONS * min(abs(factor), 1)) ** 2 / 2
            faults.append(
                Fault("impedance", pair, factor, min(most, float(_odds(factor - 1, variance))))
            )
        if abs(change) > _SMALLEST_TAP:
            variance = (deviations[fit.coordinates[Family.RATIO][row]] ** 2).sum()
            faults.append(
                Fault("tap", pair, np.exp(change), min(most, float(_odds(change, variance))))
            )
    return [each for each in faults if each.probability >= 0.5]


def _of_meters(solution: Solution, estimate: Estimate) -> list[Fault]:
    fit, channels, faults = solution.fit, solution.series.channels, []
    gain = fit.parameters.values[Family.GAIN][:, 0]
    deviations = np.append(np.linalg.norm(fit.root, axis=0), 0.0)[
        fit.coordinates[Family.GAIN][:, 0]
    ]
    faulty = (abs(gain.real) > notes.FAULTY_GAIN) & (channels.kind == Kind.INJECTION)
    for sensor in np.flatnonzero(faulty):
        factor, node = (
            1 + gain[sensor].real,
            int(channels.terminal[sensor] // fit.model.layout.phases),
        )
        chance = float(_odds(factor - 1, deviations[sensor] ** 2 + (notes.FAULTY_GAIN / 10) ** 2))
        faults.append(
            Fault("meter_sign" if factor < 0 else "meter_scale", (node,), 1 / factor, chance)
        )
    nodes, _, margins = disturbed_nodes(solution)
    placed = dict(zip(nodes.tolist(), expit(margins), strict=True))
    for node, power in estimate.unmetered_load.items():
        faults.append(Fault("unmetered_load", (node,), power, float(placed.get(node, 0.5))))
    return faults


def _of_preparation(prepared: Prepared) -> list[Fault]:
    node = prepared.kept[prepared.problem.column_nodes].tolist()
    faults = [
        Fault(
            "meter_clock",
            (node[column],),
            int(prepared.timing.lags[column]),
            _CLOCK_PROBABILITY,
            column,
        )
        for column in np.flatnonzero(prepared.timing.lags).tolist()
    ]
    if prepared.phasing is not None and prepared.given.phases is not None:
        label, phasing = prepared.given.phases.phase, prepared.phasing
        for column in np.flatnonzero((label >= 0) & (label != phasing.name)).tolist():
            found = int(phasing.name[column]), float(phasing.probability[column])
            faults.append(Fault("phase", (node[column],), *found, column))
    return faults


def _unchecked(solution: Solution) -> dict[Pair, str]:
    fit, unchecked = solution.fit, {}
    known, unexplained = fit.prior.recorded_impedance(fit.parameters), solution.unexplained
    variance = np.minimum(*fit.deviations) ** 2
    # What the readings alone would tell, without this branch's record.
    precision = 1 / variance - 1 / fit.variance[Family.SERIES][:, 0]
    for row in np.flatnonzero(~np.isnan(known)):
        first, second = sorted(fit.parameters.pairs[row].tolist())
        if unexplained[[first, second]].any():
            unchecked[first, second] = "no grid explains the readings at its ends"
        elif precision[row] * abs(_CHECKED_SHARE * known[row]) ** 2 < 1:
            unchecked[first, second] = (
                "too little metered current varies on it to show its impedance"
            )
    return unchecked
