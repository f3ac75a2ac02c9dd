"""Which phase each meter is on, from how the voltages move together.

A load lowers its own phase's voltage and, through the neutral, raises the other two. So a meter's
voltage follows the mean of its own phase, and the powers tell in which order the phases turn.
"""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import softmax

from pp_topoid._errors import InputError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.model.layout import PHASE_TURNS
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import typical_angles

_MOST_STEPS = 6000
_MOST_REGROUPINGS = 20
_STARTING_ANGLES = 4
# With fewer, some phase has no second meter to compare with, and the labels must do.
_LEAST_METERS = 4
# A meter's place along the feeder moves its coefficients by about this much, whatever the steps.
_COEFFICIENT_SPREAD = 0.02
# One label in this many is taken to be wrong.
_LABEL_ODDS = 10.0
# Another phase's load raises a voltage by at least this share of what its own lowers it.
_LEAST_RISE = 0.1


@dataclass(frozen=True)
class Phasing:
    """For each column its phase in the order of rotation, that phase's name, and how sure it is."""

    phase: Array
    name: Array
    probability: Array


def on_one_level(problem: Problem) -> tuple[Problem, list[str]]:
    """Without the readings beyond a transformer, whose vector group mixes the phases."""
    nodes = problem.column_nodes
    read = problem.has("vm") | problem.has("p")
    levels, counts = np.unique(problem.vn_kv[nodes[read]], return_counts=True)
    beyond = read & (problem.vn_kv[nodes] != levels[counts.argmax()])
    if not beyond.any():
        return problem, []
    vm, va, p, q = (
        np.where(beyond, np.nan, each) for each in (problem.vm, problem.va, problem.p, problem.q)
    )
    note = (
        f"The meters at buses {problem.named(np.unique(nodes[beyond]))} were not used: they are "
        "beyond a transformer, where a phase is not the same wire."
    )
    return replace(problem, vm=vm, va=va, p=p, q=q), [note]


def find_phases(problem: Problem) -> Phasing:
    assert problem.phases is not None
    recorded = problem.phases.phase
    voltage, active, reactive = (_moves(each) for each in (problem.vm, problem.p, problem.q))
    # A busbar without a load shows the phases as faintly as the source behind it.
    busbars = np.flatnonzero(abs(problem.known[problem.slacks]).sum(axis=0))
    is_load = ~np.isin(problem.phases.node, problem.slacks)
    is_load &= ~np.isin(problem.phases.node, busbars) | active.any(axis=0)
    group, evidence = _grouped(voltage, active, reactive, recorded, is_load)
    labelled = recorded >= 0
    votes = np.zeros((3, 3))
    weight = np.where(is_load, 1, len(recorded)) * (voltage.any(axis=0) | active.any(axis=0))
    np.add.at(votes, (group[labelled], recorded[labelled]), weight[labelled])
    by_active, by_reactive = _responses(
        voltage * is_load, active * is_load, reactive * is_load, group
    )
    # Power fed into the phase that leads raises a voltage more by Q, and less by P.
    contrast = by_reactive - by_active
    lead = np.trace(np.roll(contrast, 1, axis=1) - np.roll(contrast, -1, axis=1))
    turning = np.array([0, 1, 2] if lead >= 0 else [0, 2, 1])
    names = max(
        map(np.array, permutations(range(3))),
        key=lambda each: (votes[range(3), each].sum(), len(set((each - turning) % 3)) == 1),
    )
    evidence = evidence + np.log(_LABEL_ODDS) * (names == recorded[:, None])
    group = evidence.argmax(axis=1)
    if not lead or len(set((names - turning) % 3)) == 1:
        turning = names
    return Phasing(turning[group], names[group], softmax(evidence, axis=1).max(axis=1))


def with_phases(problem: Problem, phasing: Phasing) -> Problem:
    """With these phases, and with the angles near those of their phase."""
    assert problem.phases is not None
    va = problem.va
    if (read := problem.has("va")).any():
        typical, va = typical_angles(va, read)
        # Phases and vector groups both turn by multiples of 30°.
        va += typical - np.pi / 6 * np.round(typical / (np.pi / 6))
        va += np.angle(PHASE_TURNS[phasing.phase])
    return replace(problem, va=va, phases=problem.phases._replace(phase=phasing.phase))


def check_balanced(problem: Problem) -> None:
    """Raises InputError if tables that are said to be balanced come from different phases."""
    is_load = ~np.isin(np.arange(problem.size), problem.slacks)
    if problem.n_steps < 100 or (problem.has("vm") & problem.has("p") & is_load).sum() < 6:
        return
    voltage, active, reactive = (
        _moves(each) * is_load for each in (problem.vm, problem.p, problem.q)
    )
    group = _grouped(voltage, active, reactive, np.full(problem.size, -1), is_load)[0]
    response = _responses(voltage, active, reactive, group)[0]
    own = response.diagonal()
    if (own > 0).all() and ((response.sum(axis=0) - own) / 2 < -_LEAST_RISE * own).all():
        examples = (
            problem.named(np.flatnonzero((group == each) & voltage.any(axis=0))[:3])
            for each in range(3)
        )
        raise InputError(
            "The meters are on different phases: the load of each of three groups (such as buses "
            f"{'; '.join(examples)}) raises the voltages of the other two. Give the tables "
            "(bus, phase) columns, with '?' for a phase that is unknown."
        )


def _moves(values: Array) -> Array:
    """From step to step, which takes out offsets and the slow shape that all loads share."""
    return np.nan_to_num(np.diff(values[:_MOST_STEPS], axis=0))


