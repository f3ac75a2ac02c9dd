"""The noise: the meters' own, what many readings share, and how it lasts in time.

The meters' own noise has four variance components. What they do not explain is a disturbance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_toeplitz
from scipy.optimize import nnls

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.model.disturbances import (
    Spectrum,
    as_channels,
    at_full_strength,
    beyond_the_powers,
    following_the_imbalance,
    regression_inverse,
)
from pp_topoid._methods.core.model.likelihood import Point
from pp_topoid._methods.core.model.series import Series
from pp_topoid._methods.problem import NoiseLevels


class Variances(NamedTuple):
    """Of a magnitude, of an angle, of a power over its square, and of a power absolutely."""

    vm: float
    va: float
    relative: float
    absolute: float

    @classmethod
    def stated(cls, levels: NoiseLevels) -> "Variances":
        return cls(levels.vm**2, levels.va**2, levels.power**2, 0.0).floored()

    def floored(self) -> "Variances":
        return Variances(*np.maximum(self, FLOOR).tolist())

    @property
    def is_exact(self) -> bool:
        return bool((np.array(self) <= _EXACT_UP_TO * np.array(FLOOR)).all())


# Data are never trusted beyond this. Power flows stop at a mismatch near 1e-8 pu, and what they
# leave is systematic, so it would pass for tiny branches.
FLOOR = Variances(vm=1e-14, va=1e-14, relative=1e-13, absolute=1e-16)
# Readings that are converted with fitted angles keep errors of second order in the voltage drop.
_CONVERSION = Variances(vm=1e-12, va=0.0, relative=1e-8, absolute=0.0)
# Variances within these factors of the floor are rounding. A converted power has the most of it.
_EXACT_UP_TO = np.array([2, 2, 1e3, 1e5])
# No meter reads powers worse than this. More is a disturbance: the load, not its reading, is off.
_WORST_POWER_ERROR = 0.03
# That of a class 1 meter.
_USUAL_POWER_ERROR = 0.01
# A stated noise is kept while the residuals' variance is within this factor of it.
_TOLERATED_FACTOR = 1.3
# A regression on the powers needs this many steps to spare to tell disturbances from a wrong grid.
_LEAST_SPARE_STEPS = 20
# The share of a meter's variance in P that shows in its Q, and back.
_LEAK = 0.1**2
# A disturbance must exceed this many times the deviation that the powers' noise leaves of a misfit.
_TRACE_MARGIN = 2.0
_GUESS_NEIGHBOURS = 8
_MOST_LAGS = 16
_FILTER_STEPS = 4000
# A filter in time is worth its cost if it takes this share off the residuals' variance.
_LEAST_FILTER_GAIN = 0.02


@dataclass(frozen=True)
class Noise:
    """The components, and channels by disturbances of unit variance.

    Attributes:
        stated_misfit: If a stated noise was given up, the residuals' variance over it.
        strongest: The variance of the strongest disturbance over that of the meters' own noise.
        lack_of_fit: The residuals' variance over that of a free regression on the powers. An
            estimated noise takes up what a wrong grid leaves, and this shows it.
        widening: For each disturbance, the factor on its size in a fit.
    """

    variances: Variances
    disturbances: Array
    estimated: bool
    stated_misfit: float | None = None
    strongest: float = 0.0
    lack_of_fit: float = 1.0
    widening: Array | float = 1.0


def shapes(series: Series) -> Array:
    """Components by channels: each channel's variance is the sum of these times the components."""
    channels, moments = series.channels, series.moments
    squares = moments.squares
    power = ~channels.is_voltage
    angle = channels.is_voltage & ((channels.part == 1) | series.dc)
    result = np.array([channels.is_voltage & ~angle, angle, squares * power, power])
    # A meter's error in Q does not vanish with Q: some of its error in P leaks across, and back.
    result[2] += _LEAK * channels.of_other_part(squares) * power
    if (summed := series.problem.summed) is not None:
        injected = slice(channels.n_effects, None)
        result[2, injected] *= summed[
            channels.part[injected], channels.column[channels.sensor[injected]]
        ]
    if not series.dc:
        # A current is a power over a voltage, so it has the relative error of both.
        # Its mean's share is in `crosstalk`, if the voltage is a channel.
        squares = squares - (crosstalk(series) ** 2).sum(axis=1).astype(bool) * moments.mean**2
        result[0] += squares.clip(0) * power
        result[1] += channels.of_other_part(squares).clip(0) * power * channels.has_angle.any()
    return result


