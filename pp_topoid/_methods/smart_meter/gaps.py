"""Fills gaps and replaces spikes in rows that are jointly Gaussian with a precision matrix.

Before any fit that is the inverse of the sample covariance, and afterwards the model's.
"""

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.smart_meter.model import MeterPoint
from pp_topoid._methods.smart_meter.readings import Readings

_SPIKE_SIGMAS = 7.0
_GROSS_SIGMAS = 15.0
# Smaller errors, of a magnitude and against a power's standard deviation, can wait for the model.
_GROSS_PU, _GROSS_SHARE = 2e-3, 1.0
_GROSS_RANGES = 2.0
_STEPS_PER_ROW = 3
_MOST_PASSES = 4
_FAR_OFF = 2.0
_MOST_SPIKES_PER_STEP = 6
_CHUNK_ENTRIES = 2_000_000
_SAMPLE = 500


def without_model(readings: Readings) -> tuple[Array, Array]:
    """The values without gaps and gross errors, and a mask of the latter."""
    values = readings.values.copy()
    flat = values.reshape(-1, readings.n_steps)
    missing, rejected = np.isnan(flat), np.zeros(flat.shape, bool)
    if missing.any():
        flat[:] = np.where(missing, np.nanmean(flat, axis=1, keepdims=True), flat)
    rows = np.flatnonzero(readings.read)
    steps = readings.sample(max(_SAMPLE, 5 * len(rows)))
    is_power = rows >= readings.size
    gross = np.where(is_power, _GROSS_SHARE * flat[:, steps][rows].std(axis=1), _GROSS_PU)
    if len(steps) <= _STEPS_PER_ROW * len(rows):
        # So few steps do not tell how the powers hang together; each must speak for itself.
        gross[is_power], powers = np.inf, rows[is_power]
        low, middle, high = np.quantile(flat[powers], [0.1, 0.5, 0.9], axis=1, keepdims=True)
        rejected[powers] = (abs(flat[powers] - middle) > _GROSS_RANGES * (high - low)) & (
            high > low
        )
        flat[powers] = np.where(rejected[powers], middle, flat[powers])
    for count in range(_MOST_PASSES):
        centred = flat[rows] - flat[rows].mean(axis=1, keepdims=True)
        precision = _trimmed_precision(centred[:, steps])
        pull, unknown = precision @ centred, (missing | rejected)[rows]
        if unknown.any():
            change = _fill(precision, pull, unknown)
            flat[rows] += change
            pull += (sp.csr_array(change.T) @ precision).T
        if count == _MOST_PASSES - 1:
            break
        rejected[rows] |= _gross(pull, precision, steps, gross) & ~unknown
        if not (missing | rejected).any():
            break
    return values, rejected.reshape(values.shape)


def with_model(
    readings: Readings, values: Array, rejected: Array, rows: Array, slope: Array, point: MeterPoint
) -> tuple[Array | None, Array]:
    """The change of `rows` that fills the gaps and replaces the spikes, and a mask of those.

    Earlier spikes are tried again. `slope` is the change of each row per change of its value.
    """
    raw, effect = readings.values.reshape(rows.shape), point.effect
    read = readings.read.reshape(-1, 1)
    missing, earlier = np.isnan(raw) & read, rejected.reshape(rows.shape) & read
    whitened = effect @ rows
    lengths = np.einsum("ct,ct->t", whitened, whitened)
    usual = np.median(lengths)
    # A model that is far off would acquit them all.
    kept = earlier & (usual > _FAR_OFF * len(effect))
    missing, earlier = missing | kept, earlier & ~kept
    limit = usual + 6 * np.median(abs(lengths - usual)) + _SPIKE_SIGMAS**2 / 2
    steps = np.flatnonzero((missing | earlier).any(axis=0) | (lengths > limit))
    if not len(steps):
        return None, np.zeros_like(rejected)
    precision, sample = effect.T @ effect, readings.sample(_SAMPLE)
    own = np.where(read[:, 0], precision.diagonal(), np.inf)[:, None] + np.finfo(float).tiny
    scale = np.median((effect.T @ whitened[:, sample]) ** 2, axis=1, keepdims=True) / 0.455
    inflation = np.maximum(scale / own, 1)
    scale = own * inflation
    # Power noise grows with the power, so a peak load's step may be that much noisier.
    squares = np.mean(values[:, sample] ** 2, axis=1, keepdims=True) + np.finfo(float).tiny
    spreading = precision**2 * point.model.noise / own
    mean = rows.mean(axis=1, keepdims=True)
    hold = _prior_precision(readings, rows, mean)

    part = rows[:, steps] + np.where(earlier[:, steps], raw[:, steps] - values[:, steps], 0) * slope
    unknown, open_ = missing[:, steps], np.arange(len(steps))
    for attempt in range(_MOST_SPIKES_PER_STEP + 1):
        pull = effect.T @ (effect @ part[:, open_]) + hold @ (part[:, open_] - mean)
        part[:, open_] += _fill(precision + hold, pull, unknown[:, open_])
        excess = (effect.T @ (effect @ part[:, open_])) ** 2 / scale
        excess[unknown[:, open_]] = 0
        high = excess.max(axis=0) > _SPIKE_SIGMAS**2
        open_, excess = open_[high], excess[:, high]
        worst = (excess * inflation).argmax(axis=0)
        loading = np.einsum("tr,rt->t", spreading[worst], values[:, steps[open_]] ** 2 / squares)
        spiked = excess.max(axis=0, initial=0) > _SPIKE_SIGMAS**2 * loading
        open_ = open_[spiked]
        if not len(open_) or attempt == _MOST_SPIKES_PER_STEP:
            break
        unknown[worst[spiked], open_] = True
    if not unknown.any() and not earlier.any():
        return None, np.zeros_like(rejected)
    change, spikes = np.zeros_like(rows), np.zeros_like(missing)
    change[:, steps], spikes[:, steps] = part - rows[:, steps], unknown & ~missing[:, steps]
    return change, (spikes | kept).reshape(rejected.shape)


