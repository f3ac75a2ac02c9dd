"""Phases, wiring and impedances of an unbalanced feeder, judged by the net and `runpp_3ph`."""

import copy
import dataclasses
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import unbalanced_street
from scenarios import POWERS, altered, says

import pp_topoid as pt

NOISE = pt.Noise(vm_pu=1e-4, va_degree=0.006, power_percent=0.5)
HOUSES_ALONE = {"lines": "all", "buses": "junctions", "keep_meters": "houses"}
WITH_SOURCE = HOUSES_ALONE | {"keep_meters": "houses_and_source"}


@functools.cache
def street(shift_degree=None):
    net = unbalanced_street(shift_degree)
    return net, pt.simulate(net, 500, model="ac_3ph", noise=NOISE, spread=0.9, seed=0)


def study(known, seen, net=None):
    result = pt.identify(known, seen)
    comparison = pt.compare(net or street()[0], pt.write_back(known, result))
    assert comparison.confident_false.empty
    return result, comparison


@functools.cache
def labelled_study():
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    return known, *study(known, seen)


def relabelled(seen, labels):
    """With `labels`, by (bus, phase), in place of the true ones."""

    def change(_, table):
        columns = [(bus, labels.get((bus, phase), phase)) for bus, phase in table]
        return table.set_axis(pd.MultiIndex.from_tuples(columns), axis=1)

    return altered(seen, change)


def test_the_houses_meters_give_phases_junctions_and_lines():
    _, result, comparison = labelled_study()
    assert result.method == "smart_meter" and result.model == "ac"
    assert comparison.f1 == 1 and result.branches.confident.all()
    assert sorted(comparison.matched_buses.values()) == [2, 3, 4]
    assert (result.phases.phase == result.phases.recorded).all() and result.phases.confident.all()
    assert result.misfit == pytest.approx(1, abs=0.15)


def test_loop_impedances_are_inside_their_error_bars():
    _, result, comparison = labelled_study()
    ends = ["from_bus", "to_bus"]
    found = result.branches.replace(dict.fromkeys(ends, comparison.matched_buses))
    found[ends] = np.sort(found[ends])
    lines = street()[0].line
    rows = found.merge(lines, on=ends)
    assert len(rows) == len(lines)
    for part in "rx":
        per_km = (2 * rows[f"{part}_ohm_per_km"] + rows[f"{part}0_ohm_per_km"]) / 3
        error = rows[f"{part}_loop_ohm"] - per_km * rows.length_km
        scores = error / rows[f"{part}_loop_std_ohm"]
        assert scores.abs().max() < 4 and scores.std() > 0.4
    assert comparison.found.loop_error_percent.median() < 3


def test_the_main_line_has_its_sequence_impedances():
    _, result, _ = labelled_study()
    found, line = result.branches.query("from_bus == 1").squeeze(), street()[0].line.loc[0]
    for name in ("r", "r0"):
        true = line[f"{name}_ohm_per_km"] * line.length_km
        assert found[f"{name}_ohm"] == pytest.approx(true, rel=0.03)


def test_the_written_back_net_has_the_true_unbalanced_power_flow():
    known, result, comparison = labelled_study()
    houses, voltages = street()[0].asymmetric_load.bus.unique(), []
    for each in (copy.deepcopy(street()[0]), pt.write_back(known, result)):
        pp.runpp_3ph(each, numba=False)
        voltages.append(each.res_bus_3ph.loc[houses].filter(like="vm_").to_numpy())
    assert np.ptp(voltages[0]) > 0.01
    assert voltages[1] == pytest.approx(voltages[0], abs=2e-4)
    assert comparison.power_flow_3ph.error_vm_pu[houses].abs().max() < 2e-4


def test_the_unbalanced_power_flow_converges_with_a_recovered_shunt():
    known, result, _ = labelled_study()
    shunts = pd.DataFrame({"p_mw": 0.0, "q_mvar": -1e-4}, index=[5]).reindex(
        columns=result.shunts.columns
    )
    drawn = []
    for each in (result, dataclasses.replace(result, shunts=shunts)):
        pp.runpp_3ph(net := pt.write_back(known, each), numba=False)
        drawn.append(net.res_ext_grid_3ph.filter(like="q_").to_numpy().sum())
    assert drawn[1] - drawn[0] == pytest.approx(-1e-4, rel=0.05)


def test_wrong_labels_are_corrected_and_listed(tmp_path):
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    seen = relabelled(seen, {(5, "a"): "c", (9, "b"): "a"})
    result, comparison = study(known, seen)
    changed = result.phases.query("recorded != phase")
    assert changed[["bus", "phase"]].to_numpy().tolist() == [[5, "a"], [9, "b"]]
    assert comparison.f1 == 1 and comparison.wrong_phases.empty and changed.confident.all()
    assert "wrong phase labels at buses: 5" in repr(result)
    pt.write_report(known, result, tmp_path / "report.html", original=street()[0])
    assert "wrong phase" in (tmp_path / "report.html").read_text(encoding="utf-8").lower()


