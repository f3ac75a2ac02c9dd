"""Topology from the graphical model of the voltages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_topoid._errors import (
    InputError,
    NotIdentifiableError,
    check_choice,
    check_flag,
    check_fraction,
)
from pp_topoid._methods.arrays import Array, components, pairs_of
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.samples import critical_score, on_nodes, ridged_inverse
from pp_topoid._methods.voltages_only import couplings as cp
from pp_topoid._methods.voltages_only.model import Model
from pp_topoid._methods.voltages_only.moments import Moments
from pp_topoid._methods.voltages_only.precision import ESTIMATORS, estimate_precision
from pp_topoid._methods.voltages_only.refine import Refinement
from pp_topoid._methods.voltages_only.rules import as_graph, completed
from pp_topoid._methods.voltages_only.slacks import merged_priors, split_ground
from pp_topoid._methods.voltages_only.voltages import Voltages, chosen_model, read_voltages

# Takes the negative and all significant couplings and the ground; returns branches.
Rule = Callable[[Array, Array, int], Array]

# The risk, over all pairs, that chance passes for a coupling.
_RISK = 1e-2
_NO_IMPEDANCES = "Voltages alone give no impedances."


@dataclass(frozen=True)
class Options:
    model: str
    estimator: str
    penalty: float | None
    threshold: float | None
    detrend: Any
    refine: bool

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_fraction("penalty", self.penalty)
        check_fraction("threshold", self.threshold)
        check_flag("refine", self.refine)
        if self.penalty is not None and self.estimator == "inverse":
            raise InputError("penalty needs estimator='graphical_lasso' or 'nodewise'.")


def learn(problem: Problem, rule: Rule, options: Options) -> Estimate:
    model, usable = chosen_model(problem, options.model)

    def on_usable(part: Problem) -> Estimate:
        voltages = read_voltages(part, model, options.detrend)
        known, allowed = merged_priors(part, voltages)
        # With magnitudes alone, a generator that holds its own leaves no trace.
        mute = np.setdiff1d(np.flatnonzero(~voltages.free.any(axis=1)), voltages.slacks)
        for graph in (known, allowed):
            graph[mute] = graph[:, mute] = False
        edges = _proposed(part, voltages, rule, options) & allowed
        if options.refine:
            found = _refined(part, voltages, edges, known, allowed, trust_ground=not len(mute))
        else:
            found = _topology(part, voltages, edges & ~known, np.zeros_like(edges))
            found = found.noted("Without refine=True nothing is tested, so no branch is confident.")
        why = "its magnitude is held constant, so only its angle could place it"
        return replace(found, unresolved=found.unresolved | dict.fromkeys(mute.tolist(), why))

    return on_nodes(problem, usable, on_usable).noted(_NO_IMPEDANCES)


def _proposed(problem: Problem, voltages: Voltages, rule: Rule, options: Options) -> Array:
    """The paper's algorithm."""
    count, needed = len(voltages.values), cp.dimensions(voltages) + 3
    if count < needed and options.estimator == "inverse":
        if options.refine:
            return np.zeros((problem.size,) * 2, bool)
        raise NotIdentifiableError(
            f"{count} steps are too few to invert the covariance; give at least {needed}, or use "
            "estimator='nodewise'."
        )
    covariance = cp.denoised(voltages)[0] if count >= needed else cp.covariance_of(voltages)
    precision = estimate_precision(
        covariance, count, options.estimator, options.penalty, problem.tick
    )
    couplings = cp.couplings_of(voltages, precision)
    if options.estimator == "nodewise":
        # Separate regressions do not make one consistent matrix, which the general errors need.
        couplings = replace(couplings, score=couplings.strength * np.sqrt(count))
    if options.estimator != "inverse" and count >= needed:
        # The slack's row is a sum over all entries, in which a penalty's bias would pile up.
        plain, ground = cp.couplings_of(voltages, ridged_inverse(covariance)), voltages.ground
        for own, exact in ((couplings.score, plain.score), (couplings.strength, plain.strength)):
            own[ground] = own[:, ground] = exact[ground]
    if options.threshold is None:
        significant = abs(couplings.score) > critical_score(_RISK, problem.size)
    else:
        significant = abs(couplings.strength) >= options.threshold
    return rule(significant & (couplings.strength < 0), significant, voltages.ground)