def _prior_precision(readings: Readings, rows: Array, mean: Array) -> Array:
    """Loads that share a profile tell more about each other than the voltages do."""
    loads = np.flatnonzero(readings.read.ravel() & (np.arange(len(rows)) >= readings.size))
    centred = rows[:, readings.sample(max(_SAMPLE, 5 * len(loads)))] - mean
    precision = np.diag(1 / (np.mean(centred**2, axis=1) + 1e-24))
    if centred.shape[1] > _STEPS_PER_ROW * len(loads) and np.isnan(readings.values).any():
        precision[np.ix_(loads, loads)] = _sample_precision(centred[loads])
    return precision


def _trimmed_precision(centred: Array) -> Array:
    """Without the steps that stand out, since a spike would widen the covariance and hide in it."""
    precision = _sample_precision(centred)
    for _ in range(3):
        lengths = np.einsum("rt,rt->t", centred, precision @ centred)
        usual = np.median(lengths)
        kept = lengths < usual + 5 * np.median(abs(lengths - usual))
        if kept.all() or kept.sum() <= _STEPS_PER_ROW * len(centred):
            break
        precision = _sample_precision(centred[:, kept])
    return precision


def _sample_precision(centred: Array) -> Array:
    """With few steps per row it is shrunk, lest each step explain itself."""
    covariance = centred @ centred.T / centred.shape[1]
    scale = np.sqrt(covariance.diagonal()) + 1e-12
    ridge = 1e-10 if centred.shape[1] > _STEPS_PER_ROW * len(centred) else 1e-2
    outer = np.outer(scale, scale)
    return np.linalg.inv(covariance / outer + ridge * np.eye(len(scale))) / outer


def _gross(pull: Array, precision: Array, steps: Array, least: Array) -> Array:
    """In each step the reading that the others predict worst, if by more than its `least`."""
    usual = 1.5 * np.median(abs(pull[:, steps]), axis=1, keepdims=True)
    excess = abs(pull) / np.sqrt(precision.diagonal())[:, None]
    # The second test spares meters whose rounded readings hardly ever change.
    far = (abs(pull) > _GROSS_SIGMAS * usual) & (
        abs(pull) > (least * precision.diagonal())[:, None]
    )
    return far & (excess == excess.max(axis=0))


def _fill(precision: Array, pull: Array, unknown: Array) -> Array:
    """The change of each column's unknown entries that brings their `pull` to zero."""
    change, counts = np.zeros_like(pull), unknown.sum(axis=0)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for steps in np.array_split(alike, len(alike) * count**2 // _CHUNK_ENTRIES + 1):
            rows = np.nonzero(unknown[:, steps].T)[1].reshape(-1, count)
            block = precision[rows[:, :, None], rows[:, None, :]] * (1 + 1e-12 * np.eye(count))
            at = rows, steps[:, None]
            change[at] = -np.linalg.solve(block, pull[at][..., None])[..., 0]
    return change
