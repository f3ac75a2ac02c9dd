"""What moves would do to the score, with all other values refitted.

A move sets one value to a target, brings in one new value, or both. In the Gauss-Newton expansion
these are a Wald test and a score test, and together they are one quadratic form: with multipliers
for the targets and the new values as w, the cost changes by bᵀw − wᵀMw / 2 at M w = b. On a tree,
where voltages are linear in the impedances, that is exact for given weights.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.fit.gauss_newton import ROUNDING, Fit, Step, curved
from pp_topoid._methods.core.fit.prior import sign_prices
from pp_topoid._methods.core.model.parameters import Family, Parameters
from pp_topoid._methods.core.model.terms import Terms
from pp_topoid._methods.core.search.moves import NEW_JUNCTION, Kind, Move, applied

# Moves that cost more nats than this are out of the question, whatever the signs become.
_HOPELESS = 60.0
_MOST_AT_ONCE = 200
# Listing and choosing a move takes as long as this much arithmetic.
_OPERATIONS_PER_MOVE = 5e5
# A zero-injection node whose branches would fall to this share is trading its star for a mesh.
_FADED = 0.3
_TARGET, _NEW = slice(0, 2), slice(2, 4)


class Forecast:
    """`change` is that of the score by each of `moves`, which are in the order of their kinds."""

    def __init__(self, fit: Fit, moves: Sequence[Move]) -> None:
        self.fit, self.moves = fit, sorted(moves, key=lambda move: move.kind)
        self.kind = np.array([each.kind for each in self.moves], np.int64)
        self.branch = np.array([each.branch for each in self.moves], np.int64)
        self.nodes = np.array([each.nodes for each in self.moves], np.int64).reshape(-1, 2)
        self._sets = np.isin(self.kind, (Kind.CONTRACT, Kind.OPEN, Kind.SLIDE))
        self._brings = self.kind >= Kind.SPLIT
        self._fixed = self.kind == Kind.REATTACH
        self.change, self.reach = np.zeros((2, len(self.moves)))
        if self.moves:
            fit.effort.spend(_OPERATIONS_PER_MOVE * len(self.moves))
            with np.errstate(all="ignore"):
                self._expand()
                self.change = np.nan_to_num(self._changes(), nan=np.inf)

    @cached_property
    def _terms(self) -> Terms:
        """Of the moves that bring a value, which come last."""
        point, parts = self.fit.point, []
        response, flow = point.branch_modes
        at_nodes, voltage = point.in_modes(point.response), point.in_modes(point.voltage)
        if moves := [each for each in self.moves if each.kind in (Kind.SPLIT, Kind.SLIDE)]:
            parts.append(rearranged_terms(self.fit, moves))
        if (chosen := self.kind == Kind.LINK).any():
            first, second = self.nodes[chosen].T
            drop = (voltage[first] - voltage[second]) / point.mode_shares[:, None]
            parts.append(Terms.of(at_nodes[second] - at_nodes[first], drop))
        if moves := [each for each in self.moves if each.kind is Kind.REATTACH]:
            # The branch's current is drawn from the new node, and its voltage is that node's.
            branch, origin, target = np.array([each.shifts[0] for each in moves]).T
            sign = np.where(self.fit.parameters.pairs[branch, 0] == origin, 1, -1)[:, None, None]
            between = point.thevenin(cleaned=False)[origin, target, None] * point.mode_shares
            drop = voltage[origin] - voltage[target] + between[..., None] * sign * flow[branch]
            responses = [at_nodes[origin] - at_nodes[target], sign * response[branch]]
            parts.append(Terms.of(np.hstack(responses), np.hstack([sign * flow[branch], drop])))
        return Terms.joined(parts)

    def _expand(self) -> None:
        """Sets each move's four columns of the covariance's root, its block of M, and its b."""
        fit, prior, count = self.fit, self.fit.prior, len(self.moves)
        self._root = np.zeros((count, 4, len(fit.root)))
        self._b, own = np.zeros((count, 4)), np.zeros((count, 4, 4))
        self._prior_variance, self._prior_mean = np.ones(count), np.zeros(count, complex)

        branch, kind = self.branch[self._sets], self.kind[self._sets]
        impedance, loop = fit.parameters.impedance[branch], fit.point.loop_admittance[branch]
        target = np.select(
            [kind == Kind.CONTRACT, kind == Kind.OPEN],
            [-impedance / (1 - loop * impedance), 1 / loop],
            -impedance,
        )
        at = 2 * branch[:, None] + np.arange(2)
        self._root[self._sets, _TARGET] = fit.root.T[at]
        self._b[self._sets, _TARGET] = fit.step[at] - np.c_[target.real, target.imag]
        self._target_prior = np.zeros(count)
        off = (impedance + target - fit.means[Family.SERIES][branch]).view(float).reshape(-1, 2)
        self._target_prior[self._sets] = (off**2 / fit.variance[Family.SERIES][branch]).mean(axis=1)

        if self._brings.any():
            shared, gradient = fit.projected(self._terms)
            self._root[self._brings, _NEW] = shared.T.reshape(len(self._terms), 2, len(shared))
            self._b[self._brings, _NEW] = -gradient.reshape(-1, 2)
            own[self._brings, _NEW, _NEW] = self._terms.own_information() / fit.dispersion
            size = np.append(fit.parameters.impedance, prior.typical)[self.branch]
            variance = prior.series_variance(size)
            link = self.kind == Kind.LINK
            thevenin = fit.point.effective_thevenin[*self.nodes[link].T]
            variance[link] = 4 / (abs(thevenin) ** 2 + (0.1 * prior.scale) ** 2)
            variance[self._fixed | ~self._brings] = np.inf
            self._prior_variance = variance
            self._prior_mean = prior.series_mean(size) * ~link
            self._b[:, _NEW] -= (self._prior_mean / variance).view(float).reshape(-1, 2)
            own[:, [2, 3], [2, 3]] += (
                100 * ROUNDING * own[:, [2, 3], [2, 3]] + 1 / variance[:, None]
            )
        own[~self._sets, _TARGET, _TARGET] = own[~self._brings, _NEW, _NEW] = -np.eye(2)
        self._own = own
        self._blocks = self._root @ self._root.swapaxes(1, 2) - own

    def _solved(self, blocks: Array, b: Array, fixed: Array) -> tuple[Array, Array, Array]:
        """w, the change of the cost, and M⁻¹. A reattachment's value is 1, and not free."""
        scale = 1 / np.sqrt(abs(np.diagonal(blocks, axis1=1, axis2=2)) + np.finfo(float).tiny)
        scaled = np.nan_to_num(blocks * scale[:, None] * scale[:, :, None])
        scaled[fixed | ~(abs(np.linalg.det(scaled)) > 0)] = np.eye(4)
        inverse = np.linalg.inv(scaled) * scale[:, None] * scale[:, :, None]
        w = np.einsum("nij,nj->ni", inverse, b)
        w[fixed] = 0, 0, 1, 0
        return w, np.einsum("ni,ni->n", w, b - 0.5 * np.einsum("nij,nj->ni", blocks, w)), inverse

    def _new_impedance(self, rows: Array, w: Array, step: Step = Step.THEVENIN) -> Array:
        """A link's value lies on the same curve as the `step` of the others."""
        value = w[:, 2] + 1j * w[:, 3]
        link = self.kind[rows] == Kind.LINK
        thevenin = self.fit.point.effective_thevenin[*self.nodes[rows][link].T]
        value[link] = 1 / (value[link] + np.finfo(float).tiny ** 0.25)
        value[link] -= thevenin * (step is not Step.ADMITTANCE)
        return value

    def _changes(self) -> Array:
        fit, prior, parameters = self.fit, self.fit.prior, self.fit.parameters
        w, self._cost, inverse = self._solved(self._blocks, self._b, self._fixed)
        everything, link = np.arange(len(w)), self.kind == Kind.LINK
        free, new = self._brings & ~self._fixed, self._new_impedance(everything, w)
        r_std, x_std = np.sqrt(abs(inverse[:, [2, 3], [2, 3]])).T
        # A link's value is an admittance.
        slope = abs(w[link, 2] + 1j * w[link, 3]) ** -2.0
        r_std[link] = x_std[link] = slope * np.hypot(r_std, x_std)[link] / 2**0.5

        occam = np.where(self._fixed, 0, 0.5 * np.linalg.slogdet(self._blocks)[1])
        occam[link] -= 2 * np.log(slope)
        occam[free] += np.log(prior.series_variance(new[free]))
        occam[link] = np.maximum(occam[link], 0)
        occam[self._sets] -= np.log(fit.variance[Family.SERIES][self.branch[self._sets]]).mean(1)
        change = self._cost + occam - self._target_prior + self._wiring_prices()
        change[free] += sign_prices(new[free], r_std[free], x_std[free])
        change += abs(self._prior_mean) ** 2 / 2 / self._prior_variance
        change[self._sets] -= fit.value_prices[self.branch[self._sets]]

        near = np.flatnonzero(change < _HOPELESS)
        if fit.n_branches:
            series = fit.root[:, : 2 * fit.n_branches]
            steps = -np.einsum("nik,ni->nk", self._root[near], w[near]) @ series
            after = parameters.impedance + curved(steps.view(complex), 1 / parameters.impedance)
            # An impedance's deviation grows with the square of a curved step's factor.
            factor = 1 - fit.point.loop_admittance * steps.view(complex)
            scaled = parameters.impedance * abs(factor) ** 2 + steps.view(complex) * factor.conj()
            signs = sign_prices(scaled, *fit.deviations) - fit.value_prices
            signs[:, fit.is_common | ~np.isnan(prior.recorded_impedance(parameters))] = 0
            gone = np.flatnonzero(self._sets[near])
            # How far the other values must go for each move, against the range of the expansion.
            reach = abs(steps.view(complex)) * np.maximum(
                abs(fit.point.loop_admittance), 1 / np.sqrt(fit.variance[Family.SERIES][:, 0])
            )
            reach[gone, self.branch[near[gone]]] = 0
            self.reach[near] = (
                reach * (abs(parameters.impedance) > 3 * np.hypot(*fit.deviations) / 2)
            ).max(axis=1)
            signs[gone, self.branch[near[gone]]] = 0
            change[near] += signs.sum(axis=1)
            for row in np.flatnonzero(self.kind[near] == Kind.OPEN):
                if self._fades([self.moves[near[row]]], after[row]):
                    change[near[row]] = np.inf
        return change

    def _fades(self, opened: list[Move], impedance: Array) -> bool:
        """Cutting off a zero-injection node frees its voltage, which always seems to fit."""
        layout, parameters = self.fit.model.layout, self.fit.parameters
        gone = {each.branch for each in opened}
        lone = np.pad(layout.lone, (0, parameters.size - layout.size), constant_values=True)
        for node in opened[-1].nodes:
            beside = (
                [other for _, other in parameters.spokes[node] if lone[other]] if lone[node] else []
            )
            for members in ({node}, *({node, other} for other in beside)) if lone[node] else ():
                star = [
                    branch
                    for each in members
                    for branch, other in parameters.spokes[each]
                    if branch not in gone and other not in members
                ]
                before, after = (
                    abs(1 / each[star]).sum() for each in (parameters.impedance, impedance)
                )
                if after < _FADED * before:
                    return True
        return False

    def _wiring_prices(self) -> Array:
        fit, prior, parameters = self.fit, self.fit.prior, self.fit.parameters
        by_kind = np.array(
            [-prior.junction_price, -prior.loop_price, prior.junction_price, 0, prior.loop_price, 0]
        )
        prices, present = by_kind[self.kind], prior.pair_prices(parameters, parameters.pairs)
        prices[self.kind == Kind.OPEN] -= present[self.branch[self.kind == Kind.OPEN]]
        link = self.kind == Kind.LINK
        prices[link] += prior.pair_prices(parameters, self.nodes[link])
        shifts = [(row, *each) for row, move in enumerate(self.moves) for each in move.shifts]
        row, branch, origin, target = np.array(shifts, np.int64).reshape(-1, 4).T
        pairs = np.c_[parameters.pairs[branch].sum(axis=1) - origin, target]
        after = np.where(
            target == NEW_JUNCTION, present[branch].clip(0), prior.pair_prices(parameters, pairs)
        )
        prices += np.bincount(row, after - present[branch], len(prices))
        # A junction that is left with two branches goes, and one of them with it.
        listed = fit.model.layout.size
        for end, kinds in ((0, (Kind.OPEN, Kind.REATTACH)), (1, (Kind.OPEN,))):
            node = self.nodes[:, end]
            goes = np.isin(self.kind, kinds) & (node >= listed) & (parameters.degree[node] == 3)
            prices -= goes * prior.junction_price
        return prices

    def select(self, change: Array) -> list[int]:
        """Moves that gain one after the other, if each alone would make this `change`."""
        rows = np.argsort(change)[: min(np.count_nonzero(change < 0), _MOST_AT_ONCE)]
        if len(rows) < 2:
            return rows.tolist()
        parameters, layout = self.fit.parameters, self.fit.model.layout
        matrix, b = self._joint(rows)
        rest, open_ = (change - self._cost)[rows], np.ones(len(rows), bool)
        touched = [self.moves[row].touched(parameters) for row in rows]
        reshapes = ~np.isin(self.kind[rows], (Kind.OPEN, Kind.LINK))
        blocks, history = self._blocks[rows], _History(matrix)
        chosen: list[int] = []
        first = 0.0
        while open_.any():
            live = np.flatnonzero(open_)
            with np.errstate(all="ignore"):
                w, cost, inverse = self._solved(blocks[live], b[live], self._fixed[rows[live]])
            best = int(np.argmin(np.nan_to_num(cost + rest[live], nan=np.inf)))
            gain, place = -(cost[best] + rest[live[best]]), live[best]
            # While much is unexplained, gains far below the first are the expansion's own error.
            if not gain > (0 if self.kind[rows[place]] <= Kind.OPEN else 1e-3 * first):
                break
            open_[place], first = False, first or gain
            if self.kind[rows[place]] == Kind.OPEN and chosen:
                opened = [
                    self.moves[each]
                    for each in [*chosen, rows[place]]
                    if self.kind[each] == Kind.OPEN
                ]
                left = np.delete(parameters.pairs, [each.branch for each in opened], axis=0)
                if not layout.is_supplied(left, parameters.size):
                    continue
                after = parameters.impedance + curved(
                    self._series_step(history, rows, place, w[best]), 1 / parameters.impedance
                )
                if self._fades(opened, after):
                    continue
            chosen.append(int(rows[place]))
            column = history.column(place)
            b = b - (column @ w[best]).reshape(-1, 4)
            history.add(place, column, inverse[best] * ~self._fixed[rows[place]], w[best])
            by_move = column.reshape(-1, 4, 4)
            blocks = blocks - by_move @ history.inverses[-1] @ by_move.swapaxes(1, 2)
            for other in np.flatnonzero(open_):
                if (reshapes[place] or reshapes[other]) and touched[place] & touched[other]:
                    open_[other] = False
        return chosen

    def _series_step(self, history: "_History", rows: Array, place: int, w: Array) -> Array:
        values = history.values(place, w)
        used = np.flatnonzero(values.any(axis=1))
        whitened = np.einsum("nik,ni->k", self._root[rows[used]], values[used])
        return (-whitened @ self.fit.root[:, : 2 * self.fit.n_branches]).view(complex)

    def _joint(self, rows: Array) -> tuple[Array, Array]:
        """M and b of several moves together."""
        root = self._root[rows].reshape(4 * len(rows), -1)
        own = np.zeros((len(rows), 4, len(rows), 4))
        if len(places := np.flatnonzero(self._brings[rows])) > 1:
            terms = self._terms.taken(rows[places] - np.count_nonzero(~self._brings))
            information = terms.information(terms).reshape(len(places), 2, len(places), 2)
            own[np.ix_(places, np.r_[2, 3], places, np.r_[2, 3])] = (
                information / self.fit.dispersion
            )
        own[np.arange(len(rows)), :, np.arange(len(rows))] = self._own[rows]
        return root @ root.T - own.reshape(len(root), -1), self._b[rows]

    def guesses(self, chosen: list[int]) -> Iterator[Parameters]:
        """The parameters after these moves, the most likely guess first."""
        fit, rows = self.fit, np.array(chosen)
        matrix, b = self._joint(rows)
        free, moves = np.repeat(~self._fixed[rows], 4), [self.moves[each] for each in chosen]
        scale = 1 / np.sqrt(abs(matrix.diagonal()[free]) + np.finfo(float).tiny)
        factor = lu_factor(matrix[np.ix_(free, free)] * scale * scale[:, None], check_finite=False)
        opens, layout = self.kind[rows] == Kind.OPEN, fit.model.layout
        branch = self.branch[rows[opens]]
        for kind, curvature in (*fit.curvatures().items(), (Step.THEVENIN, None)):
            if curvature is not None:
                # An open circuit must lie on the same curve as the step of the other values.
                loop = fit.point.loop_admittance[branch]
                target = 1 / np.where(curvature[branch] == 0, loop, curvature[branch])
                b[opens, _TARGET] = (
                    (fit.step[: 2 * fit.n_branches].view(complex)[branch] - target)
                    .view(float)
                    .reshape(-1, 2)
                )
            w = np.zeros((len(rows), 4))
            w[self._fixed[rows], 2] = 1
            w.reshape(-1)[free] = scale * lu_solve(
                factor, scale * (b.ravel() - matrix @ w.ravel())[free], check_finite=False
            )
            step = fit.step - np.einsum("nik,ni->k", self._root[rows], w) @ fit.root
            values = fit.parameters if curvature is None else fit.stepped(step, curvature)
            guess = applied(values, layout.size, moves, self._new_impedance(rows, w, kind))
            if not layout.is_supplied(guess.pairs, guess.size) or not layout.permits(
                guess.pairs, guess.size
            ):
                return
            yield guess