def _means(voltage: Array, group: Array) -> Array:
    members = (group[:, None] == np.arange(3)) & np.c_[voltage.any(axis=0)]
    return voltage @ members / np.maximum(members.sum(axis=0), 1)


def _responses(voltage: Array, active: Array, reactive: Array, group: Array) -> Array:
    """For P and for Q, groups by groups: the mean voltage's rise by the power fed in."""
    members = group[:, None] == np.arange(3)
    causes = np.c_[active @ members, reactive @ members]
    return np.linalg.lstsq(causes, _means(voltage, group))[0].reshape(2, 3, 3).swapaxes(1, 2)


def _grouped(
    voltage: Array, active: Array, reactive: Array, recorded: Array, is_load: Array
) -> tuple[Array, Array]:
    """Three groups, and each column's log-likelihood in each."""
    read = voltage.any(axis=0) & is_load
    if read.sum() < _LEAST_METERS:
        return np.maximum(recorded, 0), np.zeros((len(read), 3))
    group, evidence = np.zeros(len(read), np.int64), np.zeros((len(read), 3))
    views = [voltage[:, read]]
    powers = np.c_[active[:, is_load], reactive[:, is_load]]
    if powers.any() and len(powers) > 2 * powers.shape[1]:
        # Arms share no drop, only what the source does to each phase, and the loads hide that.
        views.append(views[0] - powers @ np.linalg.lstsq(powers, views[0])[0])
    outcomes = [_best_grouping(each, recorded[read]) for each in views]
    precision = np.sum([np.linalg.pinv(each.T @ each, hermitian=True) for each in views], axis=0)
    # A whole phase moves easily; a group that cuts through one would need its members to part.
    group[read], evidence[read] = min(
        outcomes, key=lambda each: precision[each[0][:, None] == each[0]].sum()
    )

    # A load without a voltage shows by the phase that it pulls down. A source shows by the phase
    # that it supplies, and by how its voltage differs from its other phases'.
    means = _means(voltage * read, group)
    means -= means.mean(axis=1, keepdims=True)
    supply = -(active * read) @ np.eye(3)[group]
    at_source = voltage.any(axis=0) & ~is_load
    apart = voltage - voltage[:, at_source].sum(axis=1, keepdims=True) / max(at_source.sum(), 1)
    by_source = _scores(active[:, ~read], supply) + _scores((apart * at_source)[:, ~read], means)
    score = np.where(is_load[~read, None], _scores(active[:, ~read], means), by_source)
    evidence[~read] = -0.25 * (score.max(axis=1, keepdims=True) - score) ** 2
    group[~read] = score.argmax(axis=1)
    return group, evidence


def _best_grouping(voltage: Array, recorded: Array) -> tuple[Array, Array]:
    """Without their common part, the voltages of the three phases point three ways in a plane."""
    own = voltage - voltage.mean(axis=1, keepdims=True)
    own /= np.linalg.norm(own, axis=0) + 1e-300
    plane = np.linalg.eigh(own.T @ own)[1][:, -2:]
    turns = np.arctan2(*plane.T) / (2 * np.pi) * 3
    guesses = [(turns + each / _STARTING_ANGLES) // 1 % 3 for each in range(_STARTING_ANGLES)]
    guesses.append(np.where(recorded >= 0, recorded, guesses[0]))
    products = voltage.T @ voltage
    outcomes = [_regrouped(products, guess.astype(np.int64), len(voltage)) for guess in guesses]
    return min(outcomes, key=lambda each: each[0])[1:]


def _scores(left: Array, right: Array) -> Array:
    """The correlations of the columns, in standard deviations of differenced noise."""
    sizes = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return left.T @ right / (sizes + 1e-300) * np.sqrt(len(left) / 2)


def _regrouped(products: Array, group: Array, n_steps: int) -> tuple[float, Array, Array]:
    """Regresses each voltage on the three groups' means without it, until no meter moves."""
    count = len(group)
    for _ in range(_MOST_REGROUPINGS):
        members = np.eye(3)[group]
        sizes = np.maximum(members.sum(axis=0) - members, 1)
        pull = products @ members
        own = products.diagonal()[:, None] * members
        crossed = members[:, :, None] * pull[:, None]
        gram = (
            members.T @ pull - crossed - crossed.swapaxes(1, 2) + own[:, :, None] * members[:, None]
        )
        inverse = np.linalg.pinv(gram / sizes[:, None] / sizes[:, :, None], hermitian=True)
        target = (pull - own) / sizes
        weights = np.einsum("nij,nj->ni", inverse, target)
        left = np.maximum(
            products.diagonal() - (weights * target).sum(axis=1), 1e-12 * products.diagonal()
        )
        before, group = group, weights.argmax(axis=1)
        if (group == before).all():
            break
    rows = np.arange(count)
    apart = (
        np.diagonal(inverse, axis1=1, axis2=2)
        + inverse[rows, group, group, None]
        - 2 * inverse[rows, group]
    )
    # Differenced noise is correlated, which halves the steps that count.
    variance = 2 * apart * left[:, None] / n_steps + _COEFFICIENT_SPREAD**2
    evidence = -0.5 * (weights[rows, group, None] - weights) ** 2 / variance
    # Each voltage against its own group alone: a split within one phase explains little.
    alone = products.diagonal() - target[rows, group] ** 2 * sizes[rows, group] ** 2 / (
        gram[rows, group, group] + 1e-300
    )
    return float(np.log(np.maximum(alone, left)).sum()), group, evidence
