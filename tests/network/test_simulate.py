"""`simulate` against pandapower's own power flows."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from awkward import FEATURES, assert_same_net, awkward, line_between, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import example, feeder, random_tree
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_topoid as pt

STEPWISE = ["compensators", "voltage_dependent", "q_limits", "tap_control"]
# res_bus has no power for a DC link, and 0 at an unsupplied bus; each has a test of its own.
BATCHED = [name for name in FEATURES if name not in (*STEPWISE, "dc_link", "unsupplied")]
SWINGS = {
    ("load", "p_mw"): 0.2,
    ("load", "q_mvar"): -0.3,
    ("sgen", "q_mvar"): 0.1,
    ("gen", "p_mw"): 0.1,
    ("storage", "p_mw"): 0.5,
    ("motor", "pn_mech_mw"): 0.2,
    ("ward", "qs_mvar"): 0.2,
    ("xward", "ps_mw"): 0.1,
    ("asymmetric_load", "p_a_mw"): 0.2,
    ("asymmetric_sgen", "p_b_mw"): 0.2,
    ("ext_grid", "vm_pu"): 0.002,
}


def two_steps(net):
    """Profiles below and above the net's own values."""
    return {
        (table, column): pd.DataFrame([net[table][column] * (1 + sign * swing) for sign in (-1, 1)])
        .set_axis(["low", "high"])
        .iloc[:, ::-1]
        for (table, column), swing in SWINGS.items()
    }


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), profile in profiles.items():
        net[table].loc[profile.columns, column] = profile.loc[step]
    return net


def assert_equals_pandapower(net, profiles=None, *, model="ac", step="high"):
    profiles = profiles or two_steps(net)
    before = copy.deepcopy(net)
    measured = pt.simulate(net, profiles=profiles, model=model)
    assert_same_net(net, before)
    expected = solved(at_step(net, profiles, step), dc=model == "dc")
    quantities = (
        ("va_degree", "p_mw") if model == "dc" else ("vm_pu", "va_degree", "p_mw", "q_mvar")
    )
    tables = {("bus", name): getattr(measured, name) for name in quantities} | measured.flows
    for (table, column), readings in tables.items():
        result = expected[f"res_{table}"][column][readings.columns]
        if table != "bus":
            result = result.fillna(0)
        else:  # early releases give a bus without supply a power of 0
            result = result.where(expected.res_bus.va_degree.notna())
        np.testing.assert_allclose(readings.loc[step], result, 1e-8, 1e-8, err_msg=column)


@pytest.fixture
def runpp_calls(monkeypatch):
    calls, runpp = [], pp.runpp
    monkeypatch.setattr(pp, "runpp", lambda *args, **kw: calls.append(runpp(*args, **kw)))
    return calls


@pytest.mark.parametrize("name", [*BATCHED, *STEPWISE])
def test_each_feature_equals_runpp(name):
    assert_equals_pandapower(awkward(name))


@pytest.mark.parametrize(
    "name", ["example_multivoltage", "mv_oberrhein", "create_cigre_network_lv"]
)
def test_pandapowers_own_nets(name):
    net = example(name)
    assert_equals_pandapower(net)
    assert_equals_pandapower(net, model="dc")


def test_all_features_together_equal_rundcpp():
    assert_equals_pandapower(awkward(*(name for name in BATCHED if name != "sources")), model="dc")


