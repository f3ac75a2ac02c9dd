"""The errors-in-variables likelihood of the linearised AC equations, with the angles unknown.

Each node has four real variables: the parts of its voltage w and of its current c, both in the
frame E of its mean angle. They obey r = E c − Y E w − E D conj(w) = 0 (see `states`). A variable
is read with noise, exact or free; Im w, which stands for the angle, is free. Eliminating all of
them leaves the whitened residual ρ = Re(U r), and the cost |ρ|²/2. So the Gauss-Newton terms are
products of UᴴU and UᵀU with the moments and pseudo-moments of the cleaned voltages.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, lu, qr, solve_triangular

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.model import Layout
from pp_topoid._methods.smart_meter.radial import tree_admittances

# Impedances lie in the first quadrant. This weak prior holds what a fixed power factor leaves free.
USUAL_ANGLE, ANGLE_SPREAD = np.pi / 4, 0.5
# Below this size, dense products are faster than sparse ones.
_DENSE_BELOW = 80


@dataclass(frozen=True, kw_only=True)
class MeterModel:
    """Nodes beyond those that the arrays cover are junctions: unmetered and idle.

    Attributes:
        columns: Re w, Re c and Im c of all nodes in turn, by compressed steps.
        variances: Of each row. Infinite where it is free, and zero where it is exact.
        strays: Errors that the rows share, as columns of one standard deviation.
        turn, load: The diagonals of E and D.
        references: One node per island, whose angle is zero.
    """

    layout: Layout
    columns: Array
    variances: Array
    strays: Array
    known: sp.csr_array
    turn: Array
    load: Array
    references: Array
    angle_spread: float
    width: int = 2
    sees_shifts: bool = False

    @property
    def constraints(self) -> int:
        """Per step."""
        return len(self.turn) + len(self.references) - int(np.isinf(self.variances).sum())

    @property
    def expected_cost(self) -> float:
        return self.constraints * self.columns.shape[1] / 2

    def radial_values(self, terms: Array, values: Array) -> Array | None:
        """Only as a start for a trial with new branches: it is too rough to rank wirings by."""
        branch, size = tm.is_branch(terms), len(self.turn)
        pairs = terms[branch, :2]
        if values[branch].all() or self.layout.size > size or np.isinf(self.variances[pairs]).any():
            return None
        if not self.is_fed(pairs) or len(pairs) != self.layout.group.max() + 1 - len(
            self.references
        ):
            return None
        guess, noise = values.copy(), self.noise[:size].max()
        guess[branch] = tree_admittances(
            self.columns[:, 1:], pairs, self.known, self.references, noise
        )
        return guess

    def evaluate(self, terms: Array, values: Array) -> "MeterPoint":
        return MeterPoint(self, terms, values)

    def is_fed(self, pairs: Array) -> bool:
        """Whether all nodes have a path to a reference. A fit asks at each of its steps."""
        if (key := pairs.tobytes()) not in self._fed:
            island = self.layout.islands(pairs)
            self._fed[key] = bool(np.isin(island, island[self.references]).all())
        return self._fed[key]

    @cached_property
    def _fed(self) -> dict[bytes, bool]:
        return {}

    @cached_property
    def rows(self) -> Array:
        """Where the rows of `columns` are among the variables Re w, Re c, Im c and Im w."""
        return (self.layout.size * np.arange(3)[:, None] + np.arange(len(self.turn))).ravel()

    @cached_property
    def free(self) -> Array:
        size = self.layout.size
        free = np.zeros((4, size), bool)
        free[0, len(self.turn) :] = free[3] = True
        free[3, self.references] = False
        free.ravel()[self.rows] = np.isinf(self.variances)
        return np.flatnonzero(free)

    @cached_property
    def noise(self) -> Array:
        """The variances, with zero for what is free."""
        return np.where(np.isinf(self.variances), 0, self.variances)

    @cached_property
    def frame(self) -> Array:
        return np.r_[self.turn, np.ones(self.layout.size - len(self.turn))]

    @cached_property
    def known_matrix(self) -> Array:
        return np.pad(self.known.toarray(), (0, self.layout.size - len(self.turn)))


class MeterPoint:
    """The likelihood at one set of terms. All but the cost is computed on demand.

    Attributes:
        effect: How ρ changes with each row of the columns.
        whitened: ρ for the model's columns.
    """

    def __init__(self, model: MeterModel, terms: Array, values: Array) -> None:
        self.model, size = model, model.layout.size
        branch = tm.is_branch(terms) & (values != 0)
        if not np.isfinite(values).all() or not model.is_fed(terms[branch, :2]):
            raise LinAlgError("some nodes have no path to a source")
        self._keys, self._admittance = tm.keys(terms[branch]), values[branch]
        self.matrix = model.known_matrix + tm.assemble(terms, values + 0j, size, dense=True)
        jacobian = self._jacobian()
        place, lower, self._upper = lu(jacobian[:, model.free], p_indices=True, check_finite=False)
        count, order = len(model.free), np.argsort(place)
        self._pivots, self._lower = order[:count], lower[:count]
        # The combinations of equations in which no free variable is left.
        null = np.r_[-_solve(self._lower, lower[count:].T, "T"), np.eye(2 * size - count)][place]
        self._by_rows = jacobian[:, model.rows]
        if size >= _DENSE_BELOW:
            self._by_rows = sp.csr_array(self._by_rows)
        raw = (self._by_rows.T @ null) * (model.noise > 0)[:, None]
        # QR, since a covariance would square the ratio of the stiffest branch to the power noise.
        errors = np.r_[raw * np.sqrt(model.noise)[:, None], model.strays.T @ raw]
        spread = qr(errors, mode="r", overwrite_a=True, check_finite=False)[0]
        self._root, self._null, self._raw = spread[: null.shape[1]].T, null, raw
        self.whitened = _solve(self._root, raw.T @ model.columns)
        self._off_angle = np.angle(self._admittance) + USUAL_ANGLE
        prior = np.sum(np.sin(self._off_angle) ** 2) / model.angle_spread**2
        self.cost = float(np.sum(self.whitened**2) + prior) / 2

    @cached_property
    def effect(self) -> Array:
        return _solve(self._root, self._raw.T)

    def cleaned(self, columns: Array, whitened: Array | None = None) -> tuple[Array, Array]:
        """The most likely true rows of any columns, and the voltages E w of all nodes."""
        model, size = self.model, self.model.layout.size
        if whitened is None:
            whitened = self.effect @ columns
        pull = self._by_rows.T @ (self._null @ _solve(self._root, whitened, "T"))
        rows = columns - model.noise[:, None] * pull
        if model.strays.size:
            rows -= model.strays @ (model.strays.T @ (pull * (model.noise > 0)[:, None]))
        state = np.zeros((4 * size, columns.shape[1]))
        state[model.rows] = rows
        left = _solve(self._lower, self._by_rows[self._pivots] @ rows)
        state[model.free] -= solve_triangular(self._upper, left, check_finite=False)
        return state[model.rows], model.frame[:, None] * (state[:size] + 1j * state[3 * size :])

    def pulls(self, whitened: Array) -> Array:
        """Uᵀρ: for each node, the current that would lower the cost most, conjugated."""
        return self.weight_root.T @ whitened

    @cached_property
    def voltage(self) -> Array:
        """The cleaned voltages of the model's columns."""
        return self.cleaned(self.model.columns, self.whitened)[1]

    def gradient(self, terms: Array) -> Array:
        gradient = tm.paired(self._moments[2], terms[:, tm.CURRENT], terms[:, tm.VOLTAGE])
        at, own = self._own(terms)
        slope = np.sin(2 * self._off_angle[own]) / (4 * self.model.angle_spread**2)
        gradient[at] -= slope * 1j / self._admittance[own].conj()
        return gradient.view(float)

    def information(self, left: Array, right: Array) -> Array:
        plain, pseudo = (
            tm.gram(weight, left[:, tm.CURRENT], right[:, tm.CURRENT])
            * tm.gram(moments, left[:, tm.VOLTAGE], right[:, tm.VOLTAGE])
            for weight, moments in zip(self._weights, self._moments, strict=False)
        )
        at, own = self._own(left)
        _, shared, column = np.intersect1d(self._keys[own], tm.keys(right), return_indices=True)
        for part, prior in zip((plain, pseudo), self._angle_information, strict=True):
            part[at[shared], column] += prior[own[shared]]
        return real_blocks(plain, pseudo).reshape(2 * len(left), 2 * len(right))

    def own_information(self, terms: Array) -> Array:
        plain, pseudo = (
            tm.paired(weight, terms[:, tm.CURRENT], terms[:, tm.CURRENT])
            * tm.paired(moments, terms[:, tm.VOLTAGE], terms[:, tm.VOLTAGE])
            for weight, moments in zip(self._weights, self._moments, strict=False)
        )
        at, own = self._own(terms)
        for part, prior in zip((plain, pseudo), self._angle_information, strict=True):
            part[at] += prior[own]
        return real_blocks(plain[:, None], pseudo[:, None])[:, :, 0]

    def products(self, terms: Array, scale: Array) -> list[Array]:
        """For scaled terms, both factors of the plain and the pseudo information, and the gradient.

        Their entries off the diagonal give the same for a term made of several of these.
        """
        ends, (plain, pseudo, gradient) = terms[:, tm.VOLTAGE], self._moments
        matrices = self._weights[0], plain, self._weights[1], pseudo, gradient
        mixed, straight = np.outer(scale.conj(), scale), np.outer(scale, scale)
        scales = mixed, mixed, straight, straight, straight.conj()
        return [tm.gram(each, ends, ends) * by for each, by in zip(matrices, scales, strict=True)]

    def leverage(self, terms: Array) -> Array:
        """Magnitudes are linear in the grid's impedances, whatever the noise."""
        return tm.paired(self.impedance, terms[:, tm.VOLTAGE], terms[:, tm.CURRENT])

    def pair_scores(self) -> Array:
        weight, moments, gradient = (
            tm.all_pairs(each[:-1, :-1]) for each in (self._weights[0], *self._moments[::2])
        )
        information = weight.real * moments.real
        return abs(gradient) ** 2 / np.where(information > 0, information, np.inf)

    @cached_property
    def impedance(self) -> Array:
        """The inverse of the nodal matrix with the references grounded, padded."""
        size = len(self.matrix)
        inner = np.ix_(*2 * [np.setdiff1d(np.arange(size), self.model.references)])
        impedance = np.zeros((size + 1, size + 1), complex)
        try:
            impedance[inner] = np.linalg.inv(self.matrix[inner])
        except LinAlgError:  # a trial whose admittances have run away
            impedance[inner] = np.linalg.pinv(self.matrix[inner])
        return impedance

    def _jacobian(self) -> Array:
        """Of Re r and Im r, by the variables."""
        model = self.model
        frame = np.diag(model.frame)
        through = self.matrix * model.frame
        load = frame * np.pad(model.load, (0, len(frame) - len(model.load)))
        jacobian = np.concatenate([-through - load, frame, 1j * frame, 1j * (load - through)], 1)
        return np.concatenate([jacobian.real, jacobian.imag])

    @cached_property
    def weight_root(self) -> Array:
        """U, with a zero column for GROUND."""
        real, imaginary = np.split(_solve(self._root, self._null.T), 2, axis=1)
        return np.c_[real - 1j * imaginary, np.zeros(len(real))]

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        return _squares(np.r_[self.weight_root.real.T, self.weight_root.imag.T] / 2)

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """conj(V) Vᵀ, V Vᵀ and the matrix of gradients, padded."""
        # Against their mean, close voltages keep their difference through the products.
        voltage = np.r_[self.voltage, np.zeros((1, self.voltage.shape[1]))] - self.voltage.mean(0)
        parts = np.r_[voltage.real, voltage.imag]
        real, imaginary = np.split(self.whitened @ parts.T, 2, axis=1)
        return *_squares(parts), self.pulls(real + 1j * imaginary).conj() / 2

    @cached_property
    def _angle_information(self) -> tuple[Array, Array]:
        scale = 1 / (2 * self.model.angle_spread * self._admittance) ** 2
        return abs(scale), -scale

    def _own(self, terms: Array) -> tuple[Array, Array]:
        """Which of `terms` are branches of this point, and which branches they are."""
        return np.intersect1d(tm.keys(terms), self._keys, return_indices=True)[1:]


