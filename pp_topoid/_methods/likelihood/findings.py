"""Turns the last round of the inference into an estimate, with what the user must be told."""

from dataclasses import replace

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import UNEXPLAINED, Estimate
from pp_topoid._methods.likelihood import noise as nz
from pp_topoid._methods.likelihood.dead_ends import with_placeholders
from pp_topoid._methods.likelihood.focus import excess_limit
from pp_topoid._methods.likelihood.inference import Inference, Round
from pp_topoid._methods.problem import NoiseLevels, Problem
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.verdict import LEAST_STEPS_FOR_SCORES, as_estimate


def findings(problem: Problem, inference: Inference) -> Estimate:
    last = inference.last
    signals, outcome = last.signals, last.outcome
    labels = np.r_[problem.labels.astype(str), ["(discovered)"] * (signals.size - problem.size)]
    exact = nz.is_exact(last.noise)
    scores = None if exact else _step_scores(last)
    found = as_estimate(outcome.here, outcome.climb, labels[last.nodes], scores)
    found = found.lifted(last.nodes, signals.size)

    if not signals.dc:
        found = with_placeholders(found, problem, last.nodes[outcome.fit.idle_leaves])

    unexplained = _unexplained(last)
    unresolved = found.unresolved | dict.fromkeys(np.flatnonzero(unexplained).tolist(), UNEXPLAINED)
    confident = found.confident & ~unexplained[found.pairs].any(axis=1)
    if not exact and _loads_move_together(last):
        odd = found.pairs[_negative(found)]
        confident &= ~np.isin(found.pairs, odd).any(axis=1)
        why = "a negative impedance at it suggests that loads which move together misled the search"
        unresolved = dict.fromkeys(np.unique(odd).tolist(), why) | unresolved
    notes = _noise_notes(inference) + _data_notes(problem, inference)
    if _too_few_patterns(last):
        confident[:] = False
        why = "the steps are too few or too alike to check its branches"
        unresolved = dict.fromkeys(np.unique(found.pairs).tolist(), why) | unresolved
    if outcome.climb.trials <= 0 and not outcome.fits and outcome.climb.visited[1:]:
        notes.append("The search stopped at its limit of effort before the grid fitted the data.")
    if (
        not confident.any()
        and last.whole.voltage.shape[1] == 1
        and len(found.pairs) > signals.size / 2
    ):
        raise NotIdentifiableError(
            "The readings do not vary beyond their noise, so any tree fits them. Add steps in "
            "which the loads differ, or give known branches or candidates."
        )
    return replace(
        found,
        confident=confident,
        unresolved=unresolved,
        misfit=np.nan if exact else last.misfit,
        noise=_levels(last) if inference.estimated else problem.noise,
        set_aside=_set_aside(problem, inference),
        notes=notes,
    )


def _step_scores(last: Round) -> Array | None:
    _, weighted, cleaned = last.residuals
    count, n_steps = weighted.shape[1], last.signals.n_steps
    if count < LEAST_STEPS_FOR_SCORES:
        return None
    weighted, cleaned = (np.r_[each, np.zeros((1, count))] for each in (weighted, cleaned))
    a, b, c, d = last.terms.T
    scale = last.whole.nats * np.sqrt(n_steps / count)
    return scale * (weighted[a] - weighted[b]) * (cleaned[c] - cleaned[d]).conj()


def _unexplained(last: Round) -> Array:
    """Nodes whose residual follows the load patterns, which noise does not."""
    signals, voltage, current = last.signals, last.whole.voltage, last.whole.current
    state = np.r_[voltage, current + signals.known @ voltage]
    # A pattern weaker than the noise may be a meter that is a little worse than the others.
    clear = (1 / signals.variances(last.noise)) @ abs(state) ** 2 > signals.n_steps
    weighted = last.point.weighted_and_cleaned(voltage[:, clear], current[:, clear])[0]
    own = last.weight.diagonal().real
    own = np.where(own > 1e-12 * np.median(own), own, np.inf)
    return (abs(weighted) ** 2).sum(axis=1) > 2 * excess_limit(last.whole) * own


def _negative(found: Estimate) -> Array:
    """Branches whose resistance or reactance is clearly below zero."""
    if found.model == "dc":
        return found.admittance.real < 0
    assert found.r_std is not None and found.x_std is not None
    impedance = 1 / found.admittance
    slack = 0.02 * abs(impedance)
    return (impedance.real < -3 * found.r_std - slack) | (impedance.imag < -3 * found.x_std - slack)


def _loads_move_together(last: Round) -> bool:
    return bool(last.whole.voltage.shape[1] < 0.5 * np.count_nonzero(~last.signals.idle))


def _too_few_patterns(last: Round) -> bool:
    """Whether so few equations are to spare that unrelated wirings could fit as well."""
    fit = last.outcome.fit
    branches = np.count_nonzero(~tm.is_shunt(fit.terms))
    return bool(fit.model.expected_cost / last.whole.nats < 1.9 * branches)


def _levels(last: Round) -> NoiseLevels:
    imbalance = 0.0
    if not last.signals.dc and not nz.is_exact(last.noise):
        _, weighted, cleaned = last.residuals
        imbalance = nz.voltage_imbalance(last.matrix, last.weight, weighted, cleaned, last.noise)
    return nz.as_levels(last.signals, last.noise, imbalance)


def _noise_notes(inference: Inference) -> list[str]:
    if not inference.estimated:
        return []
    if nz.is_exact(inference.last.noise):
        found = "The data are exact."
    else:
        vm, va, power = _levels(inference.last)
        magnitude = "" if inference.last.signals.dc else f"{vm:.2g} pu, "
        found = (
            f"The noise was estimated as {magnitude}{np.degrees(va):.2g}° and {100 * power:.2g}%."
        )
    if inference.stated_misfit is None:
        return [found]
    return [
        f"The stated noise does not fit: the residuals are {inference.stated_misfit**0.5:.2g} "
        f"times as large as it allows. {found}"
    ]


def _data_notes(problem: Problem, inference: Inference) -> list[str]:
    last, repair, notes = inference.last, inference.repair, []
    signals = last.signals
    if repair.unknown.any():
        notes.append(
            f"{repair.missing.sum()} missing readings and {repair.spikes.sum()} outliers were "
            "replaced by what the rest of their steps implies; see set_aside."
        )
    if dropped := problem.n_steps - signals.n_steps:
        notes.append(f"{dropped} steps lack too many readings and were left out.")
    if (partial := signals.free_current | (signals.free_voltage & ~signals.idle)).any():
        notes.append(
            f"Buses {problem.named(np.flatnonzero(partial))} lack some quantity altogether, so "
            "their own power balance could not be used."
        )
    patterns, sources = last.whole.voltage.shape[1], np.count_nonzero(~signals.idle)
    if _loads_move_together(last):
        notes.append(
            f"The readings hold {patterns} independent patterns for {sources} injecting buses. "
            "The answer is the sparsest physical grid that fits; more varied steps would test it "
            "harder."
        )
    return notes


def _set_aside(problem: Problem, inference: Inference) -> dict[str, Array]:
    signals, unknown = inference.last.signals, inference.repair.unknown
    if not unknown.any():
        return {}
    masks = np.zeros((len(unknown), problem.n_steps, problem.size), bool)
    masks[:, signals.steps] = unknown[:, :, : problem.size]
    return dict(zip(signals.names, masks, strict=True))
