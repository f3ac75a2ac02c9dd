"""Loads of one power factor, from whose magnitudes r and x cannot be told apart."""

import numpy as np

from pp_topoid._methods.arrays import Array, thinned
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.model.likelihood import Model
from pp_topoid._methods.core.model.noise import Noise
from pp_topoid._methods.core.model.series import Series

# Reactive power that parts from one power factor by less than this share of P tells nothing of x.
_LEAST_OWN_Q, _SAMPLED_STEPS = 0.002, 500


def mixes_r_and_x(series: Series, layout: Layout, noise: Noise) -> bool:
    """Whether magnitudes are all there is, and every load draws Q in the same ratio to P, if any.

    The losses would still tell a little, but that is less than the model's own errors.
    """
    channels, moments = series.channels, series.moments
    loads = channels.is_load(layout)
    if layout.dc or channels.has_angle.any() or not loads.any():
        return False
    steps = thinned(moments.count, _SAMPLED_STEPS)
    columns = np.unique(channels.column[channels.sensor[loads]])
    p, q = (np.nan_to_num(each[steps][:, columns]) for each in (series.problem.p, series.problem.q))
    left = q - p * np.vdot(p, q) / np.vdot(p, p) if p.any() else q
    errors = 4 * noise.variances.relative * np.vdot(q, q)
    return bool(np.vdot(left, left) <= errors + _LEAST_OWN_Q**2 * np.vdot(p, p))


def effective_resistance(series: Series, model: Model, impedance: Array) -> Array:
    """r + x Q/P, at the loads' one power factor."""
    channels = series.channels
    mean = channels.phasors(series.moments.mean[:, None])[:, 0] / channels.frame
    loads = np.isin(np.arange(len(mean)), channels.sensor[model.load_shape != 0])
    tangent = -mean[loads].imag.sum() / mean[loads].real.sum() if loads.any() else 0.0
    return impedance.real + tangent * impedance.imag