def _topology(problem: Problem, voltages: Voltages, edges: Array, sure: Array) -> Estimate:
    pairs, confident = split_ground(problem, voltages, edges, sure)
    linked = np.r_[pairs, pairs_of(problem.known)]
    part = components(linked, problem.size)
    adrift = np.flatnonzero(~np.isin(part, part[voltages.slacks]))
    return Estimate(
        model="topology",
        pairs=pairs,
        admittance=np.full(len(pairs), np.nan),
        confident=confident,
        unresolved=dict.fromkeys(adrift.tolist(), "no branch that stands out ties it to a slack"),
        notes=list(voltages.notes),
    )


def _refined(
    problem: Problem,
    voltages: Voltages,
    proposed: Array,
    known: Array,
    allowed: Array,
    *,
    trust_ground: bool,
) -> Estimate:
    data = Moments(voltages)
    tree = completed(known, data.distances, allowed)
    part = components(np.argwhere(tree), problem.size)
    doubt = None
    if (part[data.node] != part[voltages.ground]).any():
        doubt = "The allowed pairs do not join every bus to a slack"
    elif (count := len(voltages.values)) < 2 * cp.dimensions(voltages) + 10:
        doubt = f"{count} steps are too few to test branches among {problem.size} buses"
    elif data.sources() < min(2, len(data.node)):
        raise NotIdentifiableError(
            "At most one independent fluctuation stands out in the voltages: the loads share one "
            "profile, or noise swamps them. Use finer meters, or measure the powers too."
        )
    if doubt:
        return _topology(problem, voltages, tree & ~known, np.zeros_like(tree)).noted(
            f"{doubt}, so none is confident. Buses whose voltages differ least were joined."
        )
    search = Refinement(data, known, allowed, problem.tick)
    model = search.best(proposed)
    sure = as_graph(model.pairs[search.certain(model)], problem.size)
    sure[voltages.ground] &= trust_ground
    sure &= sure.T
    edges, disturbed = as_graph(model.pairs, problem.size), search.disturbance(model) > 0
    if disturbed.any() and (model.n_profiles or not data.has_phase):
        # Where the model lacks so much, a loop is more likely the fit's excuse than a branch.
        calm = edges & ~np.logical_or.outer(disturbed, disturbed)
        edges = completed(known | sure | (calm & tree), data.distances, allowed)
    found = _topology(problem, voltages, edges & ~known, sure)
    unsure = np.asarray((edges & ~known).any(axis=1) & ~(sure | known).any(axis=1))
    unsure[voltages.slacks] = False
    why = "the voltages leave all of its branches in doubt"
    return replace(
        found,
        unresolved=dict.fromkeys(np.flatnonzero(unsure).tolist(), why) | found.unresolved,
        notes=[*found.notes, *_diagnosis(problem, model, disturbed)],
    )


def _diagnosis(problem: Problem, model: Model, disturbed: Array) -> list[str]:
    """Says which of the paper's assumptions the data break."""
    notes = []
    if model.n_profiles:
        notes.append(f"The loads are correlated; {model.n_profiles} shared profiles were fitted.")
    if disturbed.any():
        notes.append(
            f"No grid was found on which buses {problem.named(np.flatnonzero(disturbed))} inject "
            "independently, so no branch near them is confident. Their loads may be correlated, "
            "the noise other than stated, or a bus unmetered; with magnitudes or angles alone, "
            "r/x may differ between the lines."
        )
    if len(passive := model.passive_nodes()):
        notes.append(
            f"Buses {problem.named(passive)} show no fluctuation of their own: they have no "
            "injection, or noise swamps it."
        )
    return notes
