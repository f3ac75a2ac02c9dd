"""Follows a grid through time: each period is searched from the grid of a longer one."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pp_topoid._methods.arrays import Array, pair_list
from pp_topoid._methods.core import notes
from pp_topoid._methods.core.audit import recorded
from pp_topoid._methods.core.driver import Solver
from pp_topoid._methods.core.findings import findings
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.fit.prior import Record
from pp_topoid._methods.core.judging import Solution, judged
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.core.model.series import Series
from pp_topoid._methods.core.periods import State, states, step_costs, tap_moves
from pp_topoid._methods.core.prepared import Prepared
from pp_topoid._methods.core.records import Records
from pp_topoid._methods.core.scope import layout_of
from pp_topoid._methods.core.starts import Start
from pp_topoid._methods.core.verdict import Claims
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.review import Event, History, Pair, Period
from pp_topoid._methods.threads import blas_threads_for

# The share by which a recorded impedance, or one from another period, is expected to be off.
_SPREAD = 0.03
# A cut is moved by up to this many steps once the grids on both sides are known.
_SLACK = 3
# A tap's move is taken at eight times the usual change from step to step.
_TAP_PROBABILITY = 1 - 1e-6


def history(problem: Problem, spare: Mapping[Pair, complex]) -> History:
    """The periods without switching, and the events between them.

    Args:
        spare: The impedance of each branch that is recorded as open or out of service.
    """
    with blas_threads_for(0):
        prepared, records = recorded(problem, spare)
        layout = layout_of(records.problem, discover=not records.closed)

        def fitted(steps: Array | slice, found: list[State]) -> tuple[Solver, Fit]:
            part = records.problem.during(steps)
            if not found:
                solver = Solver(part, layout, records.prior(_SPREAD))
                return solver, solver.searched(records.starts(solver))
            return _after(part, found, records)

        whole, fit = fitted(slice(None), [])
        found = list(states(whole, fit, fitted)) or [
            State([range(whole.problem.n_steps)], whole, fit)
        ]
        solutions = [judged(state.solver, state.fit) for state in found]
        estimates = [findings(each) for each in solutions]
        stretches = _in_order(whole.series, found, solutions)

    node = prepared.kept[records.kept]
    position = np.r_[0, prepared.timing.steps[1:], problem.n_steps].tolist()
    events = [
        Event(position[step], "tap", (int(node[a]), int(node[b])), _TAP_PROBABILITY, ratio)
        for steps, at in stretches
        for step, (a, b), ratio in _taps_within(whole.series, found[at], steps)
        if max(a, b) < layout.size
    ]
    for (_, before), (steps, after) in pairwise(stretches):
        for change, one, other in (("opened", before, after), ("closed", after, before)):
            for pair, chance in _lost(
                solutions[one], estimates[one], solutions[other], estimates[other]
            ):
                ends = int(node[pair[0]]), int(node[pair[1]])
                events.append(Event(position[steps.start], change, ends, chance))  # type: ignore[arg-type]
    periods = [
        _period(
            range(position[steps.start], position[steps.stop]),
            estimates[at],
            estimates[0],
            prepared,
            records,
        )
        for steps, at in stretches
    ]
    told = [note for each in solutions for note in notes.on_search(each)]
    if left := whole.problem.n_steps - sum(len(each.steps) for each in found):
        told.append(
            f"There are too many different grids; {left} steps were given to their neighbours."
        )
    return History(
        periods=periods,
        events=sorted(events, key=lambda each: each.step),
        notes=[*prepared.timing.notes, *notes.on_noise(solutions[0]), *dict.fromkeys(told)],
    )


def _taps_within(series: Series, state: State, steps: range) -> list[tuple[int, Pair, float]]:
    """Under the period's own grid. A move at its very edge cannot be told from the switching."""
    if len(state.solver.series.channels) != len(series.channels):
        return []
    first = steps.start + _SLACK * (steps.start > 0)
    last = steps.stop - _SLACK * (steps.stop < len(series.values))
    return [each for each in tap_moves(series, state.fit) if first <= each[0] <= last]


