"""The last digits of a fit to exact data."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.search.fit import polished
from pp_topoid._methods.smart_meter.rounds import Round
from pp_topoid._methods.smart_meter.setting import point_of

_MOST_ROUNDS = 30
# The data count as this many times finer than the noise floor, so that no prior has a say.
_SHARPER = 300.0
_SETTLED = 1e-7


def sharpened(last: Round) -> Round:
    """Fits and linearises in turn until no value changes.

    Shunts move the angles about as much as the voltages move their currents, so with charging the
    plain alternation crawls. Anderson's mixing of the earlier rounds overcomes that.
    """
    best, results, changes = last, [], []
    metric = last.fit.factor.T
    for _ in range(_MOST_ROUNDS):
        for _ in range(2):
            states = last.setting.states.updated(last.point, last.setting.uses_mean)
            setting = replace(last.setting, states=states)
            if (fit := setting.refit(last.fit)).cost == np.inf:
                return best
            last = Round(setting, replace(last.outcome, here=type(last.outcome.here)(fit)))
        best = min(best, last, key=lambda each: each.misfit)
        model = point_of(fit).model
        sharp = polished(replace(fit, model=replace(model, columns=_SHARPER * model.columns)))
        change = sharp.values - fit.values
        if (abs(change) < _SETTLED * fit.strength[fit.terms[:, 0]]).all():
            break
        results.append(sharp.values)
        changes.append(metric @ fit.packed(change))
        mix = np.linalg.lstsq((changes[-1] - np.array(changes)).T, changes[-1], rcond=1e-10)[0]
        fit = fit.with_terms(fit.terms, results[-1] - mix @ (results[-1] - np.array(results)))
        if fit.cost == np.inf:
            break
        last = Round(setting, replace(last.outcome, here=type(last.outcome.here)(fit)))
    return best
