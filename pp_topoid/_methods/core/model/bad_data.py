"""Gaps and outliers: found by normalised residuals, and replaced by what their step implies."""

import numpy as np
from scipy.linalg import eigh

from pp_topoid._methods.arrays import Array, thinned

# Gaussian noise passes this many standard deviations once in 1e10 readings.
_OUTLIER_LIMIT = 6.5
# Means and spreads are taken from this many steps.
_SAMPLED_STEPS = 1000
# In mean absolute deviations.
_SPIKE = 20.0
_MOST_OUTLIERS_PER_STEP = 4
# A channel that is off this often has a fault that lasts, and replacing it would hide that.
_MOST_OUTLIER_SHARE = 0.03
# As a share of the steps.
_LONG_OUTAGE = 0.15
_FILLING_ROUNDS = 4
_BLOCK_STEPS = 256


def repair_without_model(
    values: Array, missing: Array, outliers: Array, is_voltage: Array
) -> Array:
    """A first `repair`, from the channels' own covariance.

    It only rejects voltages: a load's sudden peak looks no different from a wrong reading.
    """
    sample: Array | slice = thinned(len(values), _SAMPLED_STEPS)
    if missing.any():
        # Filling a long outage from its own filled steps would converge too slowly.
        whole = np.flatnonzero(~missing[:, missing.mean(axis=0) > _LONG_OUTAGE].any(axis=1))
        if len(whole) > _LONG_OUTAGE * len(values):
            sample = whole[thinned(len(whole), _SAMPLED_STEPS)]
        present = ~missing[sample]
        mean = values[sample].sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
        np.copyto(values, mean, where=missing)
    elif not _has_spikes(values[:, : np.count_nonzero(is_voltage)], sample):
        return np.zeros((values.shape[1],) * 2)
    for _ in range(_FILLING_ROUNDS if missing.any() else 2):
        whitening = _own_whitening(values[sample])
        flagged = outliers.copy()
        unknown = repair(
            values, missing | flagged, outliers, is_voltage, whitening, voltages_only=True
        )
        outliers |= flagged
        if not (outliers.any() or missing.any()):
            break
    return unknown


def _has_spikes(voltages: Array, sample: Array | slice) -> bool:
    """Whether a voltage departs from the others of its step further than loads would move it."""

    def own(rows: Array) -> Array:
        return rows - rows.mean(axis=1, keepdims=True)

    usual = own(voltages[sample])
    centre = usual.mean(axis=0)
    limit = _SPIKE * abs(usual - centre).mean(axis=0)
    blocks = np.array_split(voltages, len(voltages) // _BLOCK_STEPS + 1)
    return any((abs(own(block) - centre) > limit).any() for block in blocks)


def _own_whitening(values: Array) -> Array:
    """Of the sample covariance. Directions that so few steps cannot measure get one variance."""
    scale = values.std(axis=0) + 1e-12 * abs(values).max()
    standard = (values - values.mean(axis=0)) / scale
    powers, axes = eigh(standard.T @ standard / len(values), check_finite=False)
    trusted = min(len(values) // 4 + 1, len(powers))
    floor = max(powers[-trusted], 1e-14 * powers[-1], np.finfo(float).eps)
    return (axes / np.sqrt(np.maximum(powers, floor))).T / scale


def repair(
    values: Array,
    missing: Array,
    outliers: Array,
    is_voltage: Array,
    whitening: Array,
    *,
    voltages_only: bool = False,
) -> Array:
    """Sets `outliers`, and replaces them and the gaps in `values`, all as steps by channels.

    Returns the covariance of what the gaps really held, summed over the steps. Expectation-
    maximisation adds it to the scatter; without it the filled values would seem free of noise.

    Args:
        whitening: Turns a step's channels into residuals that are independent and of one size.
    """
    sample = thinned(len(values), _SAMPLED_STEPS)
    usual = values[sample]
    centre, present = usual.mean(axis=0), ~missing[sample]
    spread = ((usual - centre) ** 2).sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
    # Where the residuals do not fix a value, it falls back to the channel's mean. That also keeps
    # a wrong grid from filling gaps with extremes which would then prove it.
    prior = 1 / (spread + 1e-24 * (centre**2).max() + np.finfo(float).tiny ** 0.5)
    precision = whitening.T @ whitening
    own = precision.diagonal()

    def fill(steps: Array, unknown: Array, covariance: Array | None = None) -> None:
        counts = unknown.sum(axis=1)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            for part in np.array_split(rows, -(-len(rows) * count // _BLOCK_STEPS)):
                at, lost = steps[part, None], np.nonzero(unknown[part])[1].reshape(-1, count)
                values[at, lost] = centre[lost]
                pull = np.take_along_axis((values[at[:, 0]] - centre) @ precision, lost, axis=1)
                blocks = precision[lost[:, :, None], lost[:, None]]
                blocks += (prior + 1e-12 * own)[lost][:, None] * np.eye(count)
                values[at, lost] -= np.linalg.solve(blocks, pull[..., None])[..., 0]
                if covariance is not None:
                    places = lost[:, :, None] * len(own) + lost[:, None]
                    np.add.at(covariance.reshape(-1), places.ravel(), np.linalg.inv(blocks).ravel())

    covariance = np.zeros(precision.shape)
    if missing.any():
        fill(np.arange(len(values)), missing, covariance)
    outliers[:] = False
    pulls = abs((values[sample] - centre) @ precision)
    # The median of |x| is 0.675 standard deviations. A wrong grid widens the residuals it touches.
    deviation = np.maximum(np.sqrt(own), np.median(pulls, axis=0) / 0.675)
    testable = (own > 1e-3 * prior) & (is_voltage | (not voltages_only))
    deviation = np.where(testable & (deviation > 0), deviation, np.inf)
    size = np.sqrt(centre**2 + spread) + np.finfo(float).tiny
    original: list[tuple[Array, Array]] = []
    quick, by_channel = (each.astype(np.float32) for each in (whitening.T, whitening / deviation))
    for start in range(0, len(values), _BLOCK_STEPS):
        steps = np.arange(start, min(start + _BLOCK_STEPS, len(values)))
        for _ in range(_MOST_OUTLIERS_PER_STEP):
            centred = values[steps] - centre
            normalised = abs(centred.astype(np.float32) @ quick @ by_channel)
            suspects = np.flatnonzero(normalised.max(axis=1, initial=0) > _OUTLIER_LIMIT)
            if not len(suspects):
                break
            steps, worst = steps[suspects], normalised[suspects].argmax(axis=1)
            before, rows = values[steps], np.arange(len(steps))
            pull = np.vecdot(centred[suspects], precision[worst])
            outliers[steps, worst] = True
            fill(steps, missing[steps] | outliers[steps])
            # The fall of χ², in which gaps of the same step no longer hide the wrong reading.
            fall = (
                pull
                * (before[rows, worst] - values[steps, worst])
                * own[worst]
                / deviation[worst] ** 2
            )
            # A power's error grows with the power, and reaches its neighbours' residuals.
            loads = np.where(is_voltage, 0, abs(values[steps]) / size).max(axis=1, initial=1)
            wrong = fall > (_OUTLIER_LIMIT * loads) ** 2
            values[steps[~wrong]], outliers[steps[~wrong], worst[~wrong]] = before[~wrong], False
            steps = steps[wrong]
            original.append((steps, before[wrong]))
    lasting = outliers.sum(axis=0) > max(_MOST_OUTLIER_SHARE * len(values), 2)
    for steps, before in reversed(original):
        values[np.ix_(steps, lasting)] = before[:, lasting]
    outliers[:, lasting] = False
    outliers &= ~missing
    return covariance
