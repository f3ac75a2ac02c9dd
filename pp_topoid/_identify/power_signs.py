"""Finds meters that count generation as positive: all of them, or only some."""

import numpy as np
import scipy.linalg

from pp_topoid._errors import InputError
from pp_topoid._identify.sample import Sample, centred, spread_rows
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import Problem

_FEWEST_STEPS = 12
_MOST_NODES = 1000  # the regression's time grows with their cube
_SHARP = 0.12  # a coefficient's standard error that tells +1 from 0 and from -1
_REMEDY = "Consumption must be positive, as in res_bus; negate P and Q, or set the option "


def check_common_sign(problem: Problem, sample: Sample, nominal: Array) -> list[str]:
    """In a passive grid, injecting more at a bus raises its voltage and advances its angle.

    Voltage control can hide that, so an error needs a second witness: negative losses, or loads
    of the net that generate.
    """
    p, q = centred(sample.p), centred(sample.q)
    if sample.angle_swing.any():
        response = sample.angle_swing * p + sample.vm_swing * q
    else:
        response = sample.vm_swing * (p + q)
    by_step, by_node = response.sum(axis=1), response.sum(axis=0)
    contrary = (
        len(by_step) >= _FEWEST_STEPS
        and by_step.mean() < -3 * by_step.std() / np.sqrt(len(by_step))
        and (by_node < 0).sum() > 1.5 * (by_node > 0).sum()
    )
    if not contrary:
        return []
    finding = "The powers seem to count generation as positive: voltages rise with consumption"
    if _loads_generate(sample, nominal):
        raise InputError(f"{finding}, and the loads generate. {_REMEDY}generation_positive.")
    if _losses_are_negative(problem, sample):
        raise InputError(f"{finding}, and losses are negative. {_REMEDY}generation_positive.")
    sure = by_step.mean() < -6 * by_step.std() / np.sqrt(len(by_step))
    return [f"{finding}. {_REMEDY}generation_positive."] if sure else []


def _loads_generate(sample: Sample, nominal: Array) -> bool:
    readings = sample.p[:, nominal > 0]
    return bool((readings > 0).sum() > 9 * (readings < 0).sum())


def _losses_are_negative(problem: Problem, sample: Sample) -> bool:
    read = np.flatnonzero(~np.isnan(sample.p).all(axis=0))
    if not np.isin(problem.slacks, read).all():
        return False
    readings = sample.p[:, read]
    readings = readings[~np.isnan(readings).any(axis=1)]
    if len(readings) < _FEWEST_STEPS:
        return False
    losses, turnover = readings.sum(axis=1), abs(readings).sum(axis=1).mean()
    error = 4 * losses.std() / np.sqrt(len(losses)) + 1e-6 * turnover
    return bool(-0.15 * turnover < losses.mean() < -error)


def check_single_signs(problem: Problem, sample: Sample) -> list[str]:
    """The slacks make up for every change of power, so their power is minus the sum of the rest.

    Regressed on the others, it has the coefficient -1 for each bus that shares its sign
    convention, and +1 for each that does not.
    """
    varies = (centred(sample.p) ** 2).sum(axis=0) > 1e-18 * np.nansum(sample.p**2, axis=0)
    slacks = problem.slacks
    others = np.setdiff1d(np.flatnonzero(varies), slacks)
    if not len(slacks) or not varies[slacks].all() or not 2 <= len(others) <= _MOST_NODES:
        return []
    powers = centred(problem.p[spread_rows(problem.n_steps, 2 * len(others) + 100)])
    supplied, rest = powers[:, slacks].sum(axis=1), powers[:, others]
    if len(powers) < len(others) + _FEWEST_STEPS or not rest.any(axis=0).all():
        return []
    coefficient, error = _regression(rest, supplied)
    sharp = error < _SHARP
    contrary, usual = (sharp & (abs(coefficient - sign) < 0.45) for sign in (1, -1))
    if not contrary.any() or (contrary | usual).sum() < 0.9 * sharp.sum():
        return []
    imbalance = (supplied + rest.sum(axis=1)).std()
    mended = (supplied + rest @ np.where(coefficient > 0, -1, 1)).std()
    # Which group is right is for check_common_sign to say; the smaller one is named.
    odd = (
        others[contrary]
        if contrary.sum() <= usual.sum() + len(slacks)
        else np.r_[slacks, others[usual]]
    )
    finding = (
        f"The powers balance only with the sign reversed at buses {problem.named(odd)}, so these "
        f"or all the others count generation as positive. {_REMEDY}generation_positive to them."
    )
    if mended < 0.5 * imbalance or error[contrary].max() < _SHARP / 4:
        raise InputError(finding)
    return [finding]


def _regression(columns: Array, target: Array) -> tuple[Array, Array]:
    """Least squares with standard errors; those of collinear columns come out large."""
    scale = np.linalg.norm(columns, axis=0)
    scaled = columns / scale
    inverse = scipy.linalg.inv(scaled.T @ scaled + 1e-9 * np.eye(len(scale)))
    coefficient = inverse @ (scaled.T @ target)
    variance = ((target - scaled @ coefficient) ** 2).sum() / (len(target) - len(scale) - 1)
    variance += 1e-9 * (coefficient**2).sum()  # the bias that the ridge may cause
    return coefficient / scale, np.sqrt(variance * abs(inverse.diagonal())) / scale
