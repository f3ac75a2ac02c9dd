"""What `compare` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_topoid._errors import InputError, check_count, check_positive, listed
from pp_topoid._methods.arrays import Array, entries, pairs_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison:
    """Tables and scores of a recovered grid against the original. Print it for a summary.

    Attributes:
        model: "ac", "dc" or "topology": what was compared.
        branches: One row per bus pair of either grid: `status` ("found", "missed" or "false"),
            the true and the recovered series impedance, and `error_percent` between them.
        power_flow: Per bus, both power flows and their difference. None if one has no solution,
            or if there was no net or no impedance to solve with.
        matched_buses: For each discovered bus, the label it has in these tables: that of the
            true bus in its place, or else one that neither grid uses.
        buses: The bus of each row of the two matrices.
        true_matrix, recovered_matrix: The nodal matrices, sparse and in per unit.
    """

    model: str
    branches: pd.DataFrame
    power_flow: pd.DataFrame | None
    matched_buses: dict[int, int]
    buses: list[int]
    true_matrix: sp.csr_array
    recovered_matrix: sp.csr_array
    _loads_differ: bool = False

    @property
    def found(self) -> pd.DataFrame:
        """Branches in both grids."""
        return self.branches[self.branches.status == "found"]

    @property
    def missed(self) -> pd.DataFrame:
        """Branches in the original only."""
        return self.branches[self.branches.status == "missed"]

    @property
    def false(self) -> pd.DataFrame:
        """Branches in the recovered grid only."""
        return self.branches[self.branches.status == "false"]

    @property
    def precision(self) -> float:
        """The share of recovered branches that are real; 1 if there are none."""
        return _share(len(self.found), len(self.false))

    @property
    def recall(self) -> float:
        """The share of real branches that were recovered; 1 if there are none."""
        return _share(len(self.found), len(self.missed))

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall."""
        return _share(2 * len(self.found), len(self.missed) + len(self.false))

    @property
    def matrix_error(self) -> float:
        """Frobenius norm of the matrices' difference over that of the true one."""
        norm = np.linalg.norm(self.true_matrix.data)
        return float(np.linalg.norm(self._difference()) / norm) if norm else np.nan

    @property
    def absolute_error(self) -> float:
        """The sum of the entries' absolute errors in per unit: E of Basiri et al., eq. 24."""
        return float(abs(self._difference()).sum())

    def is_faithful(self, tolerance: float = 1e-3) -> bool:
        """The success rule of Basiri et al., eq. 21 and 22.

        Each true coupling must be within `tolerance` of its value, and each false one below
        `tolerance` times the weakest true one. Without parameters, the topology must be exact.
        """
        check_positive("tolerance", tolerance)
        if self.model == "topology":
            return self.f1 == 1
        pairs = pairs_of(abs(self.true_matrix) + abs(self.recovered_matrix))
        ends = np.r_[pairs, pairs[:, ::-1]].T
        true, got = entries(self.true_matrix, *ends), entries(self.recovered_matrix, *ends)
        weakest = abs(true[true != 0]).min() if true.any() else 0.0
        return bool((abs(got - true) < tolerance * np.maximum(abs(true), weakest)).all())

    def spectrum(self) -> pd.DataFrame:
        """Both grids' eigenvalues over their largest, falling, as compared by Li et al.

        This and the next two views use the Laplacian of the couplings' moduli, and need no
        scale. `alignment` is the absolute cosine between the two eigenvectors of that rank.
        """
        (true, true_vectors), (got, vectors) = map(_eigenpairs, self._laplacians())
        alignment = abs((true_vectors * vectors).sum(axis=0))
        table = pd.DataFrame({"true": true, "recovered": got, "alignment": alignment})
        return table.set_axis(pd.RangeIndex(1, len(true) + 1, name="rank"))

    def eigenvectors(self, count: int = 5) -> pd.DataFrame:
        """The principal eigenvectors by bus, in columns (grid, rank), with matching signs."""
        check_count("count", count)
        if count > len(self.buses):
            raise InputError(f"count is {count}, but there are only {len(self.buses)} buses.")
        true, got = (_eigenpairs(each)[1][:, :count] for each in self._laplacians())
        got = got * np.where((true * got).sum(axis=0) < 0, -1, 1)
        columns = pd.MultiIndex.from_product([("true", "recovered"), range(1, count + 1)])
        return pd.DataFrame(np.c_[true, got], pd.Index(self.buses, name="bus"), columns)

    def centralities(self) -> pd.DataFrame:
        """Weighted degree and eigenvector centrality by bus (Li et al., eq. 27 and 28)."""
        columns = {}
        for name, matrix in zip(("true", "recovered"), self._laplacians(), strict=True):
            degree = matrix.diagonal()
            columns[f"{name}_degree"] = degree / max(len(degree) - 1, 1)
            columns[f"{name}_eigenvector"] = abs(_eigenpairs(np.diag(degree) - matrix)[1][:, 0])
        return pd.DataFrame(columns, pd.Index(self.buses, name="bus"))

    def _difference(self) -> Array:
        if self.model == "topology":
            return np.array([np.nan])
        return (self.recovered_matrix - self.true_matrix).data

    def _laplacians(self) -> list[Array]:
        moduli = [abs(each).toarray() for each in (self.true_matrix, self.recovered_matrix)]
        weights = [(each + each.T) / 2 - np.diag(each.diagonal()) for each in moduli]
        return [np.diag(each.sum(axis=1)) - each for each in weights]

    def __repr__(self) -> str:
        lines = [
            f"Branches:    {len(self.found)} found, {len(self.missed)} missed, "
            f"{len(self.false)} false",
            f"Scores:      precision {self.precision:.3f}, recall {self.recall:.3f}, "
            f"F1 {self.f1:.3f}",
        ]
        for title, table in (("Missed:", self.missed), ("False:", self.false)):
            if len(table):
                names = (f"{row.from_bus}-{row.to_bus}" for row in table.itertuples())
                lines.append(f"{title:<13}{listed(names)}")
        if len(errors := self.found.error_percent.dropna()):
            worst = self.branches.loc[errors.idxmax()]
            median, largest = _percent(errors.median(), 2), _percent(errors.max())
            lines.append(
                f"Impedances:  median error {median}, worst {largest} at {worst.from_bus}-"
                f"{worst.to_bus}; matrix error {_percent(100 * self.matrix_error)}"
            )
        if self.model != "topology":
            lines.append(f"Power flow:  {self._power_flow_summary()}")
        return "\n".join(lines)

    def _power_flow_summary(self) -> str:
        if self.power_flow is None:
            return "not compared; that needs two nets which both converge"
        worst = self.power_flow.abs().max()
        magnitude = f"{worst.error_vm_pu:.1e} pu and " if "error_vm_pu" in worst else ""
        dead = self.power_flow.index[self.power_flow.va_degree.isna()]
        cut_off = f"; buses {listed(dead)} are cut off" if len(dead) else ""
        loads = "; the two nets' loads differ too" if self._loads_differ else ""
        return f"voltages differ by at most {magnitude}{worst.error_va_degree:.1e}°{cut_off}{loads}"


def _percent(value: float, digits: int = 3) -> str:
    return f"{value:.0f}%" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}%"


def _share(hits: int, misses: int) -> float:
    return hits / (hits + misses) if hits + misses else 1.0


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1] / (values[-1] or 1.0), vectors[:, ::-1]