class _History:
    """A block elimination of M that computes only the columns that it pivots on."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.places, self.inverses, self.solutions = matrix, [], [], []  # type: ignore[var-annotated]
        self.columns, self.weighted = np.zeros((2, len(matrix), len(matrix)))

    def column(self, place: int) -> Array:
        own, done = slice(4 * place, 4 * place + 4), 4 * len(self.places)
        return self.matrix[:, own] - self.columns[:done].T @ self.weighted[:done, own]

    def add(self, place: int, column: Array, inverse: Array, solution: Array) -> None:
        rows = slice(4 * len(self.places), 4 * len(self.places) + 4)
        self.columns[rows], self.weighted[rows] = column.T, inverse @ column.T
        self.places.append(place)
        self.inverses.append(inverse)
        self.solutions.append(solution)

    def values(self, place: int, solution: Array) -> Array:
        """w of all moves, by back-substitution, if this one were taken next."""
        values = np.zeros((len(self.matrix) // 4, 4))
        values[place] = solution
        for order in reversed(range(len(self.places))):
            later = self.weighted[4 * order : 4 * order + 4] @ values.ravel()
            values[self.places[order]] = self.solutions[order] - later
        return values


def rearranged_terms(fit: Fit, moves: Sequence[Move]) -> Terms:
    """Of the branch that a split adds or a slide changes: by Kirchhoff's law, sums of others."""
    first = fit.parameters.pairs[:, 0].tolist()
    entries = [(row, move.branch, 1) for row, move in enumerate(moves) if move.kind is Kind.SLIDE]
    entries += [
        (row, branch, 1 if (first[branch] == origin) == (origin == move.nodes[0]) else -1)
        for row, move in enumerate(moves)
        for branch, origin, _ in move.shifts
    ]
    row, branch, sign = np.array(entries).T
    sums = sp.csr_array((sign.astype(float), (row, branch)), shape=(len(moves), len(first)))
    response, flow = (
        (sums @ each.reshape(len(first), -1)).reshape(len(moves), *each.shape[1:])
        for each in fit.point.branch_modes
    )
    return fit.point.series_terms(response, flow)