def _after(part: Problem, found: list[State], records: Records) -> tuple[Solver, Fit]:
    """With the impedances, gains and noise that the longest period has shown."""
    first = found[0]
    by_pair = {pair: each._replace(closed=False) for pair, each in records.by_pair.items()}
    for state in reversed(found):
        parameters = state.fit.parameters
        for (a, b), impedance in zip(
            pair_list(parameters.pairs), parameters.impedance, strict=True
        ):
            if b < part.size:
                by_pair[a, b] = by_pair.get((a, b), Record(0))._replace(
                    impedance=impedance, closed=state is first
                )
    gains = first.fit.parameters.values[Family.GAIN][:, 0]
    widths = {
        each: width
        for each, width in first.fit.prior.widths.items()
        if each.family is not Family.GAIN
    }
    prior = replace(first.fit.prior, records=by_pair, gains=gains, widths=widths, least_widths={})
    solution = Solution(first.fit, first.solver.noise, first.solver.series, np.zeros(0), False)
    solver = Solver(replace(part, noise=notes.noise_levels(solution)), first.solver.layout, prior)
    alike = len(solver.series.channels.kind) == len(gains)
    return solver, solver.searched(
        [Start(each.fit.parameters, prior, False) for each in found[::-1] if alike]
    )


def _in_order(
    series: Series, found: list[State], solutions: list[Solution]
) -> list[tuple[range, int]]:
    """The periods and each one's state. Neighbours with the same wiring are one."""
    stretches = sorted(
        ((each, at) for at, state in enumerate(found) for each in state.stretches),
        key=lambda each: each[0].start,
    )
    starts, chosen = [0], [stretches[0][1]]
    for steps, at in stretches[1:]:
        before, after = (
            Claims(found[0].solver.layout, solutions[each].fit.parameters)
            for each in (chosen[-1], at)
        )
        if not before.false_in(after).any() and not after.false_in(before).any():
            continue
        cut, around = steps.start, range(steps.start - _SLACK, steps.start + _SLACK)
        if all(
            len(found[each].solver.series.channels) == len(series.channels)
            for each in (chosen[-1], at)
        ):
            gain = np.log(
                step_costs(series, found[chosen[-1]], around)
                / step_costs(series, found[at], around)
            )
            cut = around.start + int(np.argmin(np.r_[0, np.cumsum(gain)]))
        starts.append(cut)
        chosen.append(at)
    return list(zip(map(range, starts, [*starts[1:], len(series.values)]), chosen, strict=True))


def _lost(
    one: Solution, estimate: Estimate, other: Solution, other_estimate: Estimate
) -> list[tuple[Pair, float]]:
    """The branches of one grid that the other lacks, and the probability of that."""
    assert estimate.probability is not None and other_estimate.probability is not None
    layout = one.fit.model.layout
    here, there = (Claims(layout, each.fit.parameters) for each in (one, other))
    instead = other_estimate.probability[there.false_in(here)].min(initial=1.0)
    return [
        (_listed_ends(one.fit, int(row)), float(min(estimate.probability[row], instead)))
        for row in np.flatnonzero(here.false_in(there))
    ]


def _listed_ends(fit: Fit, row: int) -> Pair:
    """A junction has another number in each period, so a listed node beyond it stands in."""
    first, second = fit.parameters.pairs[row].tolist()
    size = fit.model.layout.size
    ends = (
        fit.parameters.nearest_listed(first, size, second),
        fit.parameters.nearest_listed(second, size, first),
    )
    return min(ends), max(ends)


def _period(
    steps: range, estimate: Estimate, longest: Estimate, prepared: Prepared, records: Records
) -> Period:
    """Only what differs from the records; a branch keeps its impedance of the longest period."""
    pairs = pair_list(estimate.pairs)
    usual = {
        (a, b): y
        for (a, b), y in zip(pair_list(longest.pairs), longest.admittance, strict=True)
        if b < records.problem.size
    }
    admittance = np.array(
        [usual.get(pair, y) for pair, y in zip(pairs, estimate.admittance, strict=True)]
    )
    new = replace(estimate, admittance=admittance, set_aside={}).taken(
        np.array([pair not in records.closed for pair in pairs], bool)
    )
    if new.shunt is not None:
        new = replace(new, shunt=new.shunt * np.isin(np.arange(len(new.shunt)), new.pairs))
    node = prepared.kept[records.kept]
    absent = [(int(node[a]), int(node[b])) for a, b in records.closed if (a, b) not in pairs]
    return Period(steps, absent, prepared.restored(new.lifted(records.kept, prepared.problem.size)))
