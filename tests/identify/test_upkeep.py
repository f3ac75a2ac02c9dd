"""`audit` and `find_changes` on simulated readings, from Python and from the command line."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from awkward import add_line, assert_same_net, line_between
from nets import example, feeder
from scenarios import phasors, stating

import pp_topoid as pt
from pp_topoid._cli import main

PAIRS = [(40, 7), (7, 3), (3, 12), (12, 5), (7, 25), (25, 9)]
NOISE = pt.Noise(vm_pu=5e-5, power_percent=0.3)
QUANTITIES = ("vm_pu", "p_mw", "q_mvar")
STEPS = pd.date_range("2024-03-04", periods=300, freq="15min")


def metered(net):
    return pt.simulate(net, len(STEPS), noise=NOISE, spread=0.8, seed=0).select(*QUANTITIES)


def fed_over_the_tie(net):
    net = copy.deepcopy(net)
    net.line["in_service"] = net.line.index != line_between(net, 12, 5)
    return net


@pytest.fixture(scope="module")
def true():
    net = feeder(PAIRS)
    add_line(net, 5, 9, in_service=False, name="tie;=1+1")
    return net


@pytest.fixture(scope="module")
def steady(true):
    return metered(true)


@pytest.fixture(scope="module")
def rerouted(true, steady):
    late = metered(fed_over_the_tie(true))
    parts = {name: [getattr(steady, name)[:200], getattr(late, name)[200:]] for name in QUANTITIES}
    tables = {name: pd.concat(each).set_axis(STEPS) for name, each in parts.items()}
    return pt.Measurements(**tables, noise=NOISE)


def test_right_records_give_no_finding_and_a_steady_grid_no_event(true, steady):
    before = copy.deepcopy(true)
    assert pt.audit(true, steady).findings.empty
    changes = pt.find_changes(true, steady)
    assert changes.events.empty
    assert changes.periods.to_numpy().tolist() == [[0, 299]]
    assert_same_net(true, before)


@pytest.mark.parametrize("call", [pt.audit, pt.find_changes])
def test_flows_are_not_dropped_in_silence(true, call):
    notes = call(true, pt.simulate(true, 100, noise=NOISE, spread=0.8, seed=0)).notes
    assert any("flows were not used" in note for note in notes)


def test_a_wrong_length_and_a_wrong_end_are_corrected(true, steady):
    net, long, moved = copy.deepcopy(true), line_between(true, 7, 3), line_between(true, 25, 9)
    net.line.loc[long, "length_km"], net.line.loc[moved, "from_bus"] = 1.6, 3
    audit = pt.audit(net, steady)
    found = set(zip(audit.findings.kind, audit.findings.element, strict=True))
    assert found == {("impedance", long), ("new", moved), ("absent", moved)}
    pd.testing.assert_frame_equal(audit.net.line, true.line, rtol=0.05)
    assert "impedance" not in set(pt.audit(net, steady, tolerance_percent=70).findings.kind)


@pytest.mark.parametrize("known", [True, False])
def test_a_rerouting_is_found_at_its_step(true, rerouted, known):
    changes = pt.find_changes(true if known else pt.hide(true, rerouted, lines="all")[0], rerouted)
    events = {
        (e.step, e.change, *sorted((e.from_bus, e.to_bus))) for e in changes.events.itertuples()
    }
    assert events == {(STEPS[200], "opened", 5, 12), (STEPS[200], "closed", 5, 9)}
    after = fed_over_the_tie(true)
    scores = [pt.compare(*pair).f1 for pair in zip((true, after), changes.nets, strict=True)]
    assert scores == [1, 1]


def test_smart_meters_show_each_move_of_a_heavily_loaded_tap_and_no_wrong_impedance():
    net = example("create_cigre_network_mv")
    changer = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_step_percent": 1.5}
    net.trafo = net.trafo.assign(**changer, tap_changer_type="Ratio")
    position = pd.DataFrame({0: np.repeat([0, -1, -2, 0, -1], 40)})
    noise = pt.Noise(vm_pu=1e-4, power_percent=0.5)
    profiles = {("trafo", "tap_pos"): position}
    seen = pt.simulate(net, profiles=profiles, spread=0.5, noise=noise, seed=0).select(*QUANTITIES)
    events = pt.find_changes(net, seen).events
    assert events.step.tolist() == [40, 80, 120, 160] and set(events.element) == {0}
    assert events.ratio.tolist() == pytest.approx([0.985, 0.985, 1.031, 0.985], abs=0.005)
    assert not pt.audit(net, seen).findings.query("kind == 'impedance'").confident.any()


@pytest.mark.parametrize("tolerance", [0, -5, "10", float("nan")])
def test_a_tolerance_must_be_a_positive_number(true, steady, tolerance):
    with pytest.raises(pt.InputError, match="tolerance_percent"):
        pt.audit(true, steady, tolerance_percent=tolerance)


def test_a_net_without_branches_is_one_for_identify(true, steady):
    with pytest.raises(pt.InputError, match="identify finds"):
        pt.audit(*pt.hide(true, steady, lines="all"))


@pytest.mark.parametrize("call", [pt.audit, pt.find_changes])
def test_voltages_alone_check_nothing(true, steady, call):
    with pytest.raises(pt.NotIdentifiableError, match="p_mw"):
        call(true, steady.select("vm_pu"))
    with pytest.raises(pt.InputError, match="pandapower net"):
        call(steady, true)


def run(command, net, measured, folder):
    pp.to_json(net, str(folder / "net.json"))
    pt.save_measurements(measured, folder / "readings.npz")
    words = folder / "readings.npz", "--net", folder / "net.json", "--out", folder, "--strict"
    return main([command, *map(str, words)])


def test_the_audit_command_writes_findings_and_the_corrected_net(true, steady, tmp_path, capsys):
    net = copy.deepcopy(true)
    net.line["in_service"] = True
    assert run("audit", net, steady, tmp_path) == 4
    (text,) = pd.read_csv(tmp_path / "findings.csv").text
    assert "“tie;'=1+1”" in text  # no formula for a spreadsheet that splits at semicolons
    assert "“tie;=1+1”" in capsys.readouterr().out
    assert "“tie;=1+1”" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "reason" in pd.read_csv(tmp_path / "unchecked.csv")
    corrected = pt.read_net(tmp_path / "corrected.json")
    assert corrected.line.in_service.tolist() == true.line.in_service.tolist()
    assert run("audit", corrected, steady, tmp_path) == 0


def test_the_changes_command_writes_each_periods_net(true, rerouted, tmp_path):
    assert run("changes", true, rerouted, tmp_path) == 4
    assert set(pd.read_csv(tmp_path / "events.csv").step) == {str(STEPS[200])}
    nets = [pt.read_net(tmp_path / name) for name in pd.read_csv(tmp_path / "periods.csv").net]
    assert [each.line.in_service.iloc[-1] for each in nets] == [False, True]
    assert "Timeline" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_wrong_tap_at_a_generator_is_not_blamed_on_its_meter():
    net = example("case39")
    gains = {"vm_gain_percent": 0.1, "va_offset_degree": 0.06, "power_gain_percent": 0.3}
    noise = pt.Noise(vm_pu=1e-4, va_degree=6e-3, power_percent=0.1, **gains)
    measured = stating(phasors(net, 500, noise), None)
    net.trafo.loc[1, "tap_pos"], true = 0, net.trafo.tap_pos[1]
    audit = pt.audit(net, measured)
    assert audit.findings.kind.tolist() == ["tap"] and audit.net.trafo.tap_pos[1] == true
