"""The grid as some of its buses see it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_topoid._errors import InputError, listed
from pp_topoid._methods.arrays import eliminate
from pp_topoid._methods.problem import to_nodes
from pp_topoid._network.grid import Grid
from pp_topoid._network.nets import Net, check_net
from pp_topoid._network.nodal import Nodal


def kron_reduce(net: Net | pd.DataFrame, buses: Iterable[int]) -> pd.DataFrame:
    """The admittance matrix Y₁₁ − Y₁₂ Y₂₂⁻¹ Y₂₁ that relates the currents and voltages of `buses`.

    It holds if no other bus injects a current. Loads and generators at the other buses are
    ignored; shunts at all buses are part of the matrix.

    Args:
        net: A net, or a nodal matrix as a DataFrame with the buses as index and as columns.
        buses: The buses to keep.

    Returns:
        The complex matrix, in the order of `buses`. That of a net is in per unit of `net.sn_mva`.
    """
    matrix, node_of = _of_table(net) if isinstance(net, pd.DataFrame) else _of_net(net)
    if isinstance(buses, str) or not isinstance(buses, Iterable) or not (buses := list(buses)):
        raise InputError(f"buses is {buses!r}; give a list of the buses to keep.")
    kept = to_nodes("buses", buses, node_of)
    if kept.ndim != 1:
        raise InputError("buses holds lists; give one flat list of the buses to keep.")
    if (twice := np.bincount(kept)[kept] > 1).any():
        raise InputError(
            f"buses holds {listed(np.array(buses)[twice])}, which are the same bus or fused by "
            "closed switches; keep one of each."
        )
    try:
        reduced = eliminate(matrix, kept).toarray()
    except RuntimeError:
        raise InputError(
            "The block of the eliminated buses is singular and has no inverse; keep more buses."
        ) from None
    return pd.DataFrame(reduced, pd.Index(buses, name="bus"), pd.Index(buses))


def _of_net(net: Net) -> tuple[sp.csr_array, dict[int, int]]:
    check_net(net)
    grid = Grid.of(net)
    return Nodal.of(grid, dc=False).values, grid.node_of


def _of_table(table: pd.DataFrame) -> tuple[sp.csr_array, dict[int, int]]:
    if not table.index.is_unique or not table.index.equals(table.columns):
        raise InputError("The matrix must have the same buses as index and as columns, each once.")
    numeric = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
    if not numeric or not np.isfinite(values := table.to_numpy(complex)).all():
        raise InputError(
            "The matrix holds entries that are not finite numbers; use 0 for no branch."
        )
    return sp.csr_array(values), {bus: node for node, bus in enumerate(table.index)}
