"""The course of the search: with or without junctions, and with or without the mean readings.

It first uses only how the readings vary, which meter offsets, charging and taps hardly touch. Then
it adds their means, which are worth far more but are kept only if lines can explain them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.score import MARGIN, score
from pp_topoid._methods.search.shunts import with_shunts
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.balance import CLOSELY, ROUGHLY, imbalance, without_culprits
from pp_topoid._methods.smart_meter.exact import sharpened
from pp_topoid._methods.smart_meter.readings import VM, P, Readings
from pp_topoid._methods.smart_meter.regression import shared_paths
from pp_topoid._methods.smart_meter.rounds import Round, converged, fitted
from pp_topoid._methods.smart_meter.setting import Setting, voltage_levels
from pp_topoid._methods.smart_meter.starts import junction_tree, mesh, metered_tree
from pp_topoid._methods.smart_meter.states import States

# A loop that the noise blurs can pass for this many junctions, but not for more.
_MOST_JUNCTIONS_OF_A_LOOP = 4
# A start that fits this many times worse than its rival is not pursued.
_HOPELESS = 30.0
_NEAR = 1.5  # a dispersion
# Lines have no conductance to speak of; shunts that take this share of the load are something else.
_LARGEST_SHUNT_SHARE = 0.1
_MOST_LEFT_OF_THE_MEAN = 4.0  # times the noise
# Sizes of shunts to try in turn, against a node's load.
_CHARGING_SHARES = 0.003, 0.02, 0.1, 0.5, 2.0


@dataclass(frozen=True)
class Inference:
    """The best round, and what qualifies it.

    Attributes:
        rival: A round of the other kind, with or without junctions, that fits about as well.
        imbalance: The share of the active power that the meters do not account for.
        released: Nodes whose power readings were set aside because of that.
    """

    best: Round
    rival: Round | None = None
    imbalance: float = 0.0
    released: tuple[int, ...] = ()


def infer(problem: Problem, readings: Readings, *, discover: bool) -> Inference:
    rough = _rough(problem, readings)
    # A search on powers that do not balance may be long and futile, so they are mended first.
    if (mended := _mended(rough, readings, discover)) is not None:
        return mended
    first = _inferred(rough, discover)
    if (mended := _mended(first.best, readings, discover)) is not None:
        return mended
    tolerance = CLOSELY if first.best.outcome.fits else ROUGHLY
    return replace(first, imbalance=imbalance(first.best, readings, tolerance))


def _mended(last: Round, metered: Readings, discover: bool) -> Inference | None:
    """The answer without the powers of a few nodes, if those are why `last` does not fit."""
    if last.outcome.fits or metered.assumed.any() or not imbalance(last, metered, CLOSELY):
        return None
    with suppress(LinAlgError):
        cured, released = without_culprits(last, metered)
        if released and cured.fit.dispersion < 2 * _NEAR and imbalance(cured, metered, CLOSELY):
            found = _inferred(_rough(cured.setting.problem, cured.setting.readings), discover)
            astray = imbalance(found.best, metered, CLOSELY)
            if astray and found.best.fit.dispersion < _NEAR:
                return replace(found, imbalance=astray, released=released)
    return None


def _rough(problem: Problem, readings: Readings) -> Round:
    states = States.flat(readings)
    noise = nz.guess(states) if problem.noise is None else nz.from_levels(problem.noise)
    setting = Setting(problem=problem, states=states, noise=noise)
    start = metered_tree(setting)
    # On long records a linearisation is dear, and the search makes its own.
    if problem.noise is not None and start.dispersion < _NEAR:
        return Round(setting, fitted(setting, start))
    return converged(setting, start, rewire=False)


def _inferred(rough: Round, discover: bool) -> Inference:
    setting = replace(rough.setting, tolerant=True)
    if setting.strays.size:
        rough = Round(setting, fitted(setting, setting.refit(rough.fit)))
    rough = replace(rough, setting=setting)
    varying = _contest(rough, _best_tree(rough, discover))
    found = _decided(varying)
    best = found.best
    is_unmetered = best.setting.strays.size and imbalance(best, best.setting.readings, CLOSELY)
    # At one power factor, the mean would ask for angles that the readings cannot give.
    if not is_unmetered and not best.setting.states.in_step:
        found = _best_with_mean(varying, best, discover) or found
    return replace(found, best=sharpened(found.best)) if found.best.setting.exact else found


def _best_with_mean(varying: list[Round], best: Round, discover: bool) -> Inference | None:
    """None if no grid of lines explains the mean readings."""
    whole = []
    for each in _ranked(varying, 10 * MARGIN):
        if (start := _with_mean(each)) is None:
            continue
        found = converged(start.setting, start.fit, rewire=True, discover=discover)
        # What only the mean reveals may be a junction or a loop.
        is_open = len(varying) == 1 and each.setting.hidden and not _uses_hidden_nodes(each)
        is_near = found.fit.dispersion < 2 * _NEAR * each.fit.dispersion
        whole += _contest(start, found) if is_open and is_near else [found]
    if not whole:
        return None
    decided = _decided(whole)
    return decided if _lines_explain_the_mean(decided.best, best) else None


def _best_tree(rough: Round, discover: bool) -> Round:
    """Its branches may end at unmetered nodes."""
    setting, trees = replace(rough.setting, hidden=True), []
    regressed = _regressed_tree(rough, discover) if rough.fit.dispersion > _NEAR else None
    if regressed is not None and regressed.fit.dispersion < rough.fit.dispersion:
        trees.append(_continued(regressed, regressed.setting, discover))
    # Correlated loads spoil the regression, but not the growing of junctions one by one.
    if not any(each.outcome.fits for each in trees):
        trees.append(_continued(rough, setting, discover))
    return _ranked(trees, 0)[0]


def _contest(metered: Round, tree: Round) -> list[Round]:
    """The tree, the best grid over the metered nodes, or both if either may be right."""
    is_near = tree.fit.dispersion < _NEAR
    if tree.setting.readings.assumed.any() or (
        is_near and tree.junctions > _MOST_JUNCTIONS_OF_A_LOOP
    ):
        return [tree]
    if _uses_hidden_nodes(tree):
        return [_plain(metered), tree]
    return [tree if is_near and not tree.outcome.here.additions() else _plain(tree)]


def _plain(tree: Round) -> Round:
    """The best grid over the metered nodes."""
    setting, starts = replace(tree.setting, hidden=False), [tree]
    if tree.fit.dispersion > 2:
        meshed = mesh(setting, shared_paths(setting, tree.fit))
        # A dense start has only fitted the noise of the regression, and is dear to thin out.
        if meshed is not None and len(meshed.pairs) < 2 * len(tree.fit.pairs):
            with suppress(LinAlgError):
                starts.append(converged(setting, meshed, rewire=False))
    found = []
    for start in sorted(starts, key=lambda each: each.fit.dispersion):
        found.append(_continued(start, replace(start.setting, hidden=False), False))
        if found[-1].fit.dispersion < 2:
            break
    return _ranked(found, 0)[0]


def _regressed_tree(rough: Round, discover: bool) -> Round | None:
    setting = replace(rough.setting, hidden=True)
    if not discover and setting.problem.metered.all():
        return None
    start = junction_tree(setting, shared_paths(setting, rough.fit), discover=discover)
    if start is None:
        return None
    start = refit(start, most_steps=5)
    if start.dispersion > _HOPELESS * rough.fit.dispersion:
        return None
    return converged(setting, start, rewire=False)


def _continued(last: Round, setting: Setting, discover: bool) -> Round:
    fit = setting.refit(last.fit)
    return converged(setting, fit, rewire=True, discover=discover, linearised=True)


def _with_mean(last: Round) -> Round | None:
    """A start for the search with the mean readings; None if that would be long and futile."""
    setting = replace(last.setting, uses_mean=True)
    fit = setting.refit(last.fit)
    precision = fit.shunt_precision.copy()
    precision[_tapped(setting, fit)] = 0.0
    start = refit(with_shunts(fit, precision))
    typical = np.sqrt(setting.states.squares.sum(axis=0)).mean()
    # Charging must be in before the angles are guessed anew. The search then narrows its prior.
    for share in _CHARGING_SHARES:
        if start.dispersion < 2 * last.fit.dispersion:
            break
        wider = precision.copy()
        wider[fit.pairs] = np.minimum(precision[fit.pairs], (share * typical) ** -2)
        start = refit(with_shunts(fit, wider))
    else:
        if _has_absurd_shunts(setting, start):
            return None
    return Round(setting, fitted(setting, start))


def _tapped(setting: Setting, fit: Fit) -> Array:
    """The ends of new transformers. A tap looks like two large shunts."""
    levels = voltage_levels(setting, fit)[fit.pairs]
    return fit.pairs[levels[:, 0] != levels[:, 1]]


def _uses_hidden_nodes(each: Round) -> bool:
    return not np.isin(each.fit.pairs, np.flatnonzero(each.setting.readings.read[VM])).all()


def _handicaps(rounds: list[Round]) -> list[float]:
    """Each score above the best, averaged over all their settings, since each suits its own."""
    if len(rounds) < 2:
        return [0.0] * len(rounds)
    scores = np.array(
        [[score(refit(judge.setting.refit(each.fit))) for each in rounds] for judge in rounds]
    ).mean(axis=0)
    # A star and a triangle fit alike. Distribution grids are built of stars.
    scores -= [MARGIN * _uses_hidden_nodes(each) for each in rounds]
    return list(np.nan_to_num(scores - scores.min(), nan=0.0))


def _ranked(rounds: list[Round], within: float) -> list[Round]:
    handicaps = _handicaps(rounds)
    return [rounds[each] for each in np.argsort(handicaps) if handicaps[each] <= within]


def _decided(rounds: list[Round]) -> Inference:
    best, *rivals = _ranked(rounds, 3 * MARGIN)
    return Inference(best, rivals[0] if rivals else None)


def _has_absurd_shunts(setting: Setting, fit: Fit) -> bool:
    ordinary = tm.is_shunt(fit.terms) & ~np.isin(fit.terms[:, 0], _tapped(setting, fit))
    load = np.sqrt(setting.states.squares[0, setting.readings.read[P]]).sum() / 2
    return bool(abs(fit.values[ordinary].real).sum() > _LARGEST_SHUNT_SHARE * load)


def _lines_explain_the_mean(whole: Round, varying: Round) -> bool:
    fit = whole.fit
    # Among the many patterns, the mean's own misfit would go unnoticed.
    left = np.mean(whole.point.whitened[:, 0] ** 2) / varying.fit.dispersion
    if left > _MOST_LEFT_OF_THE_MEAN or _has_absurd_shunts(whole.setting, fit):
        return False
    if whole.outcome.fits and whole.setting.noise == varying.setting.noise:
        return True
    alike = replace(whole.setting, noise=varying.setting.noise)
    chance = 3 / np.sqrt(fit.freedom)
    return bool(refit(alike.refit(fit)).dispersion < (1.2 + chance) * varying.fit.dispersion)