def _is_bounded(series: Series) -> Array:
    """Channels whose variance is only an upper bound, since it comes from the meter's other part.

    Such is a Q near zero. A simulated meter leaks nothing into it, and the error of an angle
    cancels between the currents that were computed with it.
    """
    channels, squares = series.channels, series.moments.squares
    return ~channels.is_voltage & (squares < _LEAK * channels.of_other_part(squares))


def crosstalk(series: Series) -> sp.csr_array:
    """δI = I (j δθ − δ|V| / |V|) at the mean readings, from voltage to current channels."""
    channels, mean = series.channels, series.moments.mean
    voltages = np.flatnonzero(channels.is_voltage & (not series.dc))
    channel_of = np.full((series.problem.vm.shape[1], 2), -1)
    channel_of[channels.column[channels.sensor[voltages]], channels.part[voltages]] = voltages
    rows = np.flatnonzero(~channels.is_voltage)
    sensors, origins = (
        channels.sensor[rows],
        channel_of[series.voltage_column[channels.sensor[rows]]],
    )
    current = channels.phasors(mean[:, None])[sensors, 0] / channels.direction[rows]
    size = np.where(origins[:, 0] >= 0, mean[origins[:, 0]], 1.0)
    values = -np.c_[current.real, current.imag] / size[:, None]
    at = np.repeat(rows, 2).reshape(-1, 2)[origins >= 0], origins[origins >= 0]
    return sp.csr_array((values[origins >= 0], at), shape=(len(channels),) * 2)


def channel_variances(series: Series, variances: Variances) -> Array:
    """For the fit's few columns: more than one step's noise, for outages and coarse rounding."""
    by_step = _with_conversion(series, variances) @ shapes(series)
    return by_step / series.read_share + _rounding_bias(series)


def _with_conversion(series: Series, variances: Variances) -> Array:
    return np.array(variances) + _conversion(series)


def _conversion(series: Series) -> Array:
    return np.array(_CONVERSION) * (not series.is_exact_conversion)


def _rounding_bias(series: Series) -> Array | float:
    """A magnitude that spans few steps Δ rounds with an error that follows it and does not average.

    For a deviation s, that is up to 2 exp(−2π² s²/Δ²) of the signal (Widrow and Kollár).
    """
    if not (step := series.resolution):
        return 0.0
    channels, moments = series.channels, series.moments
    spread = np.maximum(moments.scatter.diagonal() / moments.count / step**2 - 1 / 12, 1 / 24)
    bias = (2 * np.exp(-2 * np.pi**2 * spread) * step) ** 2 * spread
    return bias * moments.count * (channels.is_voltage & (channels.part == 0))


