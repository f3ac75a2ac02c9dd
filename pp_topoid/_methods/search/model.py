"""What the search needs from a likelihood, and what it knows of the nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pp_topoid._methods.arrays import Array, components


class Point(Protocol):
    """A likelihood at given term values, and its Gauss-Newton expansion there.

    cost(x + δ) ≈ cost − 2 Re(gᴴδ) + δᴴHδ, in nats. A term's value takes `Model.width` entries of
    δ: one complex or real number, or with width 2 its real and its imaginary part in turn.
    """

    @property
    def cost(self) -> float:
        """The negative log-likelihood."""

    def gradient(self, terms: Array) -> Array:
        """g, for terms in the model or not."""

    def information(self, left: Array, right: Array) -> Array:
        """The block of H for two lists of terms."""

    def own_information(self, terms: Array) -> Array:
        """The diagonal blocks of H, as terms by width by width."""

    def leverage(self, terms: Array) -> Array:
        """κ: adding δ to a term acts like the linear step δ / (1 + κδ).

        Where currents are far more exact than voltages it is the impedance that the grid shows
        between the term's ends, so 1/y for the only path; where voltages are exact it is 0.
        """

    def pair_scores(self) -> Array:
        """Nodes by nodes: roughly what a new branch would gain. Only the ranking is used."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Prior knowledge of the nodes.

    Attributes:
        allowed: Nodes by nodes: where a branch may be.
        distance: Nodes by nodes: small for nodes whose voltages move together.
        group: The same number for nodes that known branches join.
        idle: Nodes that inject nothing, nor does any other of their group.
        resolution: Nodes at less than this distance may be mistaken for each other.
    """

    allowed: Array
    distance: Array
    group: Array
    idle: Array
    resolution: float = 0.0

    @property
    def size(self) -> int:
        return len(self.group)

    @cached_property
    def lone(self) -> Array:
        """Idle nodes without a known branch."""
        return self.idle & (np.bincount(self.group)[self.group] == 1)

    def islands(self, pairs: Array) -> Array:
        return components(self.group[pairs], self.group.max() + 1)[self.group]

    def is_radial(self, pairs: Array) -> bool:
        """Whether `pairs` close no loop, among themselves or with the known branches."""
        return len(pairs) == self.group.max() - self.islands(pairs).max()

    def stranded(self, pairs: Array) -> Array:
        """Nodes that `pairs` leave without a path to any injection.

        Cutting such nodes off frees their voltages and so always fits better, yet it is absurd.
        """
        if not self.idle.any():
            return self.idle
        island = self.islands(pairs)
        return ~np.isin(island, island[~self.idle])


class Model(Protocol):
    """A likelihood over nodal matrices."""

    @property
    def layout(self) -> Layout: ...

    @property
    def width(self) -> int: ...

    @property
    def expected_cost(self) -> float:
        """The cost's mean at the true values: half the number of real constraints."""

    @property
    def sees_shifts(self) -> bool:
        """Whether phase shifters (skew terms) are to be searched for."""

    def radial_values(self, terms: Array, values: Array) -> Array | None:
        """`values` with a closed-form guess for the branches if they form no loop, else None."""

    def evaluate(self, terms: Array, values: Array) -> Point:
        """Raises LinAlgError for values at which the likelihood cannot be computed."""
