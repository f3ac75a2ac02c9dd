"""Turns the best round into an estimate, and withdraws the confidence that it has not earned."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.placing import Branches, new_branches
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.score import MARGIN
from pp_topoid._methods.search.verdict import (
    LEAST_STEPS_FOR_SCORES,
    as_estimate,
    impedance_deviations,
)
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.inference import Inference
from pp_topoid._methods.smart_meter.notes import notes_on
from pp_topoid._methods.smart_meter.readings import NAMES, VM, P
from pp_topoid._methods.smart_meter.rounds import Round
from pp_topoid._methods.smart_meter.separation import with_what_is_known
from pp_topoid._methods.smart_meter.setting import voltage_levels

_UNEXPLAINED = (
    "no grid explains its readings; look for a wrong sign, an unmetered load or a change of "
    "switching state"
)
_INTERCHANGEABLE = "its voltage is so like a neighbour's that their branches could be swapped"
_CORRECTION = "a weak branch beside a known one may only stand for an error in that one's data"
_TRIANGLE = "its branches form a triangle, which fits just as a star with an unmetered centre does"
_FAINT = 4 * MARGIN
_LARGEST_CORRECTION = 0.25


def findings(inference: Inference, *, discover: bool) -> Estimate:
    last = inference.best
    setting, readings, problem = last.setting, last.setting.readings, last.setting.problem
    labels = np.r_[problem.labels[readings.nodes].astype(str), ["(discovered)"] * last.junctions]
    found = as_estimate(last.outcome.here, last.outcome.climb, labels, None)
    found = replace(
        _with_doubts(_with_error_bars(found, last), inference, discover),
        discovered_vn_kv=voltage_levels(setting, last.fit)[readings.size :],
        misfit=np.nan if setting.exact or readings.assumed.any() else last.misfit,
        noise=nz.as_levels(setting.states, setting.noise),
        set_aside=_set_aside(last),
        notes=notes_on(inference),
    )
    if problem.noise is not None and nz.from_levels(problem.noise) == setting.noise:
        found = replace(found, noise=problem.noise)
    found = _named(with_what_is_known(found, last).lifted(readings.nodes, problem.size), problem)
    if len(found.discovered_vn_kv) and not discover:
        raise NotIdentifiableError(
            "The readings show junctions that the candidates do not name. Allow discover_buses, "
            "or narrow the candidates."
        )
    return found


def _with_error_bars(found: Estimate, last: Round) -> Estimate:
    """The larger of the model's and the empirical ones, widened for the readings filled in."""
    readings, deviations = last.setting.readings, np.array([found.r_std, found.x_std])
    if len(last.sampled_steps) >= LEAST_STEPS_FOR_SCORES and not last.setting.exact:
        empirical = impedance_deviations(last.outcome.here, _step_scores(last))
        deviations = np.maximum(deviations, empirical)
    filled = np.pad(np.isnan(readings.values).mean(axis=2).max(axis=0), (0, last.junctions))
    deviations /= np.sqrt((1 - filled[found.pairs]).prod(axis=1))
    return replace(found, r_std=deviations[0], x_std=deviations[1])


def _step_scores(last: Round) -> Array:
    """Each sampled step's share of the gradient."""
    count, n_steps = len(last.sampled_steps), last.setting.readings.n_steps
    pulls = last.point.pulls(last.whitened)
    voltage = np.r_[last.point.cleaned(last.sample)[1], np.zeros((1, count))]
    a, b, c, d = last.fit.terms.T
    scores = (pulls[a] - pulls[b]) * (voltage[c] - voltage[d]) * np.sqrt(n_steps / count) / 2
    return np.stack([scores.real, -scores.imag], axis=1).reshape(-1, count)


def _with_doubts(found: Estimate, inference: Inference, discover: bool) -> Estimate:
    last, pairs = inference.best, found.pairs
    readings, size = last.setting.readings, last.fit.model.layout.size
    unread = np.pad(readings.free[P] | (readings.free[VM] & ~readings.idle), (0, last.junctions))
    unread[readings.sources] = False
    # With so few equations to spare, unrelated wirings could fit as well.
    untested = np.full(size, last.fit.model.expected_cost < 2.5 * len(pairs))
    doubts = [
        (unread[pairs], "its power or its voltage is unknown, so its branches are barely tested"),
        (_unexplained(last)[pairs], _UNEXPLAINED),
        (untested[pairs], "the steps are too few or too alike to check its branches"),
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
    confident, unresolved = found.confident.copy(), dict(found.unresolved)
    for ends, why in doubts:
        confident &= ~ends.any(axis=1)
        unresolved = (
            dict.fromkeys(pairs[np.broadcast_to(ends, pairs.shape)].tolist(), why) | unresolved
        )
    return replace(found, confident=confident, unresolved=unresolved)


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
    return (joined[pairs[:, 0]] & joined[pairs[:, 1]]).any(axis=1)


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


def _set_aside(last: Round) -> dict[str, Array]:
    readings = last.setting.readings
    unknown = (np.isnan(readings.values) | last.setting.states.rejected) & readings.read[..., None]
    if not unknown.any():
        return {}
    masks = np.zeros((len(NAMES), last.setting.problem.n_steps, readings.size), bool)
    masks[:, readings.steps] = unknown.swapaxes(1, 2)
    return dict(zip(NAMES, masks, strict=True))


def _named(found: Estimate, problem: Problem) -> Estimate:
    """Gives junctions the names of the listed, unmetered buses that the candidates put there."""
    size, count = problem.size, len(found.pairs)
    if problem.allowed is None or problem.metered.all() or not len(found.discovered_vn_kv):
        return found
    numbered = Branches(found.pairs, np.arange(count) + 1.0, np.zeros(count), found.confident)
    new = new_branches(replace(problem, known=sp.csr_array(problem.known.shape)), numbered)
    if new is None or len(new.pairs) != count:
        return found
    pairs = new.pairs[np.argsort(new.impedance)]
    name = np.arange(size + len(found.discovered_vn_kv))
    for junction in name[size:].tolist():
        name[junction] = np.bincount(pairs[(found.pairs == junction).any(axis=1)].ravel()).argmax()
    kept = np.r_[np.arange(size), np.flatnonzero(name >= size)]
    shunt = None if found.shunt is None else found.shunt[kept]
    if shunt is not None and found.shunt is not None:
        shunt[name[size:]] = found.shunt[size:]
    return replace(
        found,
        pairs=name[found.pairs],
        shunt=shunt,
        discovered_vn_kv=found.discovered_vn_kv[kept[size:] - size],
        unresolved={int(name[node]): why for node, why in found.unresolved.items()},
    )
