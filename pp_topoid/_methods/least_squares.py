"""The inverse power flow of Yuan et al., section III."""

import numpy as np

from pp_topoid._methods.arrays import pairs_of
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import rotated_back, unrotated


def estimate(problem: Problem) -> Estimate:
    """Minimises |I − Y V|² over symmetric Y. Exact if the data are, and V has full rank."""
    problem, rotation = unrotated(problem)
    voltage = (problem.vm * np.exp(1j * problem.va)).T
    current = np.conj((problem.p + 1j * problem.q).T / voltage) - problem.known @ voltage
    left, values, right = np.linalg.svd(voltage, full_matrices=False)
    scaled = left.T @ current @ right.conj().T * values
    matrix = (
        left.conj() @ ((scaled + scaled.T) / np.add.outer(values**2, values**2)) @ left.conj().T
    )
    matrix[abs(matrix) < 1e-6 * abs(matrix).max()] = 0
    pairs = pairs_of(matrix)
    found = Estimate(
        model="ac",
        pairs=pairs,
        admittance=-matrix[*pairs.T],
        confident=np.zeros(len(pairs), bool),
        shunt=matrix.sum(axis=1),
    )
    return rotated_back(found, rotation)
