"""The stretches of a record in which the grid stayed the same, and the moves of its taps.

One grid fitted to all steps leaves residuals that jump where a switch was operated. So do a tap's
move and an unmetered load's start. A tap shows across its transformer and is taken out. A load only
shifts the residuals, while a switching also changes how the voltages follow the powers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.core.driver import Solver
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.model.compress import PLAIN_DISTURBANCE
from pp_topoid._methods.core.model.likelihood import Point
from pp_topoid._methods.core.model.series import Series

# Steps on either side of a jump. A period needs about twice as many.
_WINDOW = 8
_COMPONENTS = 4
# A jump's χ² over the usual one between two windows.
_LEAST_JUMP = 12.0
# More jumps than one in this many steps are a load that goes on and off.
_LEAST_MEAN_PERIOD = 40
# A stretch is of another grid if its residuals vary this many times as much.
_OTHER_GRID = 3.0
_MOST_GRIDS = 12
# No tap changer has finer steps.
_SMALLEST_TAP = 0.003
_BLOCK_STEPS = 4096


@dataclass(frozen=True)
class State:
    """One grid, the stretches in which it held, and its fit to the longest of them."""

    stretches: list[range]
    solver: Solver
    fit: Fit

    @property
    def steps(self) -> Array:
        return np.concatenate([np.arange(each.start, each.stop) for each in self.stretches])


def _plain(fit: Fit, series: Series) -> Point:
    model = replace(fit.model, channels=series.channels, disturbances=fit.model.disturbances[:, :0])
    return Point(model, fit.parameters)


def _tap_effects(point: Point, mean: Array) -> tuple[Array, Array]:
    """The transformers, high side first, and how the residuals show each one's log ratio."""
    layout, parameters = point.model.layout, point.parameters
    pairs = np.r_[layout.known_pairs, parameters.pairs]
    levels = parameters.vn_kv[pairs]
    pairs = np.where((levels[:, 0] < levels[:, 1])[:, None], pairs[:, ::-1], pairs)[
        levels[:, 0] != levels[:, 1]
    ]
    high, low = (layout.terminals(each) for each in pairs.T)
    response, voltage = point.response.reshape(-1, len(point.residual)), point.estimator @ mean
    current = -np.einsum("bpq,bq->bp", point.matrix[low[:, :, None], high[:, None]], voltage[high])
    effects = np.einsum("bp,bpm->bm", current, response[high] - response[low]).real
    # Without a voltage above it, a tap cannot be told from the source.
    visible = np.linalg.norm(effects, axis=1) * _SMALLEST_TAP > 1
    return pairs[visible], effects[visible]


def tap_moves(series: Series, fit: Fit) -> list[tuple[int, tuple[int, int], float]]:
    """The first step after each move, the transformer, and its ratio after over before."""
    point = _plain(fit, series)
    pairs, effects = _tap_effects(point, series.moments.mean)
    if not len(pairs) or len(series.values) < 2 * _WINDOW:
        return []
    ratios = series.values @ (np.linalg.pinv(effects.T) @ point.whitening).T
    moves = []
    for pair, seen in zip(pairs.tolist(), ratios.T, strict=True):
        ratio = _beyond_the_flow(series, point, pair, seen)
        noise = np.median(abs(np.diff(ratio)))
        jumps = np.diff(median_filter(ratio, 5, mode="nearest"))
        for step in np.flatnonzero(abs(jumps) > max(_SMALLEST_TAP, 8 * noise)):
            moves.append((int(step) + 1, (pair[0], pair[1]), float(np.exp(jumps[step]))))
    return sorted(moves)


def _beyond_the_flow(series: Series, point: Point, pair: list[int], ratio: Array) -> Array:
    """Less what follows the transformer's current, whose impedance a moving tap leaves vague.

    The regression is on the changes from step to step, of which few hold a move.
    """
    channels, (high, low) = series.channels, point.model.layout.terminals(np.array(pair))
    drop = (point.impedance[high] - point.impedance[low])[:, channels.terminal[channels.sensor]]
    drop *= channels.direction * (np.arange(len(channels)) >= channels.n_effects)
    flow = series.values @ np.r_[drop.real, drop.imag].T
    causes, effects = np.diff(flow, axis=0), np.diff(ratio)
    left = abs(effects - causes @ np.linalg.lstsq(causes, effects)[0])
    steady = left <= np.quantile(left, 1 - 1 / _WINDOW)
    return ratio - flow @ np.linalg.lstsq(causes[steady], effects[steady])[0]


def _without_taps(point: Point, mean: Array) -> Array:
    """From the channels to the whitened residuals that no tap's move explains."""
    effects = _tap_effects(point, mean)[1]
    return point.whitening - effects.T @ (np.linalg.pinv(effects.T) @ point.whitening)


