"""Recovered branches as elements of a new net."""

import copy
from numbers import Real

import numpy as np
import pandapower as pp
import pandas as pd

from pp_topoid._data.result import Result
from pp_topoid._errors import InputError, listed, warn
from pp_topoid._network.geodata import place_buses
from pp_topoid._network.solver import Net, check_net

MODEL_KEY = "topoid_model"
_MARKED_TABLES = ("bus", "line", "trafo", "impedance", "shunt")


def write_back(
    net: Net,
    result: Result,
    *,
    confident_only: bool = False,
    std_type: str | None = None,
    length_km: float = 1.0,
) -> Net:
    """A copy of `net` with the result's buses, branches and shunts added.

    A branch becomes a line within one voltage level, a transformer if it changes the level or
    shifts the phase, and an impedance element if neither can represent it. New elements have
    `recovered=True`, and branches carry `confident`. Measurements give no rating, so `max_i_ka`
    is NaN and transformers are rated at `net.sn_mva`. Branches found from DC data have no
    resistance.

    Args:
        confident_only: Leave out branches that are not confident. This may cut buses off.
        std_type: A line type of the net for branches without an impedance. Without it, such a
            result is refused.
        length_km: The length given to each line. Recovered totals in ohm do not depend on it.
    """
    check_net(net)
    if not isinstance(result, Result):
        raise InputError(f"result is a {type(result).__name__}; give what identify returned.")
    if not isinstance(length_km, Real) or not 0 < length_km < np.inf:
        raise InputError(f"length_km is {length_km!r}; give a positive length.")
    branches = result.branches[result.branches.confident] if confident_only else result.branches
    _check_buses(net, result)

    recovered = copy.deepcopy(net)
    # pandapower's creators refuse a table with a boolean column that they do not know.
    flags = {table: net[table].select_dtypes(bool).columns for table in _MARKED_TABLES}
    for table, columns in flags.items():
        recovered[table] = recovered[table].astype(dict.fromkeys(columns, object))
    discovered = result.discovered_buses
    if len(discovered):
        names = [f"discovered {bus}" for bus in discovered.index]
        pp.create_buses(
            recovered, len(discovered), discovered.vn_kv.to_numpy(), discovered.index, names
        )
    from_kv, to_kv = (
        recovered.bus.vn_kv[branches[end]].to_numpy() for end in ("from_bus", "to_bus")
    )
    branches = branches.assign(from_kv=from_kv, to_kv=to_kv)
    if result.model == "dc":
        branches = branches.assign(r_ohm=0.0)
    branches = branches.fillna({"c_nf": 0.0, "ratio": 1.0, "shift_degree": 0.0, "asymmetry": 0.0})

    bare = branches.r_ohm.isna() | branches.x_ohm.isna()
    plain = (branches.from_kv == branches.to_kv) & (branches.shift_degree == 0)
    plain &= branches.ratio == 1
    skewed = branches.asymmetry != 0
    for create, chosen in (
        (_create_transformers, ~bare & ~skewed & ~plain),
        (_create_impedances, ~bare & skewed),
    ):
        if chosen.any():
            create(recovered, branches[chosen])
    if (chosen := ~bare & ~skewed & plain).any():
        _create_lines(recovered, branches[chosen], length_km)
    if bare.any():
        _create_typed_lines(recovered, branches[bare], std_type, length_km)
    if len(result.shunts):
        shunts = result.shunts
        pp.create_shunts(recovered, shunts.index, shunts.q_mvar.to_numpy(), shunts.p_mw.to_numpy())

    for table in _MARKED_TABLES:
        recovered[table][flags[table]] = recovered[table][flags[table]].eq(True)
        new = ~recovered[table].index.isin(net[table].index)
        earlier = recovered[table].get("recovered", pd.Series(False, recovered[table].index))
        recovered[table]["recovered"] = new | earlier.eq(True)
    recovered[MODEL_KEY] = "topology" if bare.any() else result.model
    place_buses(recovered, discovered.index)
    return recovered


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


