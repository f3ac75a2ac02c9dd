"""A large grid as many small ones, so that time and memory grow with its size and not its cube.

A cheap sketch of the wiring tells which nodes lie together. Each window of them, with a margin, is
a problem of its own for the core, and answers for the branches at its own nodes.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from joblib import delayed

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.core.driver import Solver
from pp_topoid._methods.core.findings import findings
from pp_topoid._methods.core.fit.prior import Prior
from pp_topoid._methods.core.judging import judged
from pp_topoid._methods.core.starts import start_from
from pp_topoid._methods.core.whole import Assumptions
from pp_topoid._methods.core.windows.cutting import Cut, Window, badly_cut, windows_of
from pp_topoid._methods.core.windows.sketch import Sketch
from pp_topoid._methods.core.windows.stitching import Answer, stitched, superseded
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.threads import blas_threads_for, workers

# Up to these sizes one model is about as quick. Magnitudes alone tell little of who is whose
# neighbour, so without angles the sketch is put off for longer.
_MOST_WITH_ANGLES, _MOST_WITHOUT = 150, 320
# Junctions have no names by which two windows could join them, so one model is worth its time.
_MOST_WITH_JUNCTIONS = 450
# A window of a mesh starts nearly right. If not, a branch leads out, and no search helps.
_MESH_EFFORT = 0.5
# Each repeat of the windows around the sketch's mistakes leaves a fraction of them.
_MOST_REPEATS = 2


def is_large(problem: Problem, *, dc: bool) -> bool:
    voltage = problem.has("va" if dc else "vm")
    if problem.phases is not None or voltage.sum() < 0.9 * problem.metered.sum():
        return False
    return problem.size > (_MOST_WITH_ANGLES if problem.has("va")[voltage].all() else _MOST_WITHOUT)


def in_windows(problem: Problem, assumed: Assumptions) -> Estimate | None:
    """None if the grid is better solved in one piece after all."""
    layout = assumed.layout(problem)
    sketch = Sketch.of(problem, layout, radial=assumed.radial)
    if sketch.hides_junctions and problem.size <= _MOST_WITH_JUNCTIONS:
        return None
    answers = _answers(problem, assumed, *windows_of(problem, layout, sketch))
    estimate = stitched(problem, layout, sketch, answers)
    for _ in range(_MOST_REPEATS if sketch.is_radial else 0):
        again = badly_cut(layout, estimate, [cut for cut, _ in answers])
        if not again.any() or time.monotonic() > problem.deadline:
            break
        sketch = sketch.following(problem, layout, estimate)
        later = _answers(problem, assumed, *windows_of(problem, layout, sketch, again))
        answers = superseded(answers, later)
        estimate = stitched(problem, layout, sketch, answers)
    return estimate


def _answers(
    problem: Problem, assumed: Assumptions, cuts: list[Cut], windows: Iterator[Window]
) -> list[Answer]:
    # The clock of a deadline is this machine's own.
    ends = time.time() + problem.deadline - time.monotonic()
    answers = []
    parallel = workers(problem.n_jobs, ordered=True)
    for answer in parallel(delayed(_solved)(window, assumed, ends) for window in windows):
        answers.append(answer)
        problem.advance(len(answers) / len(cuts))
    return list(zip(cuts, answers, strict=True))


def _solved(window: Window, assumed: Assumptions, ends: float) -> Estimate | None:
    """None if the time is up, or the window's readings determine nothing."""
    if time.time() > ends:
        return None
    problem = replace(window.problem, deadline=ends - time.time() + time.monotonic())
    assumed = assumed._replace(discover=assumed.discover and window.is_radial)
    try:
        with blas_threads_for(0):
            solver = Solver(problem, assumed.layout(problem), Prior(radial=assumed.radial))
            solver.effort.total *= 1.0 if window.is_radial else _MESH_EFFORT
            given = start_from(solver.first_model, solver.prior, window.pairs, window.admittance)
            return findings(judged(solver, solver.searched(given)))
    except (NotIdentifiableError, np.linalg.LinAlgError):
        return None
