"""Noisy phasors: maximum likelihood with errors in all variables, and a search over topologies.

The model is I = Y V with Y = Σ y_e a_e a_eᵀ + shunts + phase shifts, and independent Gaussian
errors on V and I. It assumes a balanced grid whose topology stays the same over all steps.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.likelihood.dead_ends import DeadEnds
from pp_topoid._methods.likelihood.findings import findings
from pp_topoid._methods.likelihood.inference import infer
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import rotated_back, unrotated
from pp_topoid._methods.threads import blas_threads_for


def estimate(problem: Problem) -> Estimate:
    """The sparsest physical grid that explains voltage phasors and powers."""
    with blas_threads_for(problem.size):
        problem, rotation = unrotated(problem)
        ends = DeadEnds.of(problem)
        if not len(ends.nodes):
            return rotated_back(findings(problem, infer(problem, dc=False)), rotation)
        kept = np.setdiff1d(np.arange(problem.size), ends.nodes)
        core = problem.reduced(kept)
        found = findings(core, infer(core, dc=False)).lifted(kept, problem.size)
        return rotated_back(ends.hung_on(found, problem), rotation)


def estimate_dc(problem: Problem) -> Estimate:
    """The same for p = B θ. Angles must not wrap, and new branches get no phase shift."""
    with blas_threads_for(problem.size):
        return findings(problem, infer(problem, dc=True))


def refine(problem: Problem, start: Estimate, *, rewire: bool = False) -> Estimate:
    """Fits the branches of `start`, whose unmetered and discovered nodes inject nothing.

    `problem` must be `unrotated`. With `rewire`, branches are also added, dropped and exchanged.
    """
    with blas_threads_for(problem.size + len(start.discovered_vn_kv)):
        start = replace(start, admittance=np.asarray(start.admittance, complex))
        found = findings(problem, infer(problem, dc=False, start=start, rewire=rewire))
    return replace(found, discovered_vn_kv=start.discovered_vn_kv)
