"""A few hundred steps of a problem, which is all that the plausibility checks look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import wrapped

_STEPS = 128


def spread_rows(n_steps: int, count: int) -> Array:
    """Irregular, so that a daily rhythm cannot make them all alike."""
    return np.sort(np.random.default_rng(0).choice(n_steps, min(count, n_steps), replace=False))


def centred(values: Array) -> Array:
    """Each column's deviation from its mean, and 0 where a reading is missing."""
    missing = np.isnan(values)
    if not missing.any():
        return values - values.mean(axis=0)
    mean = np.where(missing, 0, values).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return np.where(missing, 0, values - mean)


@dataclass(frozen=True)
class Sample:
    """Steps by nodes, as in a `Problem`."""

    vm: Array
    va: Array
    p: Array
    q: Array
    slacks: Array

    @classmethod
    def of(cls, problem: Problem, rows: slice | None = None) -> "Sample":
        at = spread_rows(problem.n_steps, _STEPS) if rows is None else rows
        return cls(problem.vm[at], problem.va[at], problem.p[at], problem.q[at], problem.slacks)

    @cached_property
    def vm_swing(self) -> Array:
        """How each magnitude varies against the slack's, if that is read."""
        slack = self._read_slack(self.vm)
        return centred(self.vm if slack is None else self.vm - self.vm[:, [slack]])

    @cached_property
    def angle_swing(self) -> Array:
        """How each angle varies against the slack's, or else against the best-read bus's."""
        reference = self._read_slack(self.va)
        if reference is None:
            reference = int(np.isnan(self.va).sum(axis=0).argmin())
        relative = self.va - self.va[:, [reference]]
        first = relative[np.isnan(relative).argmin(axis=0), np.arange(relative.shape[1])]
        return centred(wrapped(relative - first))

    def _read_slack(self, values: Array) -> int | None:
        read = self.slacks[np.isnan(values[:, self.slacks]).mean(axis=0) < 0.5]
        return int(read[0]) if len(read) else None