def test_dc_treats_asymmetric_elements_as_rundcpp_does():
    net = awkward("sources")
    profiles = two_steps(net)
    expected = solved(at_step(net, profiles, "high"), dc=True).res_bus.va_degree
    measured = pt.simulate(net, profiles=profiles, model="dc")
    assert measured.vm_pu is None and measured.q_mvar is None
    assert measured.va_degree.loc["high"].tolist() == pytest.approx(expected[net.bus.index])


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-2, 3.0, 1e5]), st.sampled_from([16.7, 60.0]))
def test_any_labels_and_bases(seed, sn_mva, f_hz):
    labels = np.random.default_rng(seed).permutation(50)
    pairs = labels[np.array(random_tree(8, seed))]
    net = feeder(pairs, seed=seed, c_nf=200.0, sn_mva=sn_mva, f_hz=f_hz)
    measured = pt.simulate(net, 3, seed=seed)
    # The reference is solved on a base at which pandapower's tolerance is tight.
    net.sn_mva = 1.0
    net.load["p_mw"] = measured.p_mw.loc[2, net.load.bus].to_numpy()
    net.load["q_mvar"] = measured.q_mvar.loc[2, net.load.bus].to_numpy()
    net.ext_grid["vm_pu"] = measured.vm_pu.loc[2, net.ext_grid.bus].to_numpy()
    expected = solved(net).res_bus
    assert abs(measured.vm_pu.loc[2] - expected.vm_pu).max() < 1e-10
    assert abs(measured.p_mw.loc[2] - expected.p_mw).max() < 1e-8


def test_a_branch_so_short_that_runpp_cannot_meet_its_tolerance():
    net = awkward()
    line = line_between(net, 25, 9)
    net.line.loc[line, "length_km"] = 1e-8
    measured = pt.simulate(net, 1, spread=0)
    net.line = net.line.drop(line)
    pp.create_switch(net, 25, 9, "b")
    assert abs(measured.vm_pu.loc[0] - solved(net).res_bus.vm_pu).max() < 1e-6


def test_steps_are_solved_together(runpp_calls):
    measured = pt.simulate(awkward(*BATCHED), 200, seed=0)
    assert len(measured.steps) == 200
    assert len(runpp_calls) == 1


def test_bus_powers_obey_the_network_where_res_bus_does_not():
    net = awkward("dc_link", "voltage_dependent")
    pp.create_sgen(net, 3, 0.3)
    measured = pt.simulate(net, 1, spread=0)
    flows = solved(net).res_line
    leaving = flows.p_from_mw.groupby(net.line.from_bus).sum()
    leaving = leaving.add(flows.p_to_mw.groupby(net.line.to_bus).sum(), fill_value=0)
    assert measured.p_mw.loc[0, leaving.index].tolist() == pytest.approx(-leaving, abs=1e-7)


def test_unsupplied_buses_have_no_readings():
    net = awkward("unsupplied")
    for supplied in ([40, 7, 3, 12, 25, 9], [40]):
        measured = pt.simulate(net, 2, seed=0)
        for table in (measured.vm_pu, measured.p_mw):
            assert table.dropna(axis=1).columns.tolist() == supplied
        net.line["in_service"] = False


def test_the_nets_power_flow_options_are_honoured():
    net = awkward("vector_group")
    pp.set_user_pf_options(net, trafo_model="pi", calculate_voltage_angles=False)
    assert_equals_pandapower(net)
    net = awkward()
    newton = pt.simulate(net, 2, seed=0)
    pp.set_user_pf_options(net, algorithm="bfsw", tolerance_mva=1e-2)
    assert pt.simulate(net, 2, seed=0).vm_pu.equals(newton.vm_pu)


@pytest.mark.parametrize("step", [1, 2, 3], ids=["a rare state", "a batch", "another"])
def test_profiles_of_taps_and_states(step):
    net = awkward("tap")
    closed = [True, False, False, True, False, True, False]
    profiles = {
        ("trafo", "tap_pos"): pd.DataFrame({0: [0, 4, 2, 0, 2, 0, 2]}),
        ("line", "in_service"): pd.DataFrame({line_between(net, 3, 12): closed}),
        ("load", "p_mw"): pd.DataFrame({net.load.index[0]: np.linspace(0.1, 0.7, 7)}),
    }
    assert_equals_pandapower(net, profiles, step=step)


def test_controllers_follow_their_data_by_step_label():
    net = awkward()
    load, other = net.load.index[net.load.bus == 9][0], net.load.index[net.load.bus == 3][0]
    data = DFData(pd.DataFrame({"a": [0.1, 0.2, 0.3]}))
    ConstControl(net, "load", "p_mw", [load], profile_name=["a"], data_source=data)
    measured = pt.simulate(net, profiles=pd.DataFrame({other: [0.5, 0.6]}, index=[2, 0]))
    assert measured.p_mw[[9, 3]].to_numpy() == pytest.approx(np.array([[0.3, 0.5], [0.1, 0.6]]))
    with pytest.raises(pt.InputError, match="Controller 0 has no data for step 3"):
        pt.simulate(net, 4)


