"""All time steps compressed into at most one column per node."""

import numpy as np
from scipy.linalg import eigh, get_blas_funcs, qr

from pp_topoid._methods.arrays import Array, thin_svd

# Above this signal-to-noise power, a covariance matrix would round the weakest directions away.
_LARGEST_FOR_COVARIANCE = 1e12


def signal_columns(
    state: Array, variances: Array, most: int, unevenness: float = 1.0
) -> tuple[Array, float]:
    """Columns that obey I = Y V up to one step's noise, and hold all that the steps say about Y.

    The first is the mean. The others are the principal directions of the noise-scaled data whose
    singular value s exceeds what noise alone reaches, √T + √rows, each at the length at which its
    error is that of one step. Leaving out pure noise keeps it from passing for information when
    the loads move together.

    Args:
        unevenness: The factor on the rows, for noise that is stronger in some steps.

    Returns:
        The columns, and the typical power of the directions beyond `most`. That is about the
        misfit of the true grid, so it shows understated noise before any search.
    """
    n_steps = state.shape[1]
    mean = state.mean(axis=1, keepdims=True)
    scaled = state - mean
    scaled /= np.sqrt(variances)[:, None]
    energy = np.einsum("nt,nt->n", scaled, scaled.conj()).real
    live = energy > 0
    columns, leftover = np.zeros((len(state), 0), state.dtype), 0.0
    if live.any():
        scaled = scaled if live.all() else scaled[live]
        axes, values = _principal(scaled, energy.sum() / n_steps > _LARGEST_FOR_COVARIANCE)
        reach = np.sqrt(n_steps) + np.sqrt(live.sum() * unevenness)
        count = min(most, int(np.count_nonzero(values > reach)))
        lengths = _lengths(values[:count] ** 2 / n_steps, live.sum() * unevenness / n_steps)
        columns = np.zeros((len(state), count), state.dtype)
        columns[live] = axes[:, :count] * lengths * np.sqrt(n_steps)
        if len(values) > most + 2:
            leftover = float(np.median(values[most:]) ** 2 / max(len(values), live.sum(), n_steps))
    return np.c_[mean * np.sqrt(n_steps), columns * np.sqrt(variances)[:, None]], leftover


def _lengths(powers: Array, aspect: float) -> Array:
    """A signal of power λ shows as (1 + λ)(1 + γ/λ) in a matrix of γ rows per step."""
    middle = (powers - 1 - aspect) / 2
    signal = middle + np.sqrt(np.maximum(middle**2 - aspect, 0))
    return np.sqrt(signal * (signal + aspect) / (1 + signal))


def _principal(data: Array, exact: bool) -> tuple[Array, Array]:
    """Left singular vectors and singular values, falling."""
    rows, n_steps = data.shape
    if exact or n_steps < rows:
        if n_steps > rows:
            data = qr(data.T, mode="r", check_finite=False)[0][:rows].T
        return thin_svd(data)[:2]
    square = get_blas_funcs("herk" if np.iscomplexobj(data) else "syrk", (data,))
    values, axes = eigh(square(1.0, data), lower=False, check_finite=False, driver="evr")
    return axes[:, ::-1], np.sqrt(np.maximum(values[::-1], 0))
