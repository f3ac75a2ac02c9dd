"""Decides whether data are exact enough for peeling, and what to do if they are not."""

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.snapshots.exact import peeled


def exact_or_noisy(problem: Problem) -> Estimate:
    found = peeled(problem)
    if not len(found.pairs) and len(found.unresolved) == problem.size:
        raise NotIdentifiableError("No")
    return found
