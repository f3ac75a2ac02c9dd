"""A bound on the work of one call, which is the same on every machine."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# What a call of the algebra costs beyond its arithmetic, in floating-point operations.
_OVERHEAD = 2.5e7
# One core does about this many in a second.
_PER_SECOND = 1.7e10
# A step that is under way may go on to this multiple of the total, since half a step is no use.
_OVERDRAFT = 1.1


@dataclass
class Effort:
    """Counts floating-point operations, and watches the user's deadline.

    Attributes:
        limit: Where the present stage ends; it may not pass `total`.
        advance: Is told the share of `total` that is spent.
    """

    total: float
    deadline: float = np.inf
    advance: Callable[[float], None] = lambda share: None
    spent: float = 0.0
    limit: float = np.inf

    @classmethod
    def for_size(
        cls, terminals: int, deadline: float, advance: Callable[[float], None]
    ) -> "Effort":
        """Seconds for a small grid, and about a minute for the largest that is solved whole."""
        return cls(_PER_SECOND * min(2.5 + 0.0034 * terminals**2, 60), deadline, advance)

    def spend(self, operations: float) -> None:
        self.spent += operations + _OVERHEAD
        self.advance(min(self.spent / self.total, 1.0))

    def allow(self, share: float, most_seconds: float = np.inf) -> None:
        """Lets the next stage use this share of what is left."""
        left = max(self.total - self.spent, 0)
        self.limit = self.spent + min(share * left, _PER_SECOND * most_seconds)

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def is_overdrawn(self) -> bool:
        """So far past `total` that even a step which is under way should end."""
        return self.spent > _OVERDRAFT * self.total or self.is_late

    @property
    def is_spent(self) -> bool:
        return self.spent >= min(self.limit, self.total) or self.is_late
