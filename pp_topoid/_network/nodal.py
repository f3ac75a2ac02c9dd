"""A nodal matrix with bus labels: the common ground on which nets and results are compared."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array
from pp_topoid._network.grid import Grid


@dataclass(frozen=True)
class Nodal:
    """`values` is Ybus or Bbus in per unit; `labels` gives each row's bus."""

    values: sp.csr_array
    labels: Array

    @classmethod
    def of(cls, grid: Grid, *, dc: bool, shunts: bool = True) -> "Nodal":
        if dc:
            return cls(grid.susceptance, grid.labels)
        return cls(grid.admittance + sp.diags_array(grid.bus_shunt * shunts), grid.labels)

    def over(self, labels: Array) -> "Nodal":
        """The same matrix over the sorted `labels`, which include all of its own."""
        count = len(self.labels)
        spread = sp.csr_array(
            (np.ones(count), (np.searchsorted(labels, self.labels), np.arange(count))),
            shape=(len(labels), count),
        )
        return Nodal(sp.csr_array(spread @ self.values @ spread.T), labels)
