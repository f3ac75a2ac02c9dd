"""A grid that is small enough for one model: search, keep the longest period, and judge."""

from typing import NamedTuple

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.driver import Solver
from pp_topoid._methods.core.findings import findings
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.fit.prior import Prior
from pp_topoid._methods.core.judging import judged
from pp_topoid._methods.core.model.layout import MESHED_FROM_KV, Layout
from pp_topoid._methods.core.periods import State, longest_state
from pp_topoid._methods.core.phases import check_balanced
from pp_topoid._methods.core.scope import layout_of
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem


class Assumptions(NamedTuple):
    """What the caller says of the grid. `loose` buses are listed, but nothing places them."""

    discover: bool
    radial: bool = False
    dc: bool = False
    loose: bool = False

    def layout(self, problem: Problem) -> Layout:
        return layout_of(problem, discover=self.discover, dc=self.dc, loose=self.loose)


def as_a_whole(problem: Problem, assumed: Assumptions) -> tuple[Estimate, Array | slice]:
    """The estimate, and the steps that it is for."""
    layout = assumed.layout(problem)

    def fitted(steps: Array | slice, _: list[State]) -> tuple[Solver, Fit]:
        solver = Solver(problem.during(steps), layout, Prior(radial=assumed.radial))
        return solver, solver.searched()

    solver, fit, steps, notes = longest_state(*fitted(slice(None), []), fitted)
    # A transmission grid has no single-phase meters, and its voltage control can look like them.
    is_feeder = problem.vn_kv[problem.metered].max() < MESHED_FROM_KV and not assumed.dc
    if problem.phases is None and is_feeder and not solver.is_convincing(fit):
        check_balanced(problem)
    return findings(judged(solver, fit)).noted(*notes), steps
