"""Withdraws the confidence that the search has not earned."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.estimate import UNEXPLAINED, Estimate
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.score import MARGIN
from pp_topoid._methods.smart_meter.detours import rivalled_by_detours
from pp_topoid._methods.smart_meter.inference import Inference
from pp_topoid._methods.smart_meter.readings import VM, P
from pp_topoid._methods.smart_meter.rounds import Round
from pp_topoid._methods.smart_meter.setting import voltage_levels

_INTERCHANGEABLE = "its voltage is so like a neighbour's that their branches could be swapped"
_CORRECTION = "a weak branch beside a known one may only stand for an error in that one's data"
_TRIANGLE = "its branches form a triangle, which fits just as a star with an unmetered centre does"
_DETOUR = "the loads are so alike that another wiring around it fits about as well"
_NEARBY = "no grid explains the readings near it"
_STUCK = "its voltage varies by less than its meter rounds away"
_FAINT = 4 * MARGIN
_LARGEST_CORRECTION = 0.25


def with_doubts(found: Estimate, inference: Inference, discover: bool) -> Estimate:
    last, pairs = inference.best, found.pairs
    readings, size = last.setting.readings, last.fit.model.layout.size
    unread = np.pad(readings.free[P] | (readings.free[VM] & ~readings.idle), (0, last.junctions))
    unread[readings.sources] = False
    # With so few equations to spare, unrelated wirings could fit as well.
    untested = np.full(size, last.fit.model.expected_cost < 2.5 * len(pairs))
    unexplained = _unexplained(last)
    doubts = [
        (unread[pairs], "its power or its voltage is unknown, so its branches are barely tested"),
        (unexplained[pairs], UNEXPLAINED),
        (untested[pairs], "the steps are too few or too alike to check its branches"),
        (_stuck_on_a_digit(last)[pairs], _STUCK),
        (_interchangeable(last)[pairs], _INTERCHANGEABLE),
        (_corrects_a_known_branch(last)[:, None], _CORRECTION),
    ]
    if discover or not last.setting.problem.metered.all():
        doubts.append((_in_triangles(pairs, size)[:, None], _TRIANGLE))
    if (rival := inference.rival) is not None:
        shared = np.isin(tm.keys(tm.branch_terms(pairs)), tm.keys(rival.fit.terms))
        differs = ~shared | (pairs >= readings.size).any(axis=1)
        why = "a grid with other junctions fits about as well"
        doubts.append((differs[:, None], why))
    doubts.append((rivalled_by_detours(last, set(found.unresolved))[:, None], _DETOUR))
    for ends, why in doubts:
        found = _doubted(found, ends, why)
    # A wrong wiring shows at a few nodes only, but it reaches as far as the doubts around them.
    region = components(pairs[~found.confident], size)
    return _doubted(found, np.isin(region, region[unexplained])[pairs], _NEARBY)


def _doubted(found: Estimate, ends: Array, why: str) -> Estimate:
    """`ends` is a mask of the branches' ends, or a column of one for both."""
    nodes = found.pairs[np.broadcast_to(ends, found.pairs.shape)].tolist()
    unresolved = dict.fromkeys(nodes, why) | found.unresolved
    return replace(found, confident=found.confident & ~ends.any(axis=1), unresolved=unresolved)


def _stuck_on_a_digit(last: Round) -> Array:
    """Rounding is noise only for a voltage that roams over several steps. Else it is a bias."""
    readings = last.setting.readings
    swing = last.setting.states.values[VM][:, last.sampled_steps].std(axis=1)
    stuck = readings.read[VM] & (swing < readings.rounding)
    stuck[readings.sources] &= swing[readings.sources] > 1e-12  # a source may be held that still
    return np.pad(stuck, (0, last.junctions))


def _interchangeable(last: Round) -> Array:
    """The ends of a negative branch, or of a faint one at a fork, where single moves fall short."""
    fit, here = last.fit, last.outcome.here
    degree = np.bincount(fit.pairs.ravel(), minlength=fit.model.layout.size)
    faint = here.active.significance[fit.is_branch] < _FAINT * here.slope
    ends = degree[fit.pairs]
    forked = (ends.min(axis=1) > 1) & (ends.max(axis=1) > 2)
    negative = ~tm.is_physical(fit.admittance)
    return np.isin(np.arange(len(degree)), fit.pairs[faint & forked | negative])


def _in_triangles(pairs: Array, size: int) -> Array:
    joined = np.zeros((size, size), bool)
    joined[*pairs.T] = joined[*pairs.T[::-1]] = True
    return np.count_nonzero(joined[pairs[:, 0]] & joined[pairs[:, 1]], axis=1) > 0


def _corrects_a_known_branch(last: Round) -> Array:
    """Branches that take a small share of the current of a known branch, or of any transformer."""
    fit, levels = last.fit, voltage_levels(last.setting, last.fit)[last.fit.pairs]
    beside = (last.point.model.known_matrix[*fit.pairs.T] != 0) | (levels[:, 0] != levels[:, 1])
    share = abs(fit.admittance * last.point.leverage(fit.terms[fit.is_branch]))
    return beside & (share < _LARGEST_CORRECTION)


def _unexplained(last: Round) -> Array:
    """Nodes whose residual follows the load patterns, which noise does not."""
    point, size = last.point, last.setting.readings.size
    count = point.whitened.shape[1]
    limit = 1.5 * (count + 5 * np.sqrt(2 * count) + 20)
    root = point.weight_root[:, :-1]
    odd = np.zeros(root.shape[1], bool)
    for directions in (root.real, root.imag, point.effect[:, :size]):
        own = np.sum(directions**2, axis=0)
        energy = np.sum((directions.T @ point.whitened) ** 2, axis=1)
        odd[: len(own)] |= (energy > limit * own) & (own > 1e-12 * np.median(own))
    return odd
