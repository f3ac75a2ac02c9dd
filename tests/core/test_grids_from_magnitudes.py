"""Kinds of grid from magnitudes and powers, judged against the nets that made them."""

import numpy as np
import pandapower as pp
import pytest
from nets import example, feeder, random_tree
from scenarios import (
    ALL_BRANCHES,
    FINE,
    JUNCTIONS,
    POWERS,
    RING,
    STREET,
    TREE,
    kerber,
    light_feeder,
    magnitudes,
    says,
    scaled_loads,
    study,
)

import pp_topoid as pt


def reversed_flow():
    net = feeder(TREE)
    pp.create_sgens(net, [7, 11], 5.0, 0.5)
    return net


GRIDS = {
    "heavy load": lambda: light_feeder(TREE, 1.5),
    "reverse flow": reversed_flow,
    "loop": lambda: feeder(RING),
    "charging": lambda: feeder(TREE, c_nf=300.0),
    "idle buses": lambda: feeder(STREET, idle=JUNCTIONS),
    "odd labels and base": lambda: feeder(
        [(97 * one % 31, 97 * other % 31) for one, other in TREE], sn_mva=100.0
    ),
    "transformers": lambda: example("create_cigre_network_lv"),
}


@pytest.mark.parametrize("name", GRIDS)
def test_exact_readings_give_the_exact_grid(name):
    net = GRIDS[name]()
    result, comparison = study(net, magnitudes(net, 150, None))
    assert result.method == "smart_meter" and comparison.f1 == 1
    assert comparison.found.error_percent.max() < 0.1
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-5
    assert result.branches.confident.all()
    assert says(result, "The data are exact")


def test_exact_readings_give_each_cable_its_charging():
    net = GRIDS["charging"]()
    result, _ = study(net, magnitudes(net, 150, None, seed=1))
    assert result.branches.c_nf.to_numpy() == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize("name", GRIDS)
def test_noisy_readings_give_the_grid(name):
    net = GRIDS[name]()
    result, comparison = study(net, magnitudes(net))
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 2
    assert result.branches.confident.all()
    assert result.misfit == pytest.approx(1, abs=0.15)
    assert not says(result, "offsets") and result.unmetered_loads.empty


def test_five_loops():
    net = example("case33bw")
    net.line.in_service = True
    result, comparison = study(net, magnitudes(net, 1000, FINE))
    assert comparison.f1 == 1 and not says(result, "does not follow from the metered powers")


def test_an_unknown_transformer_is_found_without_its_shift():
    net = example("simple_four_bus_system")
    net.load[list(POWERS)] *= 0.5
    result, comparison = study(net, magnitudes(net), ALL_BRANCHES)
    assert comparison.f1 == 1
    assert says(result, "phase shift")


def test_loads_that_share_a_few_profiles():
    net, rng = feeder(random_tree(20, seed=1)), np.random.default_rng(0)
    factors = rng.uniform(0.1, 1, (600, 6))[:, rng.integers(6, size=len(net.load))]
    measured = magnitudes(net, None, FINE, spread=0.05, profiles=scaled_loads(net, factors))
    assert study(net, measured)[1].f1 == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_side_arm_does_not_stand_in_for_its_fork(seed):
    net = example("case33bw")
    assert study(net, magnitudes(net, 1000, "smart_meter", seed))[1].f1 == 1


def test_a_feeder_of_a_hundred_buses():
    net = light_feeder(random_tree(100, seed=0), 0.02)
    result, comparison = study(net, magnitudes(net, 1000))
    assert comparison.f1 > 0.9
    assert result.branches.confident.mean() > 0.5


@pytest.mark.parametrize("powers", [POWERS, POWERS[:1]], ids=["with Q", "without Q"])
def test_one_power_factor_gives_the_topology_and_the_drop_per_power(powers):
    net = light_feeder(TREE, 0.3)
    net.load.q_mvar = 0.4 * net.load.p_mw
    factors = np.random.default_rng(0).uniform(0.2, 1.8, (500, len(net.load)))
    measured = magnitudes(net, None, FINE, spread=0, profiles=scaled_loads(net, factors))
    result, comparison = study(net, measured.select("vm_pu", *powers))
    assert result.model == "topology"
    assert comparison.f1 == 1
    assert says(result, "r and x cannot be separated")
    lines = net.line.set_index(["from_bus", "to_bus"])
    found = result.branches.set_index(["from_bus", "to_bus"]).r_effective_ohm
    assert (found / (lines.r_ohm_per_km + 0.4 * lines.x_ohm_per_km) - 1).abs().max() < 0.05


def test_missing_q_behind_a_known_transformer():
    net = kerber("landnetz_kabel_1")
    result, comparison = study(net, magnitudes(net, 1000).select("vm_pu", "p_mw"))
    assert comparison.f1 == 1
    assert says(result, "Q is not measured")
    assert not says(result, "do not balance")


def test_loads_without_reactive_power():
    net = example("create_kerber_landnetz_kabel_1")
    result, comparison = study(net, magnitudes(net, 1000))
    assert comparison.f1 == 1
    assert result.branches.confident.all()
    assert says(result, "r and x cannot be separated")


def test_a_bad_option_is_refused():
    net = feeder(TREE)
    with pytest.raises(pt.InputError, match="discover_buses"):
        study(net, magnitudes(net, 20), discover_buses="no")
