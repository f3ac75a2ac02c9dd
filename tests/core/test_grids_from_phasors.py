"""Kinds of grid from phasors at every bus, judged against the nets that made them."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nets import example, feeder, random_tree
from scenarios import ALL_BRANCHES, FINE_PMU, altered, phasors, shared_profiles, study

import pp_topoid as pt


def test_noise_that_ruins_least_squares_leaves_the_grid_exact():
    net = example("case33bw")
    measured = phasors(net, 1000)
    result, comparison = study(net, measured)
    assert result.method == "likelihood" and result.branches.confident.all()
    assert comparison.f1 == 1 and comparison.matrix_error < 0.01
    assert result.misfit == pytest.approx(1, abs=0.05)
    plain = pt.identify(*pt.hide(net, measured, lines="all"), method="least_squares")
    assert pt.compare(net, plain).matrix_error > 0.5


@pytest.mark.parametrize(
    ("name", "noise", "error"),
    [("case14", "micro_pmu", 0.015), ("case39", FINE_PMU, 0.01), ("case57", FINE_PMU, 0.005)],
)
def test_meshes_with_taps_charging_and_idle_buses(name, noise, error):
    net = example(name)
    _, comparison = study(net, phasors(net, 1000, noise, spread=0.2), ALL_BRANCHES)
    assert comparison.f1 == 1 and comparison.matrix_error < error


def test_a_wide_load_angle_is_not_taken_for_a_vector_group():
    net = example("create_cigre_network_hv")  # 30° across three lines, and 330° transformers
    result, comparison = study(net, phasors(net, 60, None, spread=0.1), ALL_BRANCHES)
    assert comparison.f1 == 1 and comparison.matrix_error < 1e-6
    assert np.count_nonzero(abs(result.branches.shift_degree) > 1) == 4


@settings(max_examples=8)
@given(st.integers(4, 14), st.integers(0, 2), st.integers(0, 999))
def test_any_small_grid_comes_back(size, loops, seed):
    pairs = random_tree(size, seed)
    absent = [(a, b) for b in range(size) for a in range(b) if (a, b) not in pairs]
    pairs += np.random.default_rng(seed).permutation(absent)[:loops].tolist()
    net = feeder(pairs, seed=seed, c_nf=200.0 * (seed % 2))
    _, comparison = study(net, phasors(net, 300, FINE_PMU, seed), discover_buses=False)
    assert comparison.f1 == 1 and comparison.found.error_percent.max() < 5


@pytest.mark.parametrize("noise", [None, FINE_PMU])
def test_feeders_that_share_a_few_profiles(noise):
    arms = [[0, *range(start, start + 6)] for start in (1, 7, 13, 19)]
    net = feeder([pair for arm in arms for pair in pairwise(arm)], c_nf=150.0)
    profiles = shared_profiles(net, 3, 400, seed=0, least=0.2)
    result, comparison = study(net, phasors(net, 400, noise, spread=0, profiles=profiles))
    assert comparison.recall >= (0.85 if noise else 1) and result.branches.confident.mean() > 0.6


def test_a_large_mesh_with_many_idle_buses():
    net = example("case_illinois200")
    measured = phasors(net, 300, None, spread=0.2)
    _, comparison = study(net, measured, ALL_BRANCHES)
    # Stopped generators at one busbar have one voltage, so nothing tells which hangs on which.
    stopped = (
        net.gen.bus[~net.gen.in_service].tolist() + net.sgen.bus[~net.sgen.in_service].tolist()
    )
    assert comparison.missed[["from_bus", "to_bus"]].isin(stopped).any(axis=1).all()
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-6


def test_rounded_readings_blame_no_bus():
    net = example("create_cigre_network_mv")
    measured = altered(phasors(net, 700, None), lambda _, table: table.round(5))
    result, comparison = study(net, measured, ALL_BRANCHES)
    assert comparison.f1 == 1 and not result.unresolved_buses


def test_a_series_capacitor_keeps_its_sign():
    net = feeder([*random_tree(7, 0), (0, 6)])
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] = 0.05, -0.4
    result, comparison = study(net, phasors(net, 300, FINE_PMU))
    assert comparison.f1 == 1
    assert result.branches.x_ohm.min() == pytest.approx(-0.4, rel=0.05)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_mesh_of_triangles_is_not_traded_for_junctions(seed):
    net, noise = example("case14"), pt.Noise(vm_pu=1e-4, va_degree=6e-3, power_percent=0.01)
    result, comparison = study(net, phasors(net, 1000, noise, seed), ALL_BRANCHES)
    assert result.discovered_buses.empty and comparison.f1 == 1


def test_a_triangle_beside_another_loop_stays_a_triangle():
    net = feeder([(0, 1), (1, 2), (0, 3), (0, 4), (1, 5), (4, 6), (2, 5), (4, 5)], idle=[4])
    assert study(net, phasors(net, 100, None))[1].f1 == 1


def test_a_few_lines_beside_very_short_known_ones():
    net = feeder([*random_tree(14, seed=1), (2, 9), (5, 12)])
    net.line.loc[[1, 4, 8], "length_km"] = 0.02
    _, comparison = study(net, phasors(net, 300, FINE_PMU), {"lines": [3, 13, 14]})
    assert comparison.f1 == 1 and comparison.found.error_percent.max() < 5


def test_a_transmission_mesh_from_coarse_phasors():
    net = example("case14")  # its voltages vary too little to show the shunts
    result, comparison = study(net, phasors(net, 1000, "pmu", spread=0.2))
    assert comparison.f1 == 1 and result.branches.confident.mean() > 0.7


def test_loads_without_reactive_power_do_not_set_the_noise_level():
    net = example("create_kerber_landnetz_kabel_1")
    assert not net.load.q_mvar.any()
    measured = pt.simulate(net, 1000, noise="pmu", seed=0)
    result, _ = study(net, measured, {"lines": net.line.index[::2]})
    assert result.misfit < 1.3 and result.branches.confident.any()


def test_two_transformers_in_a_triangle_are_not_traded_for_one_at_a_junction():
    net = example("case57")
    net.shunt = net.shunt.iloc[:0]
    result, comparison = study(net, phasors(net, 1000, FINE_PMU, 28), ALL_BRANCHES)
    assert result.discovered_buses.empty and comparison.f1 == 1


def test_a_weak_transformer_beside_a_zero_injection_bus_is_not_left_out():
    net = example("case14")
    net.shunt = net.shunt.iloc[:0]
    assert study(net, phasors(net, 1000, "pmu"), ALL_BRANCHES)[1].f1 == 1