@pytest.mark.parametrize("hidden", [WITH_SOURCE, HOUSES_ALONE], ids=["source", "no source"])
def test_meters_without_labels(hidden):
    known, seen = pt.hide(*street(), **hidden, keep_phase_labels=False)
    result, comparison = study(known, seen)
    assert comparison.phases.true_phase.notna().all() and comparison.wrong_phases.empty
    assert result.phases.confident.all() and (result.phases.bus == 13).sum() == 3
    assert comparison.f1 == 1 and comparison.found.loop_error_percent.median() < 3


def test_two_meters_on_one_phase_of_a_bus():
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    rng = np.random.default_rng(0)
    share = rng.uniform(0.2, 0.8, len(seen.steps))

    def divided(name, table):
        whole = table[5, "a"].copy()
        table[5, "a"] = whole * share if name in POWERS else whole
        table[5, "flat"] = whole * (1 - share) if name in POWERS else whole
        return table

    seen = altered(seen, divided)
    seen.vm_pu[5, "flat"] = street()[1].vm_pu[5, "a"] + rng.normal(0, 1e-4, len(share))
    result, comparison = study(known, seen)
    assert result.phases.query("bus == 5").phase.tolist() == ["a", "a"]
    assert comparison.f1 == 1 and comparison.found.loop_error_percent.median() < 3


def test_magnitudes_alone_give_the_phases():
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    result = pt.identify(known, relabelled(seen, {(5, "a"): "c", (9, "b"): "?"}).select("vm_pu"))
    assert list(zip(result.phases.bus, result.phases.phase, strict=True)) == list(seen.vm_pu)
    assert result.branches.empty and says(result, "branches need the powers")


def test_tables_with_angles_at_every_bus():
    known, seen = pt.hide(*street(), lines="all")
    result, comparison = study(known, relabelled(seen, {(5, "a"): "b", (5, "b"): "a"}))
    assert result.phases.query("recorded != phase").bus.tolist() == [5, 5]
    assert comparison.f1 == 1 and result.branches.confident.all()
    assert comparison.found.loop_error_percent.median() < 2


def test_a_gap_in_one_angle_costs_no_other():
    known, seen = pt.hide(*street(), lines="all")
    seen = altered(seen, lambda _, table: table.copy())
    seen.va_degree.iloc[::10, 0] = float("nan")
    result, comparison = study(known, seen)
    assert comparison.f1 == 1 and set(result.set_aside.query("reason == 'missing'").bus) == {1}


@pytest.mark.parametrize("shift_degree", [30.0, 150.0])
@pytest.mark.parametrize("metered", [[0], [1], []], ids=["high side", "low side", "no side"])
def test_a_known_dyn_transformer(shift_degree, metered):
    net, measured = street(shift_degree)
    known, houses = pt.hide(net, measured, **HOUSES_ALONE)
    columns = [(bus, phase) for bus in metered for phase in "abc"] + list(houses.vm_pu)
    seen = altered(houses, lambda name, _: getattr(measured, name)[columns])
    result, comparison = study(known, seen, net)
    assert (result.phases.phase == result.phases.recorded).all()
    assert comparison.f1 == 1 and result.misfit == pytest.approx(1, abs=0.2)
    assert comparison.found.loop_error_percent.median() < 3


def test_an_unmetered_house_is_reported():
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    drawn = seen.p_mw[9, "b"].mean()
    result, _ = study(known, altered(seen, lambda _, table: table.drop(columns=[(9, "b")])))
    assert result.unmetered_loads.p_mw.sum() == pytest.approx(drawn, rel=0.15)
    assert result.branches.confident.mean() > 0.5


def test_balanced_tables_from_different_phases_are_refused():
    known, seen = pt.hide(*street(), **HOUSES_ALONE)
    mixed = altered(seen, lambda _, table: table.drop(columns=13, level=0).droplevel(1, axis=1))
    with pytest.raises(pt.InputError, match="on different phases"):
        pt.identify(known, mixed)


def test_what_cannot_take_single_phases_says_so():
    known, seen = pt.hide(*street(), **WITH_SOURCE)
    with pytest.raises(pt.InputError, match="takes no tables of single phases"):
        pt.identify(known, seen, method="least_squares")
    with pytest.raises(pt.NotIdentifiableError, match="without vm_pu"):
        pt.identify(known, seen.select(*POWERS))