def _cuts(series: Series, fit: Fit) -> list[int]:
    """The steps before which the strongest residuals jump."""
    count, whitening = len(series.values), _without_taps(_plain(fit, series), series.moments.mean)
    if count < 4 * _WINDOW or not len(whitening):
        return []
    axes = thin_svd(whitening @ series.moments.scatter @ whitening.T)[0][:, :_COMPONENTS]
    scores = series.values @ (axes.T @ whitening).T
    # A jump shows best in the mix of them that changes least from step to step.
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-300)
    scores = scores @ thin_svd(np.diff(scores, axis=0).T)[0]
    scores /= np.median(abs(np.diff(scores, axis=0)), axis=0) + 1e-300
    sums = np.cumsum(np.pad(scores, ((1, 0), (0, 0))), axis=0)
    at = np.arange(_WINDOW, count - _WINDOW + 1)
    jumps = (sums[at + _WINDOW] - 2 * sums[at] + sums[at - _WINDOW]) ** 2
    size = (jumps / np.maximum(np.median(jumps, axis=0) / 0.455, 2 * _WINDOW)).mean(axis=1)
    cuts = at[(size == maximum_filter1d(size, 2 * _WINDOW + 1)) & (size > _LEAST_JUMP)]
    # The edge of an outage is no switching.
    out = [
        series.missing[each - _WINDOW : each + _WINDOW].reshape(2, _WINDOW, -1).mean(axis=1)
        for each in cuts
    ]
    cuts = cuts[np.array([abs(each[0] - each[1]).max() < 0.7 for each in out], bool)]
    return cuts.tolist() if len(cuts) <= max(count // _LEAST_MEAN_PERIOD, 2) else []


def step_costs(series: Series, state: State, steps: range, *, centred: bool = False) -> Array:
    """The χ² per equation of these steps under one grid, against its own mean or against theirs."""
    own = state.solver.series
    point = Point(replace(state.fit.model, channels=series.channels), state.fit.parameters)
    whitening = _without_taps(point, own.moments.mean)
    fitted = max(state.stretches, key=len)
    values = series.values[steps.start : steps.stop][:_BLOCK_STEPS]
    reference = values if centred else series.values[fitted.start : fitted.stop]
    residual = (values - reference.mean(axis=0)) @ whitening.T
    # The meters' errors grow with the load, and those of the conversion with its square.
    loads = ~series.channels.is_voltage
    level = (values[:, loads] ** 2).sum(axis=1) / (own.moments.squares[loads].sum() + 1e-300)
    return (residual**2).sum(axis=1) / max(point.n_equations, 1) / np.maximum(level, 1) ** 2


def states(
    solver: Solver, fit: Fit, fitted: Callable[[Array, list[State]], tuple[Solver, Fit]]
) -> Iterator[State]:
    """Each grid that held, that of the longest stretch first. Nothing if one grid held throughout.

    Args:
        solver, fit: Of all steps.
        fitted: Fits some steps, given the states that were found before.
    """
    series = solver.series
    steady = solver.is_convincing(fit) and solver.noise.strongest < PLAIN_DISTURBANCE
    if steady or not (cuts := _cuts(series, fit)):
        return
    left = [range(*each) for each in zip([0, *cuts], [*cuts, len(series.values)], strict=True)]
    found: list[State] = []
    while left and len(found) < _MOST_GRIDS:
        longest = max(left, key=len)
        # A cut may be a step off.
        state = State([longest], *fitted(np.arange(longest.start + 1, longest.stop - 1), found))
        if len(state.solver.series.channels) != len(series.channels):
            same = [longest]
        else:
            spread = {
                each: np.median(step_costs(series, state, each[1:-1], centred=True))
                for each in left
            }
            same = [each for each in left if spread[each] <= _OTHER_GRID * max(spread[longest], 1)]
        if len(same) == len(cuts) + 1:
            return
        left = [each for each in left if each not in same]
        found.append(replace(state, stretches=same))
        yield found[-1]


def longest_state(
    solver: Solver, fit: Fit, fitted: Callable[[Array, list[State]], tuple[Solver, Fit]]
) -> tuple[Solver, Fit, Array | slice, list[str]]:
    """The fit of the grid that held longest, its steps, and what the user must be told."""
    total, best = len(solver.series.values), None
    left = total
    for state in states(solver, fit, fitted):
        left -= len(state.steps)
        best = max(best or state, state, key=lambda each: len(each.steps))
        if len(best.steps) >= left or solver.effort.is_late:
            break
    steps: Array | slice = slice(None)
    notes = []
    if best is not None:
        steps = np.concatenate(
            [np.arange(each.start + 1, each.stop - 1) for each in best.stretches]
        )
        solver, fit = fitted(steps, []) if len(best.stretches) > 1 else (best.solver, best.fit)
        rows = ", ".join(f"{each.start} to {each.stop - 1}" for each in best.stretches)
        notes.append(
            f"The grid changed during the record. This is the one that held longest, in the rows "
            f"{rows} of {total}; find_changes gives the others."
        )
    moves = tap_moves(solver.series, fit) if solver.noise.strongest > PLAIN_DISTURBANCE else []
    labels = np.r_[solver.problem.labels.astype(str), ["a junction"] * fit.parameters.size]
    for pair in dict.fromkeys(each[1] for each in moves):
        count = sum(each[1] == pair for each in moves)
        notes.append(
            f"The tap between buses {labels[pair[0]]} and {labels[pair[1]]} moved {count} times, "
            "which was allowed for; find_changes lists the moves."
        )
    return solver, fit, steps, notes
