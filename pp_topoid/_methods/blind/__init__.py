"""Topology from active powers alone.

Li, Poor and Scaglione, "Blind Topology Identification for Power Systems", 2013. Any connected
Laplacian B explains any balanced powers P = B Θ, so the grid follows only from a prior on the
angles Θ: that they vary independently and equally. Then cov(P) = σ² B², which data can refute.
"""

import numpy as np

from pp_topoid._errors import InputError, NotIdentifiableError, check_choice, check_fraction
from pp_topoid._methods.blind.covariance import from_covariance
from pp_topoid._methods.blind.descent import SOLVERS, by_descent
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.samples import on_nodes, well_read

_NO_SCALE = "Powers alone give no scale: the weights are susceptances times an unknown factor."


def estimate(
    problem: Problem,
    *,
    algorithm: str = "covariance",
    penalty: float | None = None,
    solver: str | None = None,
    detrend: int | str | None = "auto",
) -> Estimate:
    """Relative branch weights from the powers.

    Args:
        algorithm: "covariance" fits a sparse B to cov(P) and tests the fit. "descent" is the
            paper's block coordinate descent; it tests nothing, so no branch is confident.
        penalty: The descent's μ, as a share of the first step's largest gradient.
        solver: For the descent's topology step: "admm", or the slower reference "cvxpy".
        detrend: The steps of a moving mean to subtract; None subtracts the overall mean.
    """
    check_choice("algorithm", algorithm, ("covariance", "descent"))
    if algorithm != "descent" and (penalty is not None or solver is not None):
        raise InputError("penalty and solver belong to algorithm='descent'; leave them out.")
    check_fraction("penalty", penalty)
    if solver is not None:
        check_choice("solver", solver, SOLVERS)
    usable = well_read(problem.p)
    spread = np.nanstd(problem.p[:, usable], axis=0)
    varies = spread > 1e-9 * np.nanmax(abs(problem.p))
    if varies.sum() < 2:
        raise NotIdentifiableError(
            "The powers of fewer than two buses vary, so they hold nothing about the grid. "
            "Add steps, and measure voltages too."
        )
    if algorithm == "descent":
        found = on_nodes(problem, usable, lambda part: by_descent(part, penalty, solver))
    else:
        usable[usable] = varies
        found = on_nodes(problem, usable, lambda part: from_covariance(part, detrend))
    return found.noted(_NO_SCALE)