def test_simbench_profiles():
    net = awkward()
    pp.create_sgen(net, 7, 2.0, profile="PV1")
    net.load["profile"] = np.where(net.load.bus == 9, "G0", "H0")
    time = {"time": ["01.01.2016 00:00", "01.01.2016 00:15"]}
    shapes = {"H0_pload": [1, 1], "H0_qload": [1, 1], "G0_pload": [1, 0.5], "G0_qload": [1, 0.25]}
    profiles = {
        "load": pd.DataFrame(time | shapes),
        "renewables": pd.DataFrame(time | {"PV1": [0, 0.3]}),
        "storage": pd.DataFrame(time),
    }
    measured = pt.simulate(net, profiles=profiles)
    load = net.load.set_index("bus")
    assert measured.p_mw[9].tolist() == pytest.approx(load.p_mw[9] * np.array([1, 0.5]))
    assert measured.q_mvar[9].tolist() == pytest.approx(load.q_mvar[9] * np.array([1, 0.25]))
    assert measured.p_mw[7].tolist() == pytest.approx(load.p_mw[7] - np.array([0, 0.6]))
    with pytest.raises(pt.InputError, match="lacks G0_qload"):
        pt.simulate(net, profiles=profiles | {"load": profiles["load"].drop(columns="G0_qload")})


@pytest.mark.parametrize("overload_mw", [120.0, 1e4], ids=["one step", "the mean too"])
def test_a_diverged_step_is_reported_and_has_no_row(overload_mw):
    net = awkward()
    profile = pd.DataFrame({2: [0.5, overload_mw, 0.7]}, index=list("abc"))
    with pytest.warns(pt.TopoidWarning, match="1 of 3 steps diverged and have no row: b"):
        measured = pt.simulate(net, profiles=profile)
    assert measured.diverged_steps == ["b"]
    assert measured.p_mw[net.load.bus[2]].to_dict() == pytest.approx({"a": 0.5, "c": 0.7})
    assert measured.flows["line", "p_to_mw"].index.tolist() == ["a", "c"]


def test_injections_vary_independently_within_the_spread():
    net = awkward()
    measured = pt.simulate(net, 2000, spread=0.4, seed=1)
    loads = net.load.set_index("bus")
    factors = np.c_[
        measured.p_mw[loads.index] / loads.p_mw,
        measured.q_mvar[loads.index] / loads.q_mvar,
        1 + 40 * (measured.vm_pu[40] - 1),
    ]
    assert factors.min(axis=0) == pytest.approx(0.6, abs=0.005)
    assert factors.max(axis=0) == pytest.approx(1.4, abs=0.005)
    assert abs(np.corrcoef(factors.T) - np.eye(11)).max() < 0.1


def test_noise_has_the_stated_size_and_the_seed_repeats_it():
    net, noise = awkward(), pt.Noise(vm_pu=1e-3, va_degree=0.2, power_percent=2)
    exact, noisy, again = (
        pt.simulate(net, 2000, noise=each, seed=3) for each in (None, noise, noise)
    )
    assert (exact.noise, noisy.noise) == (None, noise)
    assert noisy.vm_pu.equals(again.vm_pu)
    key = "line", "q_to_mvar"
    for errors, deviation in (
        (noisy.vm_pu - exact.vm_pu, 1e-3),
        (noisy.va_degree - exact.va_degree, 0.2),
        (noisy.p_mw / exact.p_mw - 1, 0.02),
        (noisy.flows[key] / exact.flows[key] - 1, 0.02),
    ):
        assert np.sqrt((errors**2).mean()).tolist() == pytest.approx([deviation] * 6, rel=0.06)


