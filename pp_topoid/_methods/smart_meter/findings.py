"""Turns the best round into an estimate."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.placing import Branches, new_branches
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.search.verdict import (
    LEAST_STEPS_FOR_SCORES,
    as_estimate,
    impedance_deviations,
)
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.doubts import with_doubts
from pp_topoid._methods.smart_meter.inference import Inference
from pp_topoid._methods.smart_meter.notes import notes_on
from pp_topoid._methods.smart_meter.readings import NAMES
from pp_topoid._methods.smart_meter.rounds import Round
from pp_topoid._methods.smart_meter.separation import with_what_is_known
from pp_topoid._methods.smart_meter.setting import voltage_levels


def findings(inference: Inference, *, discover: bool) -> Estimate:
    last = inference.best
    setting, readings, problem = last.setting, last.setting.readings, last.setting.problem
    labels = np.r_[problem.labels[readings.nodes].astype(str), ["(discovered)"] * last.junctions]
    found = as_estimate(last.outcome.here, last.outcome.climb, labels, None)
    found = replace(
        with_doubts(_with_error_bars(found, last), inference, discover),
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
