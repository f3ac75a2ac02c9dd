"""The two algorithms of Basiri et al., Phys. Rev. E 98, 012305 (2018)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.snapshots.exact import peeled
from pp_topoid._methods.snapshots.readings import Readings
from pp_topoid._methods.snapshots.sparse_solvers import greedy, least_l1, least_squares
from pp_topoid._methods.snapshots.view import View

SOLVERS = ("l1", "omp", "ols")
# Below this share of its row's largest, an entry is a solver's rounding.
_ZERO = 1e-8


@dataclass(frozen=True)
class Row:
    """One row's susceptances to `nodes`, and whether the paper's rule accepts them."""

    nodes: Array
    susceptance: Array
    accepted: bool


@dataclass(frozen=True)
class RowSolver:
    """Solves p_r = Σ_j b_j (θ_r − θ_j), which is the paper's eq. 10 without its diagonal.

    Attributes:
        free: N by N: the pairs that may have a negative susceptance.
        threshold: Susceptances below it count as zero (ε′ of eq. 20). None derives it from the
            readings' precision.
    """

    readings: Readings
    known_strength: Array
    solver: str
    free: Array
    max_degree: int
    threshold: float | None

    def solve(self, row: int, nodes: Array, power: Array) -> Row | None:
        """None if the row has no usable readings, or no solution with the signs asked for."""
        angle = self.readings.angle
        steps = ~np.isnan(power) & ~np.isnan(angle[:, row])
        # A candidate with gaps costs steps; one with many is given up.
        nodes = nodes[np.isnan(angle[np.ix_(steps, nodes)]).sum(axis=0) <= 0.2 * steps.sum()]
        steps &= ~np.isnan(angle[:, nodes]).any(axis=1)
        if not steps.any():
            return None
        drops, power = angle[steps, row, None] - angle[np.ix_(steps, nodes)], power[steps]
        noise = self._noise(row, 0.0) * np.sqrt(len(power))
        if np.linalg.norm(power) <= 5 * noise or not len(nodes):
            return Row(nodes[:0], np.zeros(0), bool(power.any() or self.known_strength[row]))
        left, values, right = thin_svd(drops)
        rank, free = int((values > 1e-11 * values[0]).sum()), self.free[row, nodes]
        if not rank:
            return None
        if rank == len(nodes):
            weights: Array | None = least_squares(drops, power, free)
        elif self.solver == "l1":
            # Orthonormal equations have the same solutions, and suit the solver's tolerances.
            weights = least_l1(right[:rank], left[:, :rank].T @ power / values[:rank], free)
        else:
            most, ols = min(rank, self.max_degree + 1), self.solver == "ols"
            weights = greedy(drops, power, most if ols else rank, noise, ols=ols, free=free)
        if weights is None:
            return None
        kept = abs(weights) > self._threshold(row, weights, drops)
        # A vertex has `rank` entries even if it is wrong, so the rule must ask for fewer.
        accepted = rank == len(nodes) or kept.sum() <= min(self.max_degree, rank - 1)
        if accepted and kept.any():
            weights[kept] = least_squares(drops[:, kept], power, free[kept])
        return Row(nodes[kept], weights[kept], bool(accepted))

    def _noise(self, row: int, strength: float) -> float:
        strength += self.known_strength[row]
        return float(self.readings.power_std[row] + 1.5 * self.readings.angle_std * strength)

    def _threshold(self, row: int, weights: Array, drops: Array) -> float:
        if self.threshold is not None:
            return max(self.threshold, _ZERO * abs(weights).max())
        nearest = np.linalg.norm(drops[:, abs(weights).argmax()]) / np.sqrt(len(drops))
        blur = 10 * self._noise(row, abs(weights).sum()) / max(nearest, 1e-300)
        return float(np.clip(blur, _ZERO * abs(weights).max(), 0.05 * abs(weights).max()))


def each_row(problem: Problem, solver: RowSolver) -> Estimate:
    """Every row on its own (fig. 1). A pair gets the mean of its two entries."""
    allowed, size = problem.allowed_pairs(), problem.size
    matrix, solved, accepted = np.zeros((size, size)), np.zeros(size, bool), np.zeros(size, bool)
    for row in range(size):
        found = solver.solve(row, np.flatnonzero(allowed[row]), solver.readings.unexplained[:, row])
        if found is not None:
            matrix[row, found.nodes] = found.susceptance
            solved[row], accepted[row] = True, found.accepted
        problem.tick(f"row {row + 1} of {size}")
    return _estimate(problem, _merged(matrix, solved), accepted | ~allowed.any(axis=1))


def passing_rows_on(problem: Problem, solver: RowSolver) -> Estimate:
    """Accepted rows become knowledge of the others, by symmetry, until none is added (fig. 3)."""
    unknown, size, angle = problem.allowed_pairs(), problem.size, solver.readings.angle
    matrix, guesses = np.zeros((2, size, size))
    solved, accepted = np.zeros(size, bool), unknown.sum(axis=1) == 0
    strength = solver.known_strength.copy()
    solver = replace(solver, known_strength=strength)
    tried_with = np.full(size, -1)
    while (rows := np.flatnonzero(~accepted & (unknown.sum(axis=1) != tried_with))).size:
        for row in rows.tolist():
            nodes, linked = np.flatnonzero(unknown[row]), np.flatnonzero(matrix[row])
            carried = (angle[:, row, None] - angle[:, linked]) @ matrix[row, linked]
            found = solver.solve(row, nodes, solver.readings.unexplained[:, row] - carried)
            tried_with[row], solved[row], guesses[row] = len(nodes), found is not None, 0
            if found is not None and found.accepted:
                matrix[row, found.nodes] = matrix[found.nodes, row] = found.susceptance
                strength[found.nodes] += abs(found.susceptance)
                unknown[row] = unknown[:, row] = False
                accepted[row] = True
            elif found is not None:
                guesses[row, found.nodes] = found.susceptance
            problem.tick(f"{accepted.sum()} of {size} rows")
    return _estimate(problem, matrix + _merged(guesses * unknown, solved), accepted)


def _merged(matrix: Array, solved: Array) -> Array:
    return (matrix + matrix.T) / np.maximum(solved[:, None] + solved.astype(int), 1)


def _estimate(problem: Problem, matrix: Array, accepted: Array) -> Estimate:
    """The paper's rule can accept a wrong row, so `confident` needs the proof that peeling asks."""
    pairs = np.argwhere(np.triu(matrix) != 0)
    if not len(pairs) and not accepted.all():
        raise NotIdentifiableError(
            f"No row could be solved from {problem.n_steps} snapshots. Add snapshots, or try "
            "positive=False if the readings are noisy."
        )

    def own_solution(view: View, row: int, candidates: Array) -> Iterator[Array]:
        nodes = candidates[matrix[row, candidates] != 0]
        yield nodes[np.argsort(-abs(matrix[row, nodes]))[: view.rank]]

    proof = peeled(problem, [own_solution])
    proven = np.zeros(matrix.shape, bool)
    proven[*proof.pairs[proof.confident].T] = True
    why = {
        True: "its row is sparse, but the readings do not prove it",
        False: "its row is not sparse",
    }
    unresolved = {node: f"{why[accepted[node]]}; add snapshots" for node in proof.unresolved}
    notes = []
    if unresolved:
        notes.append("Branches that are not confident are the solver's guesses, and may be wrong.")
    return Estimate(
        model="dc",
        pairs=pairs,
        admittance=matrix[*pairs.T],
        confident=(proven | proven.T)[*pairs.T],
        unresolved=unresolved,
        notes=notes,
    )
