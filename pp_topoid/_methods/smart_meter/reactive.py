"""Stands in for reactive powers that are not read: q = ratio·p, with an error of unknown size."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.readings import ASSUMED_Q_PER_P, P, Q
from pp_topoid._methods.smart_meter.setting import Setting, point_of

_RATIO_SPREAD = 0.3
# Even where q ignores p, a finite series shows some chance relation between them.
_SCATTER = 0.03**2, 1.0
_PROBE = 0.1


def scatter_of_ratios(setting: Setting, fit: Fit) -> float:
    """The variance of q/p among the nodes that explains the residuals."""
    point = point_of(fit)
    parts = np.array([setting.white, nz.reactive_shape(setting.states, setting.columns)])
    found = nz.scored(point.effect, point.whitened, point.model.noise, parts)[1]
    return float(np.clip(found, *_SCATTER))


def common_ratio(setting: Setting, fit: Fit) -> float:
    """The q/p that suits the drops over known branches. New branches fit any, so they tell none."""
    present, model = setting.states.q_per_p, point_of(fit).model
    if not setting.readings.known.nnz:
        return present

    def cost(change: float) -> float:
        columns = model.columns.reshape(3, setting.readings.size, -1).copy()
        columns[Q] -= change * columns[P] * setting.readings.assumed[:, None]
        other = replace(model, columns=columns.reshape(model.columns.shape))
        prior = (present + change - ASSUMED_Q_PER_P) ** 2 / (2 * _RATIO_SPREAD**2)
        return refit(replace(fit, model=other), most_steps=3).cost / fit.dispersion + prior

    below, here, above = cost(-_PROBE), cost(0.0), cost(_PROBE)
    curvature = below - 2 * here + above
    if not 0 < curvature < np.inf:
        return present
    step = _PROBE * (below - above) / (2 * curvature)
    return present + float(np.clip(step, -_RATIO_SPREAD, _RATIO_SPREAD))