def first_noise(series: Series, stated: NoiseLevels | None) -> Noise:
    """What is stated, or else a guess from how well neighbouring readings predict each other."""
    none = np.zeros((len(series.channels), 0))
    if stated is not None:
        return Noise(Variances.stated(stated), none, estimated=False)
    channels, scatter, count = series.channels, series.moments.scatter, series.moments.count
    left = []
    along = np.flatnonzero(channels.is_voltage & (channels.part == 0))
    block = scatter[np.ix_(along, along)]
    distance = block.diagonal()[:, None] + block.diagonal() - 2 * block
    for row in range(0, len(along), len(along) // 50 + 1):
        near = channels.sensor[along[np.argsort(distance[row])[: _GUESS_NEIGHBOURS + 1]]]
        own = channels.terminal[channels.sensor] == channels.terminal[channels.sensor[along[row]]]
        others = np.flatnonzero((np.isin(channels.sensor, near) | own) & (scatter.diagonal() > 0))
        others = others[others != along[row]][: max(count // 2 - 1, 0)]
        weights = (
            regression_inverse(scatter[np.ix_(others, others)])[0] @ scatter[others, along[row]]
        )
        residual = scatter[along[row], along[row]] - weights @ scatter[others, along[row]]
        spread = 1 + (weights[channels.is_voltage[others]] ** 2).sum()
        left.append(residual / spread / max(count - 1 - len(others), 1))
    voltage = max(float(np.quantile(left, 0.25)), 0.0) if left else 0.0
    # Meters read powers some ten to a hundred times less exactly than voltages.
    relative = min(1e3 * voltage, (_WORST_POWER_ERROR / 10) ** 2)
    return Noise(Variances(voltage, voltage, relative, 0.0).floored(), none, estimated=True)


def estimate_noise(
    series: Series, point: Point, last: Noise, n_fitted: int, *, trust_grid: bool
) -> Noise:
    """The noise that a fit's residuals show.

    Disturbances come from what the metered powers do not explain by any linear law, so a wrong
    grid causes none. With too few steps for that, they need `trust_grid`.
    """
    moments, stated = series.moments, series.problem.noise
    freedom = moments.count - 1 - n_fitted / max(point.n_equations, 1)
    if freedom < 1 or not point.n_equations:
        return last
    by_component = shapes(series)

    def plain(variances: Variances) -> Point:
        variance = _with_conversion(series, variances) @ by_component
        model = replace(
            point.model,
            channels=series.channels,
            columns=moments.mean[:, None],
            variance=variance,
            disturbances=last.disturbances[:, :0],
        )
        return Point(model, point.parameters)

    variances, misfit, estimated = last.variances, None, True
    if stated is not None:
        here = plain(Variances.stated(stated))
        level = Spectrum.of(here, moments.scatter, freedom, bounded=_is_bounded(series)).level
        slack = _TOLERATED_FACTOR + 4 * np.sqrt(2 / (freedom * here.n_equations))
        if level < slack and (level > 1 / slack or Variances.stated(stated).is_exact):
            variances, estimated = Variances.stated(stated), False
        else:
            misfit = level
    for _ in range(8 if estimated else 0):
        here = plain(variances)
        before, variances = variances, _scoring_step(series, here, by_component, variances, freedom)
        change = np.log((np.array(variances) @ by_component) / (np.array(before) @ by_component))
        if np.quantile(abs(change), 0.9) < 0.1:
            break
    if estimated:
        here = plain(variances)

    # The sources' voltages drive currents through shunts and between each other. But a single one
    # also sags with an unmetered load, and would explain part of that away.
    for with_sources in (True, False):
        scatter, spare, slopes = beyond_the_powers(series, point, with_sources=with_sources)
        if spare < max(_LEAST_SPARE_STEPS, moments.count / 4):
            scatter, spare = moments.scatter * (trust_grid or last.strongest > 0), freedom
        spectrum = Spectrum.of(here, scatter, spare, least_level=1.0)
        if spectrum.bulk == len(spectrum.powers) or len(point.model.layout.sources) > 1:
            break
    # Exact powers of generators can give an unmetered load away whole, but it stays in the balance.
    following, is_unbalanced = following_the_imbalance(series, here)
    if is_unbalanced and spectrum.bulk == len(spectrum.powers) and (trust_grid or last.strongest):
        spectrum = Spectrum.of(here, following, freedom, least_level=1.0)
    axes, powers = at_full_strength(spectrum, here, moments.scatter, freedom)
    own = spectrum.powers @ (spectrum.axes.T @ axes) ** 2
    # Noisy powers leave a trace of a wrong wiring's misfit, which must not pass for a disturbance.
    seen = axes.T @ here.whitening
    trace = np.sqrt((seen @ slopes) ** 2 @ here.model.variance)
    proven = np.maximum(own, spectrum.level) + np.vecdot(seen @ following, seen) / freedom
    is_trace = own < (spectrum.level**0.5 + _TRACE_MARGIN * trace) ** 2
    powers = np.where(is_trace, np.minimum(powers, proven), powers)
    excess = (powers - spectrum.level).clip(0)
    pattern = here.factor @ (axes * np.sqrt(excess))
    quiet = spectrum.axes[:, : spectrum.bulk].T @ here.whitening
    left = np.vdot(quiet @ moments.scatter, quiet) / freedom
    lack = (
        left / (spectrum.powers[: spectrum.bulk].sum() + 1e-300)
        if estimated and scatter.any() and not variances.is_exact
        else 1.0
    )
    disturbances = as_channels(here, pattern)
    # What the powers follow does not average out over the steps: it all lies in their few columns.
    followed = (powers - own).clip(0) / excess.clip(1e-300)
    widening = np.sqrt(1 + followed * freedom / point.model.columns.shape[1])
    strongest = excess.max(initial=0)
    return Noise(variances, disturbances, estimated, misfit, strongest, float(lack), widening)


def _scoring_step(
    series: Series, point: Point, by_component: Array, variances: Variances, freedom: float
) -> Variances:
    """Fisher scoring on the directions that no disturbance dominates."""
    spectrum = Spectrum.of(point, series.moments.scatter, freedom, bounded=_is_bounded(series))
    quiet = spectrum.axes[:, : spectrum.bulk].T @ point.noise_whitening
    lost = len(spectrum.powers) - spectrum.bulk
    seen = by_component @ (spectrum.powers[: spectrum.bulk] @ quiet**2) * freedom / (freedom - lost)
    information = by_component @ (quiet.T @ quiet) ** 2 @ by_component.T
    scale = np.sqrt(information.diagonal()) + np.finfo(float).tiny ** 0.5
    # Components that the residuals cannot tell apart keep their proportions.
    hold, before = 1e-6 + 1 / freedom, _with_conversion(series, variances) * spectrum.level * scale
    root = np.linalg.cholesky(information / scale / scale[:, None] + hold * np.eye(len(scale)))
    solution = nnls(root.T, np.linalg.solve(root, seen / scale + hold * before))[0] / scale
    typical = np.median(by_component[2][by_component[3] > 0]) if by_component[3].any() else 0.0
    worst = np.array([np.inf, np.inf, 1, typical]) * _WORST_POWER_ERROR**2
    # A step to zero would leave the next one's weights without bounds.
    solution = np.maximum(solution, 1e-3 * np.array(variances) * min(spectrum.level, 1))
    solution = np.where(by_component.any(axis=1), np.minimum(solution, worst), 0)
    # Close voltages round alike, so their differences show less noise than each of them has.
    solution[0] = max(solution[0], series.resolution**2 / 12)
    if not series.channels.has_angle.any():
        solution[2] = max(
            solution[2], min(_imbalance(series, point, by_component[2]), _USUAL_POWER_ERROR**2)
        )
    return Variances(*(solution - _conversion(series))).floored()


def _imbalance(series: Series, point: Point, shape: Array) -> float:
    """The relative variance of the powers that the sources' balance shows; 0 if that is not read.

    Magnitudes tell little else of it, and its few rows would pass for disturbances.
    """
    if len(series.channels.free):
        return 0.0
    rows, moments = point.operator[series.channels.n_effects :], series.moments
    left = np.vecdot(rows @ moments.scatter, rows) / moments.count
    return float(np.min(left / (rows**2 @ shape + 1e-300)))


def whitening_taps(series: Series, point: Point) -> Array:
    """The autoregressive filter that the residuals ask for, scaled to keep white noise's size."""
    values = series.values[:_FILTER_STEPS]
    lags = min(_MOST_LAGS, len(values) // 50)
    if not lags:
        return np.ones(1)
    rows = slice(None, None, len(point.whitening) // 64 + 1)
    residual = values @ point.whitening[rows].T
    residual -= residual.mean(axis=0)
    products = np.array(
        [np.vdot(residual[lag:], residual[: len(residual) - lag]) for lag in range(lags + 1)]
    )
    if not products[0] > 0:
        return np.ones(1)
    weights = solve_toeplitz(products[:-1], products[1:])
    if weights @ products[1:] / products[0] < _LEAST_FILTER_GAIN + 3 * lags / residual.size:
        return np.ones(1)
    taps = np.r_[1, -weights]
    return taps / np.linalg.norm(taps)
