"""Buses without a meter that inject nothing: found where they are, and invented nowhere."""

import json

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import example, feeder, pairs_in, random_tree
from scenarios import (
    FINE,
    FINE_PMU,
    FORKS,
    IDLE,
    JUNCTIONS,
    RING,
    STREET,
    altered,
    confident_pairs,
    customers_only,
    magnitudes,
    phasors,
    says,
    scaled_loads,
    study,
    without_meters,
)

import pp_topoid as pt


def simulate(net, n_steps=200, noise=None, seed=0):
    return phasors(net, n_steps, noise, seed, spread=0.6)


def recover(net, hidden, measured=None, *, listed=False, lines="all", **options):
    """Hides the lines and the meters of `hidden`, and unless `listed` those buses too."""
    measured = without_meters(simulate(net) if measured is None else measured, hidden)
    return study(net, measured, {"lines": lines, "buses": None if listed else hidden}, **options)


def assert_exact(comparison, percent=1e-3):
    assert comparison.f1 == 1
    assert comparison.found.error_percent.max() < percent


@settings(max_examples=12)
@given(st.integers(8, 25), st.integers(0, 10_000), st.sampled_from(["distances", "cliques"]))
def test_exact_phasors_give_any_tree_of_cables(size, seed, algorithm):
    pairs, rng = random_tree(size, seed), np.random.default_rng(seed)
    inner = [bus for bus, degree in nx.Graph(pairs).degree if bus and degree > 1]
    hidden = [bus for bus in inner if rng.random() < 0.7]
    net = feeder(pairs, seed=seed, idle=hidden, c_nf=200.0, sn_mva=7.0)
    net.load.scaling = 0.3
    result, comparison = recover(net, hidden, method="hidden_buses", algorithm=algorithm)
    assert_exact(comparison, percent=0.05)
    assert result.branches.confident.all()


def test_auto_discovers_junctions_and_writes_them_back():
    net = feeder(FORKS, idle=IDLE, c_nf=250.0)
    net.bus.geo = [
        json.dumps({"coordinates": [bus, bus % 3], "type": "Point"}) for bus in net.bus.index
    ]
    known, seen = pt.hide(net, simulate(net), lines="all", buses=IDLE)
    result = pt.identify(known, seen)
    assert result.method == "hidden_buses"
    assert result.discovered_buses.vn_kv.tolist() == [20, 20]
    assert not result.unresolved_buses
    recovered = pt.write_back(known, result)
    comparison = pt.compare(net, recovered)
    assert sorted(comparison.matched_buses.values()) == [1, 2]
    assert comparison.f1 == 1
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-7
    for text in recovered.bus.geo[result.discovered_buses.index]:
        assert 0 < json.loads(text)["coordinates"][0] < 8


def test_magnitudes_show_the_junctions_between_the_customers():
    net = feeder(STREET, idle=JUNCTIONS)
    result, comparison = recover(net, JUNCTIONS, magnitudes(net))
    assert sorted(comparison.matched_buses.values()) == JUNCTIONS
    assert_exact(comparison, percent=10)
    assert result.branches.confident.all()


def test_junctions_are_found_where_the_source_has_no_meter():
    net = example("create_cigre_network_lv")
    fed = [0, 1, 20, 23]
    hidden = {"lines": "all", "buses": customers_only(net)["buses"].difference(fed)}
    assert study(net, without_meters(magnitudes(net), fed), hidden)[1].f1 == 1


def test_unknown_transformer_with_a_hidden_busbar():
    net = example("create_kerber_landnetz_kabel_1")
    hidden = net.bus.index.difference([*net.load.bus, *net.ext_grid.bus])
    result, comparison = study(net, simulate(net), {"branches": "all", "buses": hidden})
    assert set(result.discovered_buses.vn_kv) == {0.4}
    assert sorted(result.branches.shift_degree.round())[-2:] == [0, 150]
    assert comparison.f1 == 1
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-6


