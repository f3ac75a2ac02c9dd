"""Dead ends that draw nothing.

Such a node's voltage is a fixed multiple of its root's, whatever its impedance. The likelihood is
flat in that impedance, so the branch gets a typical one. In exact data such nodes are plain to see,
and stay out of the search.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.likelihood.noise import distances
from pp_topoid._methods.problem import Problem

_SAMPLED_STEPS = 50
# Two voltages are in proportion if their ratio varies by less than a power flow's rounding.
_ROUNDING = 1e-10
_IDLE_SHARE = 1e-9
_TYPICAL_ADMITTANCE = 10 - 10j


@dataclass(frozen=True)
class DeadEnds:
    """Nodes, the root of each, and each one's voltage over its root's."""

    nodes: Array
    roots: Array
    ratios: Array

    @classmethod
    def of(cls, problem: Problem) -> "DeadEnds":
        steps = slice(None, None, max(1, problem.n_steps // _SAMPLED_STEPS))
        power = np.hypot(problem.p[steps], problem.q[steps])
        largest = np.fmax.reduce(power, axis=0)
        idle = largest <= _IDLE_SHARE * np.fmax.reduce(largest)
        loose = idle & (abs(problem.known).sum(axis=1) == 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = (np.log(problem.vm[steps]) + 1j * problem.va[steps]).T
        usable = np.isfinite(logarithm).any(axis=1)
        logarithm = logarithm[:, np.isfinite(logarithm[usable]).all(axis=0)]
        found = []
        if loose.any() and logarithm.shape[1] > 2:
            logarithm[~usable] = 0
            mean = logarithm.mean(axis=1)
            moves = logarithm - mean[:, None]
            allowed = problem.allowed_pairs() & np.outer(usable, usable)
            # The products only shortlist, as they round at a far coarser level.
            distance = distances(moves)
            near = allowed & (distance < 1e-12 * distance.max())
            # Charging lifts the voltage towards a dead end, so a junction has the lowest.
            rank = np.argsort(np.lexsort((mean.real.round(9), loose)))
            for node in np.flatnonzero(loose & (distance.max() > _ROUNDING)):
                seniors = np.flatnonzero(near[node] & (rank < rank[node]))
                seniors = seniors[abs(moves[seniors] - moves[node]).max(axis=1) < _ROUNDING]
                if len(seniors):
                    root = seniors[np.argmin(rank[seniors])]
                    found.append((node, root, np.exp(mean[node] - mean[root])))
        nodes, roots, ratios = np.array(found, complex).reshape(-1, 3).T
        direct = ~np.isin(roots, nodes)
        return cls(nodes.real[direct].astype(int), roots.real[direct].astype(int), ratios[direct])

    def hung_on(self, found: Estimate, problem: Problem) -> Estimate:
        """With a branch of typical size to each, and shunts that keep all voltages as they are."""
        assert found.shunt is not None and found.shift is not None
        typical = _TYPICAL_ADMITTANCE
        if len(found.pairs):
            typical = found.admittance[np.argsort(abs(found.admittance))[len(found.pairs) // 2]]
        # A shift or a tap shows in the ratio, and neither draws a current.
        turn = np.where(abs(np.angle(self.ratios)) > 1e-2, np.angle(self.ratios), 0)
        ratios = self.ratios * np.exp(-1j * turn)
        shunt = found.shunt.copy()
        shunt[self.nodes] = typical * (1 / ratios - 1)
        np.add.at(shunt, self.roots, typical * (ratios - 1))

        unresolved, confident = dict(found.unresolved), found.confident.copy()
        for node, root in zip(self.nodes.tolist(), self.roots.tolist(), strict=True):
            unresolved[node] = (
                f"it draws no current, so only its voltage ties it to bus {problem.labels[root]}; "
                "the impedance of that branch is a placeholder"
            )
            if not np.any(
                np.nan_to_num(abs(problem.p[:, root]) + abs(problem.q[:, root])) > _ROUNDING
            ):
                unresolved[root] = f"it or bus {problem.labels[node]} may be the junction"
                confident &= (found.pairs != root).all(axis=1)

        def longer(values: Array | None, more: Array | complex) -> Array:
            return np.r_[values, np.broadcast_to(more, len(self.nodes))]

        return replace(
            found,
            pairs=np.r_[found.pairs, np.c_[self.roots, self.nodes]],
            admittance=longer(found.admittance, typical),
            confident=longer(confident, False),
            r_std=longer(found.r_std, np.inf),
            x_std=longer(found.x_std, np.inf),
            shift=longer(found.shift, -turn),
            shunt=shunt,
            unresolved=unresolved,
        )


def with_placeholders(found: Estimate, problem: Problem, idle_leaves: Array) -> Estimate:
    """With a typical impedance in place of the noise that a fit leaves on such branches."""
    assert found.shunt is not None and found.shift is not None
    assert found.r_std is not None and found.x_std is not None
    at_leaf = np.isin(found.pairs, idle_leaves)
    vague = abs(found.admittance) * np.hypot(found.r_std, found.x_std) > 0.3
    vague &= (at_leaf.sum(axis=1) == 1) & (found.shift == 0)
    vague &= found.pairs.max(axis=1, initial=0) < problem.size
    if not vague.any() or vague.all():
        return found
    nodes, roots = found.pairs[vague][at_leaf[vague]], found.pairs[vague][~at_leaf[vague]]
    admittance, shunt = found.admittance[vague], found.shunt.copy()
    ratios = admittance / (admittance + shunt[nodes])
    np.add.at(shunt, roots, admittance * (1 - ratios))
    by_branch = ("pairs", "admittance", "confident", "r_std", "x_std", "shift")
    rest = replace(found, shunt=shunt, **{name: getattr(found, name)[~vague] for name in by_branch})
    return DeadEnds(nodes, roots, ratios).hung_on(rest, problem)
