"""Algorithm 1 of Li et al.: min ‖P − B Θ‖² + μ ‖B‖₁, by turns over Θ and over B.

B is symmetric with zero row sums and positive semidefinite; the paper's has the opposite sign.
Each step is solved to its optimum, where the paper takes up to 100 subgradient steps towards it.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.blind.weights import known_mask, new_branches
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem

SOLVERS = ("admm", "cvxpy")
_PENALTY = 0.01
_ROUNDS, _TOLERANCE = 100, 1e-6
_ADMM_STEPS = 100
# Weights below this share of the largest are not listed.
_NEGLIGIBLE = 0.02


def by_descent(problem: Problem, penalty: float | None, solver: str | None) -> Estimate:
    powers = problem.p[~np.isnan(problem.p).any(axis=1)].T
    size = problem.size
    if powers.shape[1] < size:
        raise NotIdentifiableError(
            f"{powers.shape[1]} complete steps are too few for {size} buses; give at least {size}."
        )
    # Both steps see P only through P Pᵀ, so a square factor of that stands in for it.
    powers = np.transpose(np.linalg.qr(powers.T, mode="r")) / np.linalg.norm(powers)
    free = problem.allowed_pairs() | known_mask(problem) | np.eye(size, dtype=bool)
    reference = int(problem.slacks[0]) if len(problem.slacks) else 0
    step = reference_topology_step if solver == "cvxpy" else topology_step
    # The paper names no start. The complete graph prefers no pair.
    matrix = np.eye(size) - 1 / size
    pull = powers @ phase_step(powers, matrix, reference).T
    mu = (penalty or _PENALTY) * (np.add.outer(*[pull.diagonal()] * 2) - pull - pull.T).max() / 2
    for round_ in range(_ROUNDS):
        problem.tick(f"round {round_ + 1}")
        before, matrix = matrix, step(powers, phase_step(powers, matrix, reference), mu, free)
        if np.linalg.norm(matrix - before) <= _TOLERANCE:
            break
    weights = -np.triu(matrix * free, 1)
    pairs = np.argwhere(weights > max(_NEGLIGIBLE * weights.max(), 1e-9))
    if not len(pairs):
        raise NotIdentifiableError("The descent ended at a grid without branches; lower penalty.")
    found = new_branches(problem, pairs, weights[tuple(pairs.T)], np.zeros(len(pairs), bool))
    return replace(found, notes=["Any grid fits the powers equally, so no branch is confident."])


def phase_step(powers: Array, matrix: Array, reference: int) -> Array:
    """The least-squares angles, with the reference bus's at zero."""
    angles = np.linalg.pinv(matrix, rcond=1e-4, hermitian=True) @ powers
    return angles - angles[reference]


def topology_step(powers: Array, angles: Array, mu: float, free: Array) -> Array:
    """ADMM with one copy of B for the ℓ1 norm and one for the semidefinite cone."""
    size = len(powers)
    centring = np.eye(size) - 1 / size
    # B has zero row sums, so it does not see the angles' common part.
    angles = centring @ angles
    curvatures, axes = np.linalg.eigh(angles @ angles.T)
    pull = powers @ angles.T
    rho = max(np.sqrt(abs(np.median(curvatures) * curvatures.mean())), 1e-3 * curvatures[-1], 1e-12)
    divisor = np.add.outer(curvatures, curvatures) + 2 * rho
    sparse, cone, sparse_dual, cone_dual = np.zeros((4, size, size))
    for _ in range(_ADMM_STEPS):
        target = pull + pull.T + rho * (sparse - sparse_dual + cone - cone_dual)
        matrix = axes @ (axes.T @ target @ axes / divisor) @ axes.T
        shifted, before = matrix + sparse_dual, sparse
        sparse = np.sign(shifted) * np.maximum(abs(shifted) - mu / rho, 0) * free
        values, vectors = np.linalg.eigh(centring @ (matrix + cone_dual) @ centring)
        cone = (vectors * np.maximum(values, 0)) @ vectors.T
        sparse_dual, cone_dual = shifted - sparse, cone_dual + matrix - cone
        gap = abs(sparse - cone).max() + abs(sparse - before).max() + abs(matrix - cone).max()
        if gap <= 1e-4 * abs(matrix).max():
            break
    return cone


def reference_topology_step(powers: Array, angles: Array, mu: float, free: Array) -> Array:
    """The same step as the semidefinite program that the paper states."""
    import cvxpy

    matrix = cvxpy.Variable((len(powers),) * 2, PSD=True)
    cost = cvxpy.sum_squares(powers - matrix @ angles) + mu * cvxpy.sum(cvxpy.abs(matrix))
    constraints = [cvxpy.sum(matrix, axis=1) == 0, cvxpy.multiply(matrix, ~free) == 0]
    cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(cvxpy.SCS, eps=1e-7)
    if matrix.value is None:
        raise NotIdentifiableError("cvxpy found no topology for these powers; use solver='admm'.")
    return np.asarray(matrix.value)