def _common(branches: pd.DataFrame) -> dict[str, list]:
    ends = zip(branches.from_bus, branches.to_bus, strict=True)
    return {"name": [f"recovered {one}-{other}" for one, other in ends]}


def _mark(net: Net, table: str, index: np.ndarray, branches: pd.DataFrame) -> None:
    # Branches that the net had before are trusted.
    confident = net[table].get("confident", pd.Series(True, net[table].index)).ne(False)
    confident[index] = branches.confident.to_numpy(bool)
    net[table]["confident"] = confident


def _ends(branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return branches.from_bus.to_numpy(), branches.to_bus.to_numpy()


def _impedance_pu(net: Net, branches: pd.DataFrame) -> np.ndarray:
    return ((branches.r_ohm + 1j * branches.x_ohm) * net.sn_mva / branches.from_kv**2).to_numpy()


def _create_lines(net: Net, branches: pd.DataFrame, length_km: float) -> None:
    per_km = (branches[column].to_numpy() / length_km for column in ("r_ohm", "x_ohm", "c_nf"))
    index = pp.create_lines_from_parameters(
        net, *_ends(branches), length_km, *per_km, max_i_ka=np.nan, **_common(branches)
    )
    _mark(net, "line", index, branches)


def _create_transformers(net: Net, branches: pd.DataFrame) -> None:
    impedance = _impedance_pu(net, branches)
    index = pp.create_transformers_from_parameters(
        net,
        *_ends(branches),
        sn_mva=net.sn_mva,
        vn_hv_kv=(branches.from_kv * branches.ratio).to_numpy(),
        vn_lv_kv=branches.to_kv.to_numpy(),
        vkr_percent=100 * impedance.real,
        # pandapower takes the reactance's sign from vk_percent.
        vk_percent=100 * np.copysign(abs(impedance), impedance.imag),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=branches.shift_degree.to_numpy(),
        **_common(branches),
    )
    _mark(net, "trafo", index, branches)


def _create_impedances(net: Net, branches: pd.DataFrame) -> None:
    """Pairs whose two couplings differ in modulus, such as a phase shifter beside a line."""
    admittance = 1 / _impedance_pu(net, branches)
    turn = np.exp(1j * np.radians(branches.shift_degree)) * np.sqrt(1 + branches.asymmetry)
    forward, backward = admittance * turn.to_numpy(), admittance / turn.to_numpy()
    index = pp.create_impedances(
        net,
        *_ends(branches),
        rft_pu=(1 / forward).real,
        xft_pu=(1 / forward).imag,
        rtf_pu=(1 / backward).real,
        xtf_pu=(1 / backward).imag,
        gf_pu=(admittance - forward).real,
        bf_pu=(admittance - forward).imag,
        gt_pu=(admittance - backward).real,
        bt_pu=(admittance - backward).imag,
        sn_mva=net.sn_mva,
        **_common(branches),
    )
    _mark(net, "impedance", index, branches)


def _create_typed_lines(
    net: Net, branches: pd.DataFrame, std_type: str | None, length_km: float
) -> None:
    if std_type is None:
        raise InputError(
            f"{len(branches)} branches have no impedance, and none is invented. Choose a line "
            "type for them, such as std_type='NA2XS2Y 1x185 RM/25 12/20 kV', or look at the "
            "topology alone with compare(net, result)."
        )
    if std_type not in net.std_types["line"]:
        from pandapower.std_types import basic_line_std_types

        if std_type not in (basic := basic_line_std_types()):
            raise InputError(
                f"std_type={std_type!r} is unknown; see pandapower.available_std_types(net)."
            )
        pp.create_std_type(net, basic[std_type], std_type, "line")
    if len(across := branches[branches.from_kv != branches.to_kv]):
        warn(
            f"The lines {listed(_common(across)['name'])} join different voltage levels; "
            "replace them with transformers."
        )
    index = pp.create_lines(net, *_ends(branches), length_km, std_type, **_common(branches))
    _mark(net, "line", index, branches)