def test_known_transformer_keeps_its_unmetered_busbar():
    net = example("create_kerber_landnetz_kabel_1")
    net.trafo[["tap_changer_type", "tap_side", "tap_neutral"]] = "Ratio", "hv", 0
    net.trafo[["tap_step_percent", "tap_pos"]] = 2.5, -1
    hidden = net.bus.index.difference([*net.load.bus, *net.ext_grid.bus])
    result, comparison = recover(net, hidden, listed=True)
    assert (result.branches.from_bus == net.trafo.lv_bus[0]).sum() == 2
    assert_exact(comparison, percent=0.01)


def test_islands_with_equal_source_voltages():
    net = feeder([*FORKS, *((a + 20, b + 20) for a, b in FORKS)], idle=[*IDLE, 20, 21, 22, 27, 29])
    pp.create_ext_grid(net, 20)
    factors = np.random.default_rng(0).uniform(0.2, 1.8, (200, len(net.load)))
    profiles = scaled_loads(net, factors)["load", "p_mw"]
    measured = phasors(net, None, FINE_PMU, spread=0, profiles=profiles)
    assert_exact(recover(net, [*IDLE, 21, 22, 27, 29], measured)[1], percent=2)


def test_metered_buses_without_injection_or_with_only_a_shunt():
    net = feeder(FORKS, idle=[*IDLE, 5])
    pp.create_shunt(net, 7, q_mvar=-0.3)
    result, comparison = recover(net, [1, 2, 9], simulate(net, noise=FINE_PMU))
    assert len(result.discovered_buses) == 2
    assert_exact(comparison, percent=2)


def test_known_lines_keep_the_labels_of_unmetered_buses():
    net = feeder(FORKS, idle=IDLE)
    result, comparison = recover(net, IDLE, listed=True, lines=[1, 3])
    assert pairs_in(result.branches) == {frozenset({1, 2}), frozenset({2, 4})}
    assert result.discovered_buses.empty
    assert_exact(comparison)


def test_a_known_line_that_could_lie_on_another_edge_is_not_confident():
    net = feeder([(0, 1), (1, 2), (1, 3), (3, 4), (3, 5), (5, 6), (3, 7)], idle=[1, 3, 5])
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.6, 0.4
    result, comparison = recover(net, [1, 3, 5], listed=True, lines=[0, 1, 2, 5])
    assert comparison.confident_false.empty
    # Only bus 6 is cut off by the same branch, whichever known line it hangs on.
    assert all(6 in pair for pair in confident_pairs(result))


def test_a_hidden_line_beside_a_known_one():
    net = feeder([*FORKS, (5, 6)], idle=IDLE)
    result, comparison = recover(net, IDLE, lines=[9])
    assert frozenset({5, 6}) in pairs_in(result.branches)
    assert_exact(comparison)


def test_candidates_name_junctions_and_absent_pairs_are_honoured():
    pairs = [(0, 1), (1, 2), (1, 3), (2, 4), (2, 5), (5, 6)]
    net = feeder(pairs, idle=[1, 2])
    result, _ = recover(net, [1, 2], listed=True, candidates=[*pairs, (3, 6)])
    assert pairs_in(result.branches) == pairs_in(net.line)
    known, seen = pt.hide(net, simulate(net), lines="all", buses=[1, 2])
    assert frozenset({5, 6}) not in pairs_in(pt.identify(known, seen, absent=[(5, 6)]).branches)


@pytest.mark.parametrize("noise", [None, "micro_pmu"])
@pytest.mark.parametrize("loop", [[], [(4, 6)], [(3, 8)]], ids=["radial", "loop", "wide loop"])
def test_no_junction_is_invented_on_a_fully_metered_grid(loop, noise):
    net = feeder([*FORKS, *loop], idle=[2], c_nf=250.0)
    result, comparison = study(net, simulate(net, noise=noise))
    assert result.discovered_buses.empty and comparison.f1 == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_small_loop_in_noise_is_not_taken_for_junctions(seed):
    net = example("case33bw")
    pp.create_line_from_parameters(net, 6, 9, 1.0, 1.0, 1.0, 0.0, 1.0)
    assert study(net, phasors(net, 120, seed=seed))[0].discovered_buses.empty


