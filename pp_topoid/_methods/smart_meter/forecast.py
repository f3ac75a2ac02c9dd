"""What each regrouping would do to the cost, with all other values refitted, in closed form.

On a tree the magnitudes are linear in the impedances: each branch lowers all voltages beyond it by
its impedance times its flow. So a regrouping replaces one regressor by another, and the
Gauss-Newton expansion in impedances foresees it well, which the one in admittances does not. In a
loop the same holds for branches that are short against the loop, and only those are in doubt.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.blocks import adjoint, diagonal_blocks, inverse, statistic, times
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.smart_meter.model import USUAL_ANGLE, real_blocks
from pp_topoid._methods.smart_meter.regrouping import NEW, Regrouping
from pp_topoid._methods.smart_meter.setting import point_of

_ALONG = np.array([[np.cos(USUAL_ANGLE)], [np.sin(USUAL_ANGLE)]])
_ACROSS = np.eye(2) - _ALONG @ _ALONG.T
# A new branch that the data would make negative starts at this share of its standard deviation.
_SHORTEST = 0.3


class Forecast:
    """Values are impedances for branches and admittances for shunts, as real columns of two.

    Attributes:
        change: Of the cost, for each regrouping. A negative impedance counts as zero.
    """

    def __init__(self, fit: Fit, changes: list[Regrouping]) -> None:
        self.fit, self._spread = fit, point_of(fit).model.angle_spread
        self._across = np.array([each.across for each in changes])
        self._merges = np.array([each.merges for each in changes])
        # The ridge holds the impedance of a branch without flow, at one nat for the longest one.
        self._ridge = abs(fit.admittance).min() ** 2
        # A change δz of a branch's impedance changes the nodal matrix by δz (j y a)(j y a)ᵀ.
        scale = np.where(fit.is_branch, 1j * fit.values, 1)
        self._products = point_of(fit).products(fit.terms, scale)
        self._expand_present()
        stiffness, pull = self._expand_new(changes)

        replaces = (self._across != NEW)[:, None, None]
        self._hold = inverse(diagonal_blocks(self._covariance, 2))[self._across] * replaces
        own = self._response[self._across, :, np.arange(len(changes))]
        force = times(self._hold, self._optimum[self._across])
        loss = times(adjoint(force), self._optimum[self._across])[:, 0, 0]
        loss *= tm.is_physical(fit.values[self._across])
        stiffness += times(adjoint(own), times(self._hold, own))
        gain, self._new = self._best_new(stiffness, pull + times(adjoint(own), force))
        self._new[self._merges] = 0
        self.change = loss - np.where(self._merges, 0, gain)

    def impedances(self, rows: list[int]) -> tuple[Array, Array]:
        """Those of all terms after the regroupings `rows`, and those that their new flows pass."""
        values = self._optimum.copy()
        covariance = self._covariance.reshape(len(values), 2, -1, 2)
        for row in rows:
            term, shift = self._across[row], self._response[:, :, row] @ self._new[row]
            force = self._hold[row] @ (self._optimum[term] - shift[term])
            values -= shift + covariance[:, :, term] @ force
        values, present = _complex(values), 1 / self.fit.values[self.fit.is_branch]
        # The sum of several forecasts may overshoot.
        guess = values[self.fit.is_branch]
        values[self.fit.is_branch] = np.where(guess.real + guess.imag > 0, guess, present)
        return values, np.where(self._merges[rows], 1, _complex(self._new[rows]))

    def _expand_present(self) -> None:
        fit, (weight, moment, pseudo_weight, pseudo_moment, gradient) = self.fit, self._products
        values, count = fit.values.copy(), len(fit.terms)
        values[fit.is_branch] = 1 / fit.admittance
        prior = fit.prior_precision(fit.terms)[:, None, None] * np.eye(2)
        prior[fit.is_branch] = self._angle_prior(abs(values[fit.is_branch]))
        ridge = np.where(fit.is_branch, self._ridge, fit.ridge(fit.terms))
        information = real_blocks(weight * moment, pseudo_weight * pseudo_moment)
        information[np.arange(count), :, np.arange(count)] += prior
        information = information.reshape(2 * count, -1)
        np.fill_diagonal(information, information.diagonal() * (1 + 1e-12) + np.repeat(ridge, 2))
        self._covariance = cho_solve(cho_factor(information), np.eye(2 * count))
        gradient = _real(gradient.diagonal()) - prior @ _real(values)
        self._step = self._covariance @ gradient.ravel()
        self._optimum = _real(values) + self._step.reshape(-1, 2, 1)

    def _expand_new(self, changes: list[Regrouping]) -> tuple[Array, Array]:
        """The information and the gradient of each new flow, less what the present ones explain."""
        count = len(self.fit.terms)
        row, term, sign = np.array(
            [(row, *part) for row, each in enumerate(changes) for part in each.flow()]
        ).T
        sums = sp.csr_array((sign, (row, term)), shape=(len(changes), count))
        mixed = [each @ sums.T for each in self._products]
        own = [np.add.reduceat(each[term, row] * sign, sums.indptr[:-1]) for each in mixed]
        cross = real_blocks(mixed[0] * mixed[1], mixed[2] * mixed[3]).reshape(2 * count, -1)
        self._response = (self._covariance @ cross).reshape(count, 2, -1, 2)
        left, right = (each.reshape(2 * count, -1, 2) for each in (cross, self._response))
        whole = real_blocks((own[0] * own[1])[:, None], (own[2] * own[3])[:, None])[:, :, 0]
        stiffness = whole - left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
        # Of a flow that the present ones explain, rounding leaves a rest of any sign.
        stiffness += (self._ridge + 1e-10 * abs(whole[:, :1, :1])) * np.eye(2)
        return stiffness, _real(own[4]) - (self._step @ cross).reshape(-1, 2, 1)

    def _best_new(self, stiffness: Array, pull: Array) -> tuple[Array, Array]:
        """The gain and the impedance of each new flow, under the prior on its angle."""
        along = abs(_ALONG.T @ stiffness @ _ALONG)[:, 0, 0]
        length = (_ALONG.T @ pull)[:, 0, 0] / along
        least = _SHORTEST / np.sqrt(2 * along)
        stiffness = stiffness + self._angle_prior(np.maximum(length, least))
        value = times(inverse(stiffness), pull)
        parallel = (_ALONG.T @ value)[:, 0, 0]
        least = np.minimum(least, np.median(1 / abs(self.fit.admittance)))
        value[parallel < least] = least[parallel < least, None, None] * _ALONG
        return statistic(pull, stiffness) * (parallel > 0), value

    def _angle_prior(self, length: Array) -> Array:
        return _ACROSS / (2 * (self._spread * length[:, None, None]) ** 2)


def _real(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=1)[..., None]


def _complex(columns: Array) -> Array:
    return columns[:, 0, 0] + 1j * columns[:, 1, 0]
