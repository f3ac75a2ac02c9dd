"""Mistakes of unit, sign and timing that would otherwise give a wrong grid without a sign of it.

Each check tests one named mistake against a law that holds in every passive grid. It raises when
the evidence leaves no other reading, returns a note when it only suspects, and is silent else.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._errors import InputError, listed
from pp_topoid._identify.power_signs import check_common_sign, check_single_signs
from pp_topoid._identify.sample import Sample, centred
from pp_topoid._methods.arrays import Array, entries, pairs_of, thinned
from pp_topoid._methods.problem import Problem
from pp_topoid._network.nets import Net

_DEGREES_PER_RADIAN = 180 / np.pi
_LOWEST_VM, _HIGHEST_VM = 0.65, 1.5
_PHASE_VM = (0.9 / np.sqrt(3), 1.1 / np.sqrt(3))
_RECIPROCITY_STEPS = 32
_ROUNDING = 1e-4  # an asymmetry below this needs no explanation
_LARGEST_LOSSES = 0.1  # of the power put in and taken out
_HALF_A_CLOCK_HOUR = np.pi / 12  # vector groups differ by multiples of 30°
_CLEARLY = 5  # times better must a corrected reading fit
_TIMING_STEPS, _LARGEST_LAG = 160, 4
# In MW per kV²: 0.3 MW at 0.4 kV, or 800 MW at 20 kV, is no typical customer.
_LARGEST_TYPICAL_LOAD = 2.0

_RADIANS = (
    "The angles look like radians, but va_degree is in degrees. Multiply them by 180/pi, or read "
    "the files with the unit rad."
)
_TWICE_CONVERTED = (
    "The angles are 57 times too large, as if degrees had been taken for radians. Give degrees."
)
_REVERSED = (
    "The readings fit a grid only with the sign of P, of Q or of the angles reversed. Count "
    "consumption and inductive Q as positive, and angles as leading."
)
_KILOWATTS = "Give MW and Mvar, or read the files with the right unit, such as kW."


def check_plausible(net: Net, problem: Problem, *, trust_records: bool = True) -> list[str]:
    """Raises InputError for a sure mistake, and returns a note for each suspicion.

    Without `trust_records`, wrong branches and single meters are left for an audit to find.
    """
    _check_zero_steps(problem)
    if problem.phases is not None:
        by_column = replace(
            problem, labels=problem.labels[problem.phases.node], slacks=problem.slacks[:0]
        )
        return _check_magnitudes(by_column, Sample.of(by_column))
    sample = Sample.of(problem)
    nominal = _nominal_loads(net, problem)
    notes = _check_magnitudes(problem, sample)
    notes += _check_power_scale(problem, sample, nominal)
    _check_timing(problem)
    notes += check_single_signs(problem, sample) if trust_records else []
    notes += check_common_sign(problem, sample, nominal)
    _check_known_branches(problem, sample)
    _check_reciprocity(problem, sample)
    if trust_records:
        _check_known_shifts(net, problem, sample)
    return notes + _check_self_heating(net)


def _check_self_heating(net: Net) -> list[str]:
    if not (net.get("user_pf_options") or {}).get("tdpf") or "tdpf" not in net.line:
        return []
    if not len(lines := net.line.index[net.line.tdpf.isin([True]) & net.line.in_service]):
        return []
    return [
        f"The lines {listed(lines)} heat up with their load (tdpf), but are taken at their "
        "recorded resistance, so branches found beside them may be false. Hide those lines."
    ]


def _nominal_loads(net: Net, problem: Problem) -> Array:
    """The net's load in per unit at each node that has loads and no source; 0 elsewhere."""
    nominal = np.zeros(problem.size + 1)

    def nodes(buses: Array) -> list[int]:
        return [problem.node_of.get(bus, -1) for bus in buses.tolist()]

    load = net.load
    p_mw = (load.p_mw * load.scaling * load.in_service).to_numpy(float)
    np.add.at(nominal, nodes(load.bus.to_numpy()), np.nan_to_num(p_mw) / problem.sn_mva)
    for table in ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen", "ward", "xward"):
        nominal[nodes(net[table].bus.to_numpy())] = 0
    return np.maximum(nominal[:-1], 0)


def _check_zero_steps(problem: Problem) -> None:
    columns = np.flatnonzero(problem.has("vm"))[:3]
    rows = np.flatnonzero((problem.vm[:, columns] == 0).any(axis=1))
    rows = rows[~(abs(problem.vm[rows]) > 0).any(axis=1)]
    if len(rows):
        raise InputError(
            f"vm_pu is 0 at every bus in the rows {listed(rows)} (counted from 0), which is how "
            "run_timeseries logs a diverged step. Drop those rows."
        )


