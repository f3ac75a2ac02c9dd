"""What many readings share and no metered power explains.

It shows as eigenvalues of the whitened residuals' covariance beyond the Marchenko-Pastur edge. Such
is an unmetered load, a moving tap, or the gap between a sampled voltage and an averaged power.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.model.likelihood import Point
from pp_topoid._methods.core.model.series import Series

# Errors in proportion to varying powers are not quite Gaussian, which moves the edge.
_EDGE_MARGIN = 1.15
# As a share of the residuals, and as a squared cosine.
_FEW_DISTURBANCES, _SAME_DIRECTION = 0.4, 0.9
# An imbalance of this variance, over the meters' noise, is mostly a current that nobody reads.
_PLAIN_IMBALANCE = 10.0


def noise_edge(rows: int, steps: float) -> float:
    """The largest eigenvalue that the sample covariance of white noise reaches."""
    return float((1 + np.sqrt(rows / steps) + 2 / np.sqrt(steps)) ** 2 * _EDGE_MARGIN)


class Spectrum(NamedTuple):
    """Of the whitened residuals' covariance, rising. The first `bulk` are noise of one `level`."""

    powers: Array
    axes: Array
    bulk: int
    level: float

    @classmethod
    def of(
        cls,
        point: Point,
        scatter: Array,
        freedom: float,
        *,
        least_level: float = 0.0,
        bounded: Array | None = None,
    ) -> "Spectrum":
        """Without the quiet directions that lie mostly in `bounded` channels."""
        whitened = point.whitening @ scatter @ point.whitening.T / freedom
        powers, axes = eigh(whitened, check_finite=False, driver="evd")
        powers, rows = np.maximum(powers, 0), point.n_equations
        if bounded is not None and bounded.any():
            variance = point.model.variance[bounded]
            share = (axes.T @ point.noise_whitening[:, bounded]) ** 2 @ variance
            overstated = (share > 0.5) & (powers < 0.5)
            if overstated.sum() < rows:
                powers, axes = powers[~overstated], axes[:, ~overstated]
                rows -= int(overstated.sum())
        # From below: a level that starts high would take weak disturbances in.
        most = int(0.75 * min(rows, freedom))
        for count in range(most, -1, -1):
            bulk, left = len(powers) - count, rows - count
            level = max(powers[:bulk].sum() / left * freedom / (freedom - count), least_level)
            if not count or powers[bulk] > level * noise_edge(rows, freedom):
                break
        return cls(powers, axes, bulk, float(level))


def regression_inverse(scatter: Array) -> tuple[Array, int]:
    """The pseudo-inverse of the regressors' products, and their rank."""
    if not len(scatter):
        return scatter, 0
    scale = np.sqrt(scatter.diagonal()) + np.finfo(float).tiny ** 0.5
    powers, axes = eigh(scatter / scale / scale[:, None], check_finite=False)
    kept = powers > 1e-13 * powers[-1]
    axes = axes[:, kept] / scale[:, None]
    return axes / powers[kept] @ axes.T, int(kept.sum())


def beyond_the_powers(
    series: Series, point: Point, *, with_sources: bool
) -> tuple[Array, float, Array]:
    """The scatter that the loads' currents and the sources' voltages leave, its freedom, and the
    slopes of all channels on all."""
    channels, layout, scatter = series.channels, point.model.layout, series.moments.scatter
    drives = channels.at_source(layout) & channels.is_voltage & with_sources
    # The current of a constant power only repeats its voltage, disturbances and all.
    varies = channels.is_load(layout) & ~channels.assumed & ~series.is_constant
    regressors = np.flatnonzero(drives | varies)
    inverse, rank = regression_inverse(scatter[np.ix_(regressors, regressors)])
    slopes = np.zeros_like(scatter)
    slopes[:, regressors] = scatter[:, regressors] @ inverse
    explained = slopes[:, regressors] @ scatter[regressors]
    return scatter - explained, series.moments.count - 1 - rank, slopes


def following_the_imbalance(series: Series, point: Point) -> tuple[Array, bool]:
    """The scatter that goes with the sources' balance, and whether that is plainly off.

    Any wiring conserves the current, so a wrong one has no part in this.
    """
    rows, moments = point.operator[series.channels.n_effects :], series.moments
    rows = rows[:0] if len(series.channels.free) else rows
    shared = rows @ moments.scatter
    imbalance = shared @ rows.T
    noise = moments.count * (rows**2 @ point.model.variance)
    following = shared.T @ np.linalg.solve(imbalance + np.diag(noise), shared)
    return following, imbalance.trace() > _PLAIN_IMBALANCE * noise.sum()


def at_full_strength(
    spectrum: Spectrum, point: Point, scatter: Array, freedom: float
) -> tuple[Array, Array]:
    """The disturbances' axes and variances, with the part of them that the powers follow.

    Generators answer an unmetered load, so a regression on their powers leaves little of it but
    its direction. The residuals give its size; and a sharper direction, if theirs is the same.
    """
    axes, powers = spectrum.axes[:, spectrum.bulk :], spectrum.powers[spectrum.bulk :]
    # What the powers follow of a Q that nobody reads belongs in the impedances.
    unread = point.model.channels.assumed.any()
    if unread or not 0 < len(powers) <= _FEW_DISTURBANCES * point.n_equations:
        return axes, powers
    whitened = point.whitening @ scatter @ point.whitening.T / freedom
    # With angles a current has two parts, of which one may have been explained away.
    count = len(powers) + len(powers) % 2 * point.model.channels.has_angle.any()
    sizes, strongest = (each[..., -count:] for each in eigh(whitened, driver="evd"))
    # Along each axis one unit of the variance is the meters' noise, which may point anywhere.
    inside, excess = powers * ((strongest.T @ axes) ** 2).sum(axis=0), powers - spectrum.level
    if (inside > 0.5 * excess).all() and inside.sum() > _SAME_DIRECTION * excess.sum():
        return strongest, np.maximum(sizes, spectrum.level)
    sizes, mixes = eigh(axes.T @ whitened @ axes)
    return axes @ mixes, np.maximum(sizes, powers)


def as_channels(point: Point, pattern: Array) -> Array:
    """From residuals to the channels that show them: the effects, and the sources' currents."""
    channels, layout = point.model.channels, point.model.layout
    effects = channels.n_effects
    result = np.zeros((len(channels), pattern.shape[1]))
    result[:effects] = pattern[:effects]
    supply = channels.at_source(layout)
    supply[:effects] = False
    if supply.any() and pattern.size:
        result[supply] = np.linalg.lstsq(point.operator[effects:, supply], pattern[effects:])[0]
    return result
