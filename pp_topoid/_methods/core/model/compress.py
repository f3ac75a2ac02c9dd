"""All steps as a few columns, so that a search does not slow down with the record's length."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.core.model.disturbances import noise_edge
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.model.likelihood import Model
from pp_topoid._methods.core.model.noise import Noise, channel_variances, crosstalk
from pp_topoid._methods.core.model.series import Series

# A disturbance of this variance, over the meters' noise, is no chance.
PLAIN_DISTURBANCE = 2.0
# A disturbance's direction comes from the last fit. Weights of a larger ratio than this, along and
# across it, would hold the next fit to that one's errors.
_MOST_CONTRAST = 1e6
# An unmetered load's mean is about this many times its standard deviation.
_MEAN_PER_DEVIATION = 3.0
# With fewer columns than this, the variation alone says too little.
FEW_COLUMNS = 4
# Against one step: a mean of this weight still settles what nothing else does.
_FAINT_MEAN = 0.01


def without_mean(model: Model, n_steps: int) -> Model:
    """For a first search, which the meters' offsets, taps and unmetered loads must not mislead."""
    if model.columns.shape[1] < FEW_COLUMNS:
        return model
    weights = np.ones(model.columns.shape[1])
    weights[0] = _FAINT_MEAN / np.sqrt(n_steps)
    return replace(model, columns=model.columns * weights)


def formulate(layout: Layout, series: Series, noise: Noise) -> Model:
    """The model whose columns are the mean and the principal components above the noise.

    A disturbance is no mere noise: it has a mean, and follows the loads' common shape. So beside
    one, those two columns count only as much as that leaves of them.
    """
    moments, channels = series.moments, series.channels
    variance = channel_variances(series, noise.variances) * max(noise.strongest / _MOST_CONTRAST, 1)
    scatter, special = moments.scatter, [moments.mean * moments.mean_weight * moments.count**0.5]
    at_source, is_load = channels.at_source(layout), channels.is_load(layout)
    if noise.strongest > PLAIN_DISTURBANCE:
        special[0] = special[0] / np.sqrt(1 + moments.count * _MEAN_PER_DEVIATION**2)
        if (shape := _common_shape(scatter, is_load, moments.count)) is not None:
            scatter = scatter - np.outer(shape, shape)
            special.append(shape / np.sqrt(1 + moments.count))
    most = int(np.sum(~channels.is_voltage & ~at_source)) + 2 * layout.phases * len(layout.sources)
    most = min(most, 2 * layout.phases * (layout.size + 1), moments.count - 1)
    # The crosstalk's square is zero, so subtracting it once leaves independent noises.
    mixing = crosstalk(series)
    scatter = scatter - mixing @ scatter
    scatter, shared = (
        scatter.T - mixing @ scatter.T,
        noise.disturbances - mixing @ noise.disturbances,
    )
    components = _components(scatter, moments.count, variance, shared, most)
    components += mixing @ components

    consumes = is_load & (channels.part == 0) & (moments.mean < 0)
    return Model(
        layout=layout,
        channels=channels,
        columns=np.column_stack([*special, components]),
        variance=variance,
        crosstalk=mixing,
        disturbances=noise.disturbances * noise.widening,
        load_shape=consumes / (moments.mean @ consumes or 1.0),
    )


def _common_shape(scatter: Array, is_load: Array, count: int) -> Array | None:
    """The column of the loads' first principal component, if it is more than chance."""
    loads = np.flatnonzero(is_load & (scatter.diagonal() > 0))
    if len(loads) < 2:
        return None
    scale = np.sqrt(scatter.diagonal()[loads])
    last = len(loads) - 1
    correlation = scatter[np.ix_(loads, loads)] / scale / scale[:, None]
    power, axis = eigh(correlation, subset_by_index=(last, last), check_finite=False)
    if power[0] < 1.2 * (1 + np.sqrt(len(loads) / count)) ** 2:
        return None
    return scatter[:, loads] @ (axis[:, 0] / scale) / np.sqrt(power[0])


def _components(
    scatter: Array, count: int, variance: Array, disturbances: Array, most: int
) -> Array:
    """Directions whose singular value exceeds √steps + √channels, which noise alone reaches.

    Each has the length at which its error is that of one step. Leaving out pure noise keeps it from
    passing for information when the loads move together.
    """
    deviation = np.sqrt(variance)
    whitened = scatter / deviation / deviation[:, None]
    shared, sizes = np.zeros((len(variance), 0)), np.zeros(0)
    if disturbances.size:
        shared, sizes, _ = thin_svd(disturbances / deviation[:, None])
    stretch = np.sqrt(1 + sizes**2)

    def scaled(matrix: Array, factors: Array) -> Array:
        return matrix + (shared * (factors - 1)) @ (shared.T @ matrix)

    whitened = scaled(scaled(whitened, 1 / stretch).T, 1 / stretch)
    powers, axes = eigh(whitened / count, check_finite=False, driver="evd")
    aspect = len(variance) / count
    edge = max(noise_edge(len(variance), count), 1e-14 * powers[-1])
    kept = np.flatnonzero(powers > edge)[::-1][:most]
    # A signal of power λ shows as (1 + λ)(1 + γ/λ) in a matrix of γ rows per step.
    middle = (powers[kept] - 1 - aspect) / 2
    signal = middle + np.sqrt(np.maximum(middle**2 - aspect, 0))
    lengths = np.sqrt(count * signal * (signal + aspect) / (1 + signal))
    return deviation[:, None] * scaled(axes[:, kept] * lengths, stretch)
