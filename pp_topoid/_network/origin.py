"""Whether a net is the one from which a result was found."""

import numpy as np
import pandas as pd

from pp_topoid._data.measurements import BRANCH_SIDES
from pp_topoid._data.result import Result, check_result
from pp_topoid._errors import InputError, listed
from pp_topoid._methods.arrays import entries
from pp_topoid._network.grid import Grid
from pp_topoid._network.nets import Net, check_net


def check_origin(net: Net, result: Result) -> None:
    check_net(net)
    check_result(result)
    _check_buses(net, result)
    _check_not_written(net, result)


def _check_buses(net: Net, result: Result) -> None:
    discovered = result.discovered_buses.index
    if len(absent := pd.Index(result.buses).difference(net.bus.index).difference(discovered)):
        raise InputError(
            f"The result has buses {listed(absent)}, which the net lacks; pass the net that was "
            "given to identify."
        )
    if len(taken := discovered.intersection(net.bus.index)):
        raise InputError(
            f"The discovered buses {listed(taken)} already exist in the net; pass the net that "
            "was given to identify."
        )


def _check_not_written(net: Net, result: Result) -> None:
    """The original, or a written-back net, would show every branch a second time."""
    listed_ends = result.branches[["from_bus", "to_bus"]].isin(net.bus.index).all(axis=1)
    branches = result.branches[listed_ends]
    if not len(branches) or not any(len(net[table]) for table in BRANCH_SIDES):
        return
    row_of = pd.Series(range(len(result.buses)), result.buses)
    rows, columns = (row_of[end].to_numpy() for end in (branches.from_bus, branches.to_bus))
    coupling = abs(entries(result.nodal_matrix, rows, columns))
    alone = branches[np.isclose(coupling, branches.weight.fillna(1.0), rtol=1e-9, atol=0)]
    joined = {frozenset(pair) for pair in Grid.of(net).joined_buses().tolist()}
    pairs = zip(alone.from_bus, alone.to_bus, strict=True)
    if twice := [f"{one}-{other}" for one, other in pairs if frozenset((one, other)) in joined]:
        raise InputError(
            f"The net already has the branches {listed(twice)}, which identify did not know; "
            "pass the net that was given to identify."
        )