def references_of(group: Array, pairs: Array, sources: Array) -> Array:
    """A source of each island, or else its first node."""
    island = components(group[pairs], group.max() + 1)[group]
    preferred = np.r_[sources, np.arange(len(group))]
    return preferred[np.unique(island[preferred], return_index=True)[1]]


def _solve(lower: Array, right: Array, trans: str = "N") -> Array:
    return solve_triangular(lower, right, lower=True, trans=trans, check_finite=False)


def _squares(parts: Array) -> tuple[Array, Array]:
    """conj(A) Aᵀ and A Aᵀ from Re A above Im A, for a quarter of the work."""
    (first, mixed), (_, second) = (
        np.split(half, 2, axis=1) for half in np.split(parts @ parts.T, 2)
    )
    return first + second + 1j * (mixed - mixed.T), first - second + 1j * (mixed + mixed.T)


def real_blocks(plain: Array, pseudo: Array) -> Array:
    """Re(conj(δ) plain ε + δ pseudo ε) as a real form: rows by 2 by columns by 2."""
    blocks = np.empty((len(plain), 2, plain.shape[1], 2))
    blocks[:, 0, :, 0] = plain.real + pseudo.real
    blocks[:, 0, :, 1] = -plain.imag - pseudo.imag
    blocks[:, 1, :, 0] = plain.imag - pseudo.imag
    blocks[:, 1, :, 1] = plain.real - pseudo.real
    return blocks
