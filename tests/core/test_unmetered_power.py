"""Loads and sources that no meter reads."""

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from nets import example, feeder, pairs_in
from scenarios import (
    FORKS,
    IDLE,
    POWERS,
    TREE,
    altered,
    customers_only,
    kerber,
    magnitudes,
    phasors,
    says,
    scaled_loads,
    study,
    without_meters,
)

import pp_topoid as pt

pytestmark = pytest.mark.filterwarnings("error::pp_topoid.TopoidWarning")


def daily_loads(net, n_steps=500):
    """Each load follows the others' daily shape, and varies on its own besides."""
    day = 1 + 0.4 * np.sin(2 * np.pi * np.arange(n_steps) / 96)
    own = np.random.default_rng(0).uniform(0.4, 1.6, (2, n_steps, len(net.load)))
    return scaled_loads(net, day[:, None] * own)


def assert_located(result, net, measured, buses):
    """Each load is reported at its bus or the next, and within a fifth of its mean."""
    graph, loads = nx.Graph(list(map(tuple, pairs_in(net.line)))), result.unmetered_loads.p_mw
    for bus in buses:
        near = loads[loads.index.isin([bus, *graph[bus]])]
        assert near.sum() == pytest.approx(measured.p_mw[bus].mean(), rel=0.2), loads
    assert loads.sum() == pytest.approx(measured.p_mw[buses].mean().sum(), rel=0.1)
    assert says(result, "The powers do not balance")


@pytest.mark.parametrize("meters", [magnitudes, phasors])
@pytest.mark.parametrize("buses", [[8], [3, 11]], ids=["one", "two"])
@pytest.mark.parametrize("power", [0.0, np.nan], ids=["read as zero", "not read"])
def test_unmetered_loads_get_a_place_and_a_size(meters, buses, power):
    net = feeder(TREE)
    measured = meters(net, None, spread=0, profiles=daily_loads(net))
    factor = np.where(net.bus.index.isin(buses), power, 1)
    seen = altered(measured, lambda name, table: table * factor if name in POWERS else table)
    result, comparison = study(net, seen)
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 2 * len(buses)
    assert_located(result, net, measured, buses)


def test_an_unmetered_load_at_a_junction_is_reported_and_written_back():
    net = feeder(FORKS, idle=[1, 7, 9])
    measured = phasors(net, 200, spread=0.6)
    known, seen = pt.hide(net, measured, lines="all", buses=IDLE)
    result = pt.identify(known, seen)
    assert result.unmetered_loads.p_mw.sum() == pytest.approx(measured.p_mw[2].mean(), rel=0.1)
    comparison = pt.compare(net, pt.write_back(known, result))
    assert comparison.f1 == 1 and comparison.confident_false.empty
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-3


@pytest.mark.parametrize(
    ("name", "bus", "noise"),
    [
        ("case30", 18, "micro_pmu"),
        ("case30", 15, None),
        ("case39", 7, None),
        ("case33bw", 25, None),
    ],
)
def test_a_hidden_load_leaves_the_rest_of_the_grid_confident(name, bus, noise):
    net = example(name)
    measured = pt.simulate(net, 1000, noise=noise, seed=0)
    result, _ = study(net, measured, {"lines": "all", "buses": [bus]})
    assert result.branches.confident.mean() > 0.6


def test_customers_that_the_net_does_not_list():
    net = kerber("landnetz_kabel_2")
    measured, unlisted = magnitudes(net, 1000), net.load.iloc[[2, 7]]
    net.load = net.load.drop(unlisted.index)
    result, comparison = study(net, measured, customers_only(net))
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 5
    assert result.unmetered_loads.p_mw.sum() == pytest.approx(unlisted.p_mw.sum(), rel=0.1)


@pytest.mark.parametrize("meters", [magnitudes, phasors])
def test_without_a_meter_at_the_source_all_but_its_line_is_found(meters):
    net = feeder([(0, 1), *((one + 1, other + 1) for one, other in TREE)])
    net.load[list(POWERS)] *= 0.5
    known, seen = pt.hide(net, without_meters(meters(net, spread=0.8), [0]), lines="all")
    result = pt.identify(known, seen)
    assert pairs_in(result.branches) == pairs_in(net.line)
    assert says(result, "The source at bus 0 has no meter") and 0 in result.unresolved_buses
    at_source = result.branches.from_bus == 0
    assert (result.branches.confident == ~at_source).all()
    assert np.isinf(result.branches.r_std_ohm[at_source]).all()

    recovered = pt.write_back(known, result)
    drops = []
    for each in (net, recovered):
        pp.runpp(each, numba=False)
        drops.append((each.res_bus.vm_pu[1] - each.res_bus.vm_pu.drop(0)).to_numpy())
    assert drops[1] == pytest.approx(drops[0], rel=0.05, abs=1e-4)
