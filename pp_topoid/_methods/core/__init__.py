"""One estimator for any mix of meters: maximum likelihood over wirings and impedances.

The model is I = Y V with errors in every reading; `model.likelihood` has its equations.
"""

import numpy as np

from pp_topoid._errors import check_flag
from pp_topoid._methods.core.phases import find_phases
from pp_topoid._methods.core.prepared import Prepared
from pp_topoid._methods.core.whole import Assumptions, as_a_whole
from pp_topoid._methods.core.windows import in_windows, is_large
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.threads import blas_threads_for


def estimate(
    problem: Problem, *, discover_buses: bool = True, radial: bool = False, dc: bool = False
) -> Estimate:
    """The most probable physical grid, and the probability of each branch.

    Args:
        discover_buses: Whether junctions may be added that the problem does not list.
        radial: The grid is said to have no loop, so one needs far more evidence.
        dc: Fit p = B θ. The angles must not wrap, and new branches get no phase shift.
    """
    check_flag("discover_buses", discover_buses)
    if problem.phases is not None and not problem.has("p").any():
        return _phases_alone(problem)
    with blas_threads_for(0):
        prepared = Prepared.of(problem, dc=dc)
        part = prepared.problem
        assumed = Assumptions(
            discover=discover_buses, radial=radial, dc=dc, loose=part.size < problem.size
        )
        if is_large(part, dc=dc) and (stitched := in_windows(part, assumed)):
            return prepared.restored(stitched)
        return prepared.restored(*as_a_whole(part, assumed))


def _phases_alone(problem: Problem) -> Estimate:
    phasing = find_phases(problem)
    return Estimate(
        model="topology",
        pairs=np.zeros((0, 2), np.int64),
        admittance=np.zeros(0),
        confident=np.zeros(0, bool),
        phase=phasing.name,
        phase_probability=phasing.probability,
        notes=["Magnitudes alone give the phases. The branches need the powers too."],
    )
