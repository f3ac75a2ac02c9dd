"""The metered nodes' voltages and currents, and a quick look at whether they can be a tree's."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.hidden_buses.regression import SPARE_STEPS, Regression, Unsuitable, varying
from pp_topoid._methods.likelihood.repair import Repair
from pp_topoid._methods.likelihood.signals import Signals
from pp_topoid._methods.problem import QUANTITIES, Problem
from pp_topoid._methods.rotation import unrotated

_WILD_SIGMAS = 7.0
_LONGEST_FILLED_SHARE = 0.25
_ROWS_LOOKED_AT = 24
_SPARE_STEPS_FOR_A_LOOK = 40


@dataclass(frozen=True)
class Phasors:
    """Steps by `nodes`, without gaps. `roots` are the columns of the sources."""

    nodes: Array
    voltage: Array
    current: Array
    roots: Array

    @classmethod
    def of(cls, problem: Problem) -> "Phasors":
        """`problem` must be unrotated."""
        nodes = np.flatnonzero(problem.metered)
        signals = Signals.of(
            problem if len(nodes) == problem.size else problem.reduced(nodes), dc=False
        )
        if signals.free_voltage.any():
            lacking = problem.named(nodes[signals.free_voltage])
            raise Unsuitable(f"buses {lacking} lack a voltage magnitude or angle")
        signals = _without_gaps(signals)
        voltage, current = np.split(np.ascontiguousarray(signals.state.T), 2, axis=1)
        roots = np.flatnonzero(np.isin(nodes, problem.slacks))
        if not len(roots):
            roots = abs(current).mean(axis=0).argmax(keepdims=True)
            if abs(current.sum(axis=1)).mean() > abs(current[:, roots]).mean() / 2:
                raise Unsuitable("the metered currents do not balance, so a source has no meter")
        return cls(nodes, voltage, current, roots)

    @property
    def others(self) -> Array:
        return np.setdiff1d(np.arange(len(self.nodes)), self.roots)

    def regression(self, rows: Array) -> tuple[Regression, Array]:
        """Of the voltages `rows` on all currents, and the columns of those currents."""
        active = self.others[varying(self.voltage, self.current)[self.others]]
        drops = self.voltage[:, rows] - self.voltage[:, self.roots[:1]]
        return Regression.of(drops, self.voltage[:, self.roots], self.current[:, active]), active

    def without_wild_steps(self) -> "Phasors":
        """Leaves out the steps with a spike, unless they are too many to be the exception."""
        tame = self
        for _ in range(5):
            size = abs(tame.regression(self.others)[0].residual)
            usual = np.median(size[:: 1 + len(size) // 500], axis=0)
            kept = (size < _WILD_SIGMAS * usual + 1e-9).all(axis=1)
            if kept.all() or kept.sum() < max(len(self.voltage) / 2, 1.5 * len(self.nodes) + 10):
                break
            tame = replace(tame, voltage=tame.voltage[kept], current=tame.current[kept])
        return tame


def is_plainly_meshed(problem: Problem) -> bool:
    """Of the paths that three buses of a tree share pairwise, the two shortest are equal.

    This tries some triples on a few steps, so that a meshed grid costs next to nothing.
    """
    wanted = int(1.2 * problem.metered.sum()) + _SPARE_STEPS_FOR_A_LOOK
    few = _of_steps(problem, slice(None, None, max(1, problem.n_steps // (4 * wanted))))
    gaps = sum(np.isnan(getattr(few, name)[:, few.has(name)]).sum(axis=1) for name in QUANTITIES)
    complete = np.flatnonzero(gaps == 0)
    if len(complete) < wanted:
        return False
    few = _of_steps(few, complete[np.linspace(0, len(complete) - 1, wanted).astype(int)])
    try:
        return has_no_tree_triples(Phasors.of(unrotated(few)[0]))
    except Unsuitable:
        return False


def has_no_tree_triples(phasors: Phasors) -> bool:
    rows = phasors.others[varying(phasors.voltage, phasors.current)[phasors.others]]
    rows = rows[:: 1 + len(rows) // _ROWS_LOOKED_AT]
    if len(rows) < 3:
        return False
    fit, active = phasors.regression(rows)
    columns, profile = np.searchsorted(active, rows), 1 + fit.gain
    shared, errors = fit.slopes[:, columns] / profile[:, None], fit.residual / profile
    scatter = (errors.conj().T @ errors).real / fit.freedom
    variance = scatter.diagonal()[:, None] + scatter.diagonal() - 2 * scatter
    # [i, j, k]: whether i and j share unequal paths with k. One column's errors mostly cancel.
    allowance = 3 * np.sqrt(abs(variance))[..., None] * fit.spread[columns] + 2e-3 * abs(shared)
    unequal = abs(shared[:, None] - shared) > allowance
    i, j, k = np.array(list(combinations(range(len(rows)), 3))).T
    return bool((unequal[i, j, k] & unequal[j, k, i] & unequal[k, i, j]).mean() > 0.1)


def _without_gaps(signals: Signals) -> Signals:
    """Scattered gaps are filled if few steps are complete; an outage's filling would be fiction."""
    missing = np.asarray(np.isnan(signals.readings).any(axis=0))
    kept = np.asarray(~missing.any(axis=1))
    if kept.all():
        return signals
    if kept.mean() < 0.5 or kept.sum() < 2 * signals.size:
        kept = missing[:, missing.mean(axis=0) > _LONGEST_FILLED_SHARE].sum(axis=1) == 0
    if kept.sum() <= SPARE_STEPS:
        raise Unsuitable("too few steps have readings of every meter")
    signals = signals.with_readings(signals.readings[:, kept])
    return Repair(signals).without_model() if missing[kept].any() else signals


def _of_steps(problem: Problem, steps: Array | slice) -> Problem:
    return replace(problem, **{name: getattr(problem, name)[steps] for name in QUANTITIES})