def _check_magnitudes(problem: Problem, sample: Sample) -> list[str]:
    read = np.flatnonzero(~np.isnan(sample.vm).all(axis=0))
    if not len(read):
        return []
    ordered = np.sort(sample.vm[:, read], axis=0)  # much quicker than nanmedian
    typical = ordered[(~np.isnan(ordered)).sum(axis=0) // 2, np.arange(len(read))]
    like_phase = (typical > _PHASE_VM[0]) & (typical < _PHASE_VM[1])
    if (high := typical > _HIGHEST_VM).any():
        raise InputError(
            f"vm_pu is about {typical[high][0]:.4g} at buses {problem.named(read[high])}, which is "
            "no per-unit voltage. Divide by the nominal voltage, or read the files with the right "
            "unit (V or kV, line or phase), and check the buses' vn_kv."
        )
    if like_phase.mean() > 0.8:
        raise InputError(
            f"vm_pu is about {np.median(typical):.3g}, or 1/sqrt(3): these look like voltages "
            "against neutral. Multiply by sqrt(3), or set the option voltage to 'phase'."
        )
    # A stressed grid may sag a long way at its far end, but not everywhere.
    low = typical < (_LOWEST_VM if typical.max() < _LOWEST_VM else _LOWEST_VM / 4)
    if low.any():
        raise InputError(
            f"vm_pu is about {typical[low][0]:.3g} at buses {problem.named(read[low])}. Check the "
            "unit and the buses' vn_kv; for a dead bus or meter give NaN, not 0."
        )
    if (low := typical < _LOWEST_VM).any():
        return [
            f"vm_pu is as low as {typical.min():.2g} at buses {problem.named(read[low])}. Check "
            "their vn_kv, and that they are not measured against neutral."
        ]
    return []


def _check_power_scale(problem: Problem, sample: Sample, nominal: Array) -> list[str]:
    """Against the net's own loads, and against what the voltage level can carry."""
    drawn, count = -np.nansum(sample.p, axis=0), (~np.isnan(sample.p)).sum(axis=0)
    # Synthetic injections of any size come with both signs; real loads keep theirs.
    steady = (count > 0) & (abs(drawn) >= 0.9 * np.nansum(abs(sample.p), axis=0)) & (drawn != 0)
    drawn = drawn / np.maximum(count, 1)
    loads = steady & (drawn > 0)
    if loads.sum() < 2:
        return []
    per_level = np.median((drawn * problem.sn_mva / problem.vn_kv**2)[loads])
    too_heavy = per_level > _LARGEST_TYPICAL_LOAD and not np.isnan(sample.vm).all()
    listed_loads = (nominal > 0) & (count > 0)
    both = loads & listed_loads
    if both.sum() >= max(2, 0.9 * listed_loads.sum()):
        decades = np.log10(drawn[both] / nominal[both])
        size = np.median(decades)
        finding = f"The powers are about {10**size:.2g} times the loads in the net. {_KILOWATTS}"
        # Loads in a net may be placeholders, but then their pattern is not that of the readings.
        same_pattern = both.sum() >= 5 and decades.std() < 0.5 * np.log10(nominal[both]).std()
        if size > 2.2 and (too_heavy or same_pattern):
            raise InputError(finding)
        if abs(size) > 2.2:
            return [finding]
    if too_heavy and not nominal.any():
        return [f"The loads are far above what this voltage level carries. {_KILOWATTS}"]
    return []


def _check_timing(problem: Problem) -> None:
    """Voltages answer to the powers of the same step, not to those of an earlier or later one."""
    if problem.n_steps < 8 * _LARGEST_LAG:
        return
    block = Sample.of(problem, slice(_TIMING_STEPS))
    pairs = [(block.angle_swing, block.p)] if block.angle_swing.any() else []
    pairs += [(block.vm_swing, power) for power in (block.p, block.q)]
    lags = np.arange(-_LARGEST_LAG, _LARGEST_LAG + 1)
    inner = np.arange(_LARGEST_LAG, len(block.p) - 1 - _LARGEST_LAG)
    products = np.zeros((len(lags), len(inner)))
    for voltage, power in pairs:
        jumps, causes = np.diff(voltage, axis=0)[inner], np.diff(centred(power), axis=0)
        for row, lag in enumerate(lags):
            products[row] += np.einsum(
                "tn,tn->t", jumps, causes[inner[0] + lag : inner[-1] + 1 + lag]
            )
    # The share of steps that agree is proof against spikes; by chance it is a half.
    agreement = np.sign(products).mean(axis=1)
    best, present = np.argmax(agreement), agreement[_LARGEST_LAG]
    if agreement[best] > max(0.7, 5 / np.sqrt(len(inner)), present + 0.5, -present):
        raise InputError(
            f"The tables do not line up: the voltages follow the powers of {abs(lags[best])} "
            f"step(s) {'later' if lags[best] > 0 else 'earlier'}. Check the meters' clocks and "
            "time zones, and whether stamps mark the start or the end of an interval."
        )


def _check_known_branches(problem: Problem, sample: Sample) -> None:
    """Where all of a bus's branches are known, its power follows from the voltages."""
    if not problem.known_dc.nnz or len(sample.p) < 8 or not sample.angle_swing.any():
        return
    angles_only = np.isnan(sample.vm).all()
    if angles_only:
        expected = (problem.known_dc @ sample.angle_swing.T).T
    else:
        voltage = np.nan_to_num(sample.vm * np.exp(1j * sample.va))
        expected = centred((voltage * np.conj(problem.known @ voltage.T).T).real)
    measured = centred(sample.p)
    product, square = (expected * measured).sum(axis=0), (expected**2).sum(axis=0)
    follows = product > 0.99 * np.sqrt(square * (measured**2).sum(axis=0))
    if follows.sum() < 3:
        return
    slopes = product[follows] / square[follows]
    mistakes = {
        scale: f"The powers are {scale:g} times what the known branches carry. {_KILOWATTS}"
        for scale in (1e3, 1e6, 1e-3)
    }
    if angles_only:
        mistakes[_DEGREES_PER_RADIAN] = _RADIANS
    for scale, message in mistakes.items():
        if np.mean(abs(slopes / scale - 1) < 0.05) > 0.75:
            raise InputError(message)


def _check_known_shifts(net: Net, problem: Problem, sample: Sample) -> None:
    """No branch carries more than all buses exchange, as one with a wrong vector group would."""
    active = np.nan_to_num(sample.p)
    # rundcpp keeps the shifts that runpp may be told to drop, and that `known` then lacks.
    keeps_shifts = (net.get("user_pf_options") or {}).get("calculate_voltage_angles", True)
    if not keeps_shifts and np.isnan(sample.vm).all():
        return
    if abs(active.sum(axis=1)).mean() >= _LARGEST_LOSSES * abs(active).sum(axis=1).mean():
        return  # much of the power is unmetered
    first, second = pairs_of(problem.known).T
    forward, backward = entries(problem.known, first, second), entries(problem.known, second, first)
    # Twice the angle beyond the branch's shift, since a matrix tells that only up to 180°.
    across = 2 * (sample.va[:, first] - sample.va[:, second]) - np.angle(forward * backward.conj())
    excess = abs(np.angle(np.nan_to_num(np.exp(1j * across)).sum(axis=0))) / 2
    exchanged = np.hypot(active, np.nan_to_num(sample.q)).sum(axis=1).mean()
    wrong = (excess > _HALF_A_CLOCK_HOUR) & (abs(forward) * np.sin(excess) > exchanged)
    if wrong.any():
        ends = zip(problem.labels[first[wrong]], problem.labels[second[wrong]], strict=True)
        raise InputError(
            f"The angles across the known branches {listed(f'{a}-{b}' for a, b in ends)} are about "
            f"{np.degrees(excess[wrong][0]):.0f}° from what the net says, so these would carry "
            "more than all buses exchange. Correct the transformers' shift_degree, or hide the "
            "branches to have them found anew."
        )


def _check_reciprocity(problem: Problem, sample: Sample) -> None:
    """For a symmetric admittance matrix, V(a)ᵀ I(b) = V(b)ᵀ I(a) between any two steps.

    This needs no knowledge of the grid and survives shunts, taps and a drifting reference. Noise
    or an unmetered load spoils it, but no change of unit then mends it.
    """
    rows = thinned(len(sample.p), _RECIPROCITY_STEPS)
    vm, va, p, q = (each[rows] for each in (sample.vm, sample.va, sample.p, sample.q))
    read = ~np.isnan(vm + va + p + q) & (vm > 0)
    nodes = read.mean(axis=0) > 0.5
    steps = read[:, nodes].all(axis=1)
    if nodes.sum() < 3 or steps.sum() < 8:
        return
    vm, va, p, q = (each[np.ix_(steps, nodes)] for each in (vm, va, p, q))
    if abs(p.sum(axis=1)).mean() > _LARGEST_LOSSES * abs(p).sum(axis=1).mean():
        return  # much of the power is unmetered, and a correction could fit by chance

    def asymmetry(angle: Array, power: Array) -> float:
        # A vector group turns by whole clock hours and breaks the symmetry, so it is taken out.
        angle = angle - angle[:, :1]
        typical = np.angle(np.exp(1j * angle).sum(axis=0))
        turned = angle - np.pi / 6 * np.round(typical / (np.pi / 6))
        errors = []
        for voltage in (vm * np.exp(1j * each) for each in (angle, turned)):
            current = np.conj(power / voltage)
            swing = centred(voltage)
            product = swing @ centred(current).T
            # Unrelated readings would give about this, so shrinking the angles gains nothing.
            own = abs(swing - swing.mean(axis=1, keepdims=True)) ** 2
            by_chance = np.sqrt(own.mean(axis=0) @ power.var(axis=0))
            errors.append(np.median(abs(product - product.T)) / by_chance if by_chance else 0.0)
        return min(errors)

    as_given = asymmetry(va, p + 1j * q)
    if as_given < _ROUNDING:
        return
    for message, angle, power in (
        (_RADIANS, va * _DEGREES_PER_RADIAN, p + 1j * q),
        (_TWICE_CONVERTED, va / _DEGREES_PER_RADIAN, p + 1j * q),
        (_REVERSED, va, p - 1j * q),
    ):
        if _CLEARLY * asymmetry(angle, power) < min(as_given, 0.5):
            raise InputError(message)
