"""What peeling has established so far."""

from dataclasses import dataclass, field

import numpy as np

from pp_topoid._methods.arrays import Array

# Reading errors are followed through the computation by this many simulated draws of them.
PROBES = 8


@dataclass
class Branch:
    """A susceptance, and the grounds on which it was accepted.

    Attributes:
        row, partner: The node whose equation gave the branch, and the other end.
        errors: The susceptance's error in each simulated draw.
        tentative: It stands only if the equations of all partners of its row close too.
        chosen: Buses without injection leave alternatives, and this one connects them best.
        may_shift: It was found from changes between steps, which hide a phase shift.
        bypassed: Nodes without injection that may sit in the middle of it.
    """

    row: int
    partner: int
    susceptance: float
    errors: Array
    tentative: bool = False
    chosen: bool = False
    may_shift: bool = False
    bypassed: tuple[int, ...] = ()


@dataclass
class Ledger:
    """The accepted branches, and the state of each node's equation.

    Attributes:
        closed: The equation holds with the branches found, so the node has no others.
        ambiguous: Several sets of branches satisfy the equation equally well.
        twin_of: For a node without current, another node that always has the same angle.
    """

    closed: Array
    branches: list[Branch] = field(default_factory=list)
    ambiguous: set[int] = field(default_factory=set)
    twin_of: dict[int, int] = field(default_factory=dict)

    @classmethod
    def empty(cls, size: int) -> "Ledger":
        return cls(np.zeros(size, bool))

    @property
    def pairs(self) -> Array:
        ends = [(branch.row, branch.partner) for branch in self.branches]
        return np.array(ends, np.int64).reshape(-1, 2)

    def column(self, name: str, dtype: type = float) -> Array:
        return np.array([getattr(branch, name) for branch in self.branches], dtype)

    def drop_unconfirmed(self) -> None:
        """Takes back the tentative rows that a partner's equation does not bear out."""
        while True:
            failed = {b.row for b in self.branches if b.tentative and not self.closed[b.partner]}
            if not failed:
                return
            for branch in self.branches:
                if branch.tentative and branch.row in failed:
                    self.closed[[branch.row, branch.partner]] = False
            self.branches = [b for b in self.branches if not (b.tentative and b.row in failed)]