def test_a_triangle_of_transmission_lines_gets_no_invented_junction():
    net = feeder([(0, 1), (1, 2), (0, 2), (2, 3)])
    net.bus.vn_kv = 110.0
    result, comparison = study(net, phasors(net, 50, None))
    assert comparison.f1 == 1 and result.discovered_buses.empty


def test_a_triangle_is_confident_only_if_junctions_are_forbidden():
    net = feeder([*RING, (7, 5)])
    measured = magnitudes(net, noise=FINE)
    result = study(net, measured)[0]
    assert not result.branches.confident.all()
    assert set(result.unresolved_buses) - set(result.discovered_buses.index) <= {4, 5, 7}
    assert study(net, measured, discover_buses=False)[0].branches.confident.all()


def test_a_lone_star_is_confident_only_by_name():
    net = feeder([(0, 1), (1, 2), (1, 3), (3, 4)], idle=[1])
    result, comparison = recover(net, [1])
    assert comparison.f1 == 1 and confident_pairs(result) == {frozenset({3, 4})}
    assert recover(net, [1], method="hidden_buses")[0].branches.confident.all()


def test_a_triangle_is_no_confident_star_beside_an_unmetered_bus():
    net = feeder([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4), (4, 5)])
    spare = pp.create_bus(net, 20.0)
    confident = confident_pairs(recover(net, [spare], listed=True)[0])
    assert confident and confident <= pairs_in(net.line)


def test_a_forbidden_junction_becomes_a_triangle():
    net = feeder(STREET[:3], idle=[1])
    known, seen = pt.hide(net, magnitudes(net), lines="all", buses=[1])
    result = pt.identify(known, seen, discover_buses=False)
    assert result.discovered_buses.empty
    assert pairs_in(result.branches) == {frozenset(pair) for pair in [(0, 2), (0, 3), (2, 3)]}


@pytest.mark.parametrize("loop", [[], [(3, 6)]], ids=["radial", "meshed"])
def test_without_junctions_the_result_is_the_reduced_equivalent(loop):
    net = feeder([*FORKS, *loop], idle=IDLE)
    result, _ = recover(net, IDLE, discover_buses=False)
    assert result.discovered_buses.empty and says(result, "Kron-reduced")
    marked = result.branches[result.branches.equivalent]
    assert pairs_in(marked) == pairs_in(result.branches) - pairs_in(net.line)
    assert not marked.confident.any()
    reduced = pt.kron_reduce(net, result.buses).to_numpy()
    assert result.nodal_matrix.toarray() == pytest.approx(reduced, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "hidden_buses"])
def test_junctions_in_a_loop_give_the_right_power_flow(method):
    net = feeder([*FORKS, (3, 6)], idle=IDLE)
    result, comparison = recover(net, IDLE, method=method)
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-7
    assert frozenset({5, 8}) in confident_pairs(result)


@pytest.mark.parametrize("damage", ["few steps", "no angle"])
def test_junctions_are_found_from_scant_readings(damage):
    net = feeder(FORKS, idle=IDLE)
    measured = simulate(net, 10 if damage == "few steps" else 60)
    if damage == "no angle":
        measured = altered(measured, lambda name, t: t.drop(columns=[4] * (name == "va_degree")))
    assert_exact(recover(net, IDLE, measured)[1], percent=0.1)


def test_a_dead_meter_is_named():
    net = feeder(FORKS, idle=IDLE)
    measured = altered(simulate(net, 60), lambda _, table: table.mul(table.columns != 4))
    with pytest.raises(pt.InputError, match="about 0 at buses 4"):
        recover(net, IDLE, measured)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"discover_buses": "no"}, "True or False"), ({"algorithm": "best"}, "distances, cliques")],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(pt.InputError, match=message):
        recover(feeder(FORKS, idle=IDLE), IDLE, method="hidden_buses", **options)
