"""Tells line charging and transformer ratios from plain shunts.

A nodal matrix holds only their sum at each node. Of all splits, a linear program picks the one
that leaves the least to plain shunts; among equals, the one whose charging is most nearly
proportional to the lines' impedance, as it is for lines of one type.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pp_topoid._methods.arrays import Array, incidence

_TIE_BREAK = 1e-4
# No tap changer or winding mismatch goes beyond this ratio.
_LOG_RATIO_LIMIT = np.log(1.25)


class Parts(NamedTuple):
    """Per unit: each branch's total charging susceptance and ratio, and each node's remainder."""

    charging: Array
    ratio: Array
    remainder: Array


def split_shunts(pairs: Array, admittance: Array, is_line: Array, shunt: Array) -> Parts:
    """`admittance` is the coupling y/ratio; a ratio sits at a pair's first node."""
    size, count = len(shunt), len(pairs)
    charging, ratio = np.zeros(count), np.ones(count)
    if not count or not shunt.any():
        return Parts(charging, ratio, shunt)
    edges = incidence(pairs, size)
    first, second = edges.maximum(0), (-edges).maximum(0)
    halves = 0.5j * (first + second)

    def remainder() -> Array:
        taps = first @ (admittance * (1 / ratio - 1)) + second @ (admittance * (ratio - 1))
        return shunt - taps - halves @ charging

    length = np.where(is_line, 1 / abs(admittance), 0)
    reach = abs(halves) @ length
    typical = max(np.median(shunt.imag[reach > 0] / reach[reach > 0]), 0) if reach.any() else 0
    # The ratios enter non-linearly, so Newton steps follow the first solve.
    for _ in range(1 if is_line.all() else 4):
        by_log_ratio = second.multiply(admittance * ratio) - first.multiply(admittance / ratio)
        charging = typical * length
        log_ratio = np.log(ratio)
        step = _least_remainder(
            sp.csr_array(
                halves.multiply(is_line) + by_log_ratio.multiply(~is_line / abs(admittance))
            ),
            remainder(),
            lower=np.where(is_line, -charging, (-_LOG_RATIO_LIMIT - log_ratio) * abs(admittance)),
            upper=np.where(is_line, np.inf, (_LOG_RATIO_LIMIT - log_ratio) * abs(admittance)),
        )
        charging = np.maximum(charging + step * is_line, 0)
        ratio = ratio * np.exp(step * ~is_line / abs(admittance))
    rest = remainder()
    rest[abs(rest) < 1e-11 * (abs(edges) @ abs(admittance))] = 0
    return Parts(charging, ratio, rest)


def _least_remainder(effect: sp.csr_array, target: Array, lower: Array, upper: Array) -> Array:
    """The x within bounds that minimises |target − effect x|₁ + a trace of |x|₁."""
    count, scale = effect.shape[1], abs(target).max()
    if not scale:
        return np.zeros(count)
    real = sp.vstack([effect.real, effect.imag])
    slack = sp.eye_array(real.shape[0])
    room = np.r_[np.maximum(upper, 0), np.maximum(-lower, 0), np.full(2 * real.shape[0], np.inf)]
    solution = linprog(
        np.r_[np.full(2 * count, _TIE_BREAK), np.ones(2 * real.shape[0])],
        A_eq=sp.hstack([real, -real, slack, -slack]),
        b_eq=np.r_[target.real, target.imag] / scale,
        bounds=np.c_[np.zeros(len(room)), room / scale],
    )
    if not solution.success:
        return np.zeros(count)
    return (solution.x[:count] - solution.x[count : 2 * count]) * scale