def test_the_linear_model_follows_the_ac_model_on_a_light_feeder():
    net = feeder(random_tree(6, 0))
    net.load["scaling"] = 0.05
    profile = pd.DataFrame(np.random.default_rng(0).uniform(0.3, 1, (20, 5)))
    ac, linear = (
        pt.simulate(net, profiles=profile, model=each) for each in ("ac", "linear_coupled")
    )
    for name in ("vm_pu", "va_degree"):
        error = getattr(linear, name) - getattr(ac, name)
        assert abs(error).max().max() < 0.02 * getattr(ac, name).std().max()


@pytest.mark.parametrize("excitation", ["random_angles", "random_injections"])
def test_synthetic_dc_states_are_solutions_of_rundcpp(excitation):
    net = awkward("three_windings", "switches")
    measured = pt.simulate(net, 3, model="dc", excitation=excitation, seed=0)
    net.load["p_mw"] = measured.p_mw.loc[1, net.load.bus].to_numpy()
    net.ext_grid["va_degree"] = measured.va_degree.loc[1, 40]
    assert abs(solved(net, dc=True).res_bus.va_degree - measured.va_degree.loc[1]).max() < 1e-7


def test_the_bar_shows_only_on_long_runs_and_when_wanted(monkeypatch, capsys):
    pt.simulate(awkward(), 2)
    monkeypatch.setattr("pp_topoid._progress._QUIET_SECONDS", 0)
    pt.simulate(awkward(), 2, progress=False)
    shown_early = capsys.readouterr().err
    pt.simulate(awkward(), 2)
    assert "simulate" in capsys.readouterr().err
    assert "simulate" not in shown_early


LOAD = pd.DataFrame({2: [0.5, 0.6]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_steps": 0}, "n_steps is 0"),
        ({"n_steps": 2.0}, "whole number"),
        ({"model": "AC"}, "ac, dc, linear_coupled"),
        ({"spread": 20}, "from 0 to 1"),
        ({"seed": -1}, "seed is -1"),
        ({"excitation": "random_angles"}, "needs model='dc'"),
        ({"profiles": LOAD, "n_steps": 3}, "the profiles have 2"),
        ({"profiles": LOAD[2]}, "must be a dict"),
        ({"profiles": {}}, "no values"),
        ({"profiles": {"load": LOAD}}, "name the column too"),
        ({"profiles": {("load", "p_kw"): LOAD}}, "a column of the net"),
        ({"profiles": {("load", "bus"): LOAD}}, "only numbers and flags"),
        ({"profiles": LOAD.rename(columns={2: 3})}, "columns 3; use indices of net.load"),
        ({"profiles": pd.concat([LOAD, LOAD], axis=1)}, "columns 2 twice"),
        ({"profiles": pd.concat([LOAD, LOAD])}, "profile of load.p_mw has the time steps 0, 1"),
        ({"profiles": LOAD.shift()}, "no value at step 0, column 2"),
        ({"profiles": {"load.p_mw": LOAD, "load.q_mvar": LOAD[1:]}}, "other time steps"),
        ({"profiles": 1e4 * LOAD}, "No step has a power-flow solution"),
        ({"profiles": {"load.scaling": LOAD}, "model": "linear_coupled"}, "use model='ac'"),
    ],
)
def test_bad_options(options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(pt.InputError, match=message):
        pt.simulate(awkward(), **options)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("ext_grid", "in_service", False, "no slack"),
        ("bus", "in_service", False, "no bus in service"),
        ("bus", "vn_kv", 0.0, "buses 40 have no positive vn_kv"),
        ("line", "to_bus", 8, "net.line 17: to_bus is 8, which net.bus lacks"),
        ("load", "bus", 99, "net.load 14: bus is 99"),
        ("load", "q_mvar", np.nan, "net.load 14 has no finite q_mvar"),
        ("line", "length_km", 0.0, "zero or missing length"),
    ],
)
def test_a_broken_net(table, column, value, message):
    net = awkward()
    rows = net.bus.index if message.startswith("no bus") else net[table].index[0]
    net[table].loc[rows, column] = value
    with pytest.raises(pt.InputError, match=message):
        pt.simulate(net, 2)
