"""Brings a true and a recovered grid onto the same buses."""

import numpy as np

from pp_topoid._network.nodal import Nodal


def align(true: Nodal, found: Nodal, discovered: set[int]) -> tuple[Nodal, Nodal, dict[int, int]]:
    """Both matrices over the same sorted labels, and the label given to each discovered bus."""
    fresh = max(true.labels.max(), found.labels.max()) + 1
    renamed = {bus: int(fresh + order) for order, bus in enumerate(sorted(discovered))}
    found = Nodal(found.values, np.array([renamed.get(bus, bus) for bus in found.labels]))
    labels = np.union1d(true.labels, found.labels)
    return true.over(labels), found.over(labels), renamed
