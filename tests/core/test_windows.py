"""Grids that are solved in overlapping parts, judged against the nets that made them."""

import functools
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from nets import example, feeder
from scenarios import ALL_BRANCHES, FINE, FINE_PMU, POWERS, magnitudes, phasors, says, study

import pp_topoid as pt
from pp_topoid._methods.core import windows
from pp_topoid._methods.core.windows.cutting import Cut, badly_cut
from pp_topoid._methods.core.windows.stitching import superseded

IN_PARTS = "overlapping parts"


def bushy_feeder(size, first=1, seed=0):
    """The pairs of a shallow tree under bus 0, whose other buses count from `first`."""
    rng = np.random.default_rng(seed)
    buses = [0, *range(first, first + size)]
    return [(buses[rng.integers(place // 2, place)], buses[place]) for place in range(1, size + 1)]


def lightly_loaded(pairs, **options):
    net = feeder(pairs, **options)
    net.load[list(POWERS)] *= 0.04
    return net


@pytest.fixture(scope="module")
def large():
    net = lightly_loaded(bushy_feeder(170), c_nf=10.0)
    measured = phasors(net, 400, pt.Noise(vm_pu=1e-6, va_degree=6e-5, power_percent=0.1))
    result, comparison = study(net, measured)
    return net, measured, result, comparison


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(windows, "_MOST_WITH_ANGLES", 40)
    monkeypatch.setattr(windows, "_MOST_WITHOUT", 40)


def test_a_large_feeder_comes_back_whole(large):
    *_, result, comparison = large
    assert says(result, IN_PARTS) and comparison.f1 == 1
    assert result.branches.confident.mean() > 0.95
    assert comparison.found.error_percent.median() < 1
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-4


@functools.cache
def on_one_worker():
    """Needs `small_windows`."""
    net = lightly_loaded(bushy_feeder(75))
    given = pt.hide(net, phasors(net, 200, pt.Noise(vm_pu=1e-7, va_degree=6e-6)), lines="all")
    return given, pt.identify(*given)


def assert_same_answer(**options):
    given, result = on_one_worker()
    assert says(result, IN_PARTS)
    pd.testing.assert_frame_equal(
        pt.identify(*given, **options).branches, result.branches, rtol=1e-6
    )


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_number_of_workers_gives_the_same_answer(small_windows, backend):
    on_one_worker()
    with joblib.parallel_config(backend=backend):
        assert_same_answer(n_jobs=2)


def test_a_dask_cluster_gives_the_same_answer(small_windows, dask_cluster):
    with joblib.parallel_config(backend="sequential"):
        on_one_worker()
    assert_same_answer()
    assert sum(worker.state.executed_count for worker in dask_cluster.workers.values()) > 2


def test_a_few_unknown_lines_in_a_large_known_grid(large):
    net, measured, *_ = large
    result, comparison = study(net, measured, {"lines": [5, 60, 140]})
    assert comparison.f1 == 1 and result.branches.confident.tolist() == [True] * 3


def test_without_time_every_bus_is_supplied_and_nothing_is_claimed(large):
    net, measured, *_ = large
    result, comparison = study(net, measured, time_limit_s=1e-3)
    assert len(result.branches) == len(net.line) and not result.branches.confident.any()
    assert says(result, "stopped early") and comparison.f1 > 0.8


def test_feeders_on_one_busbar_from_magnitudes(small_windows):
    net = lightly_loaded(
        [pair for each in range(4) for pair in bushy_feeder(20, 1 + 20 * each, each)]
    )
    net.load[list(POWERS)] *= 5
    result, comparison = study(net, magnitudes(net, 500, FINE))
    assert says(result, IN_PARTS) and comparison.f1 == 1


def test_a_mesh_in_parts_is_as_good_as_in_one(small_windows):
    net = example("case118")
    result, comparison = study(net, phasors(net, 600, FINE_PMU), ALL_BRANCHES)
    assert says(result, IN_PARTS) and comparison.f1 == 1 and comparison.matrix_error < 0.01


def test_doubts_at_the_rim_of_a_window_are_solved_again():
    chain = np.c_[np.arange(9), np.arange(1, 10)]
    layout = SimpleNamespace(size=10, known_pairs=chain[:0], sources=np.array([0]))
    cuts = [Cut(np.arange(7), np.arange(7) < 6), Cut(np.arange(4, 10), np.arange(4, 10) >= 6)]
    # Two branches from 2 and from 6, all is inside their windows. From 5, node 7 is not.
    estimate = SimpleNamespace(pairs=chain, unresolved=dict.fromkeys([2, 5, 6]))
    again = badly_cut(layout, estimate, cuts)
    assert np.flatnonzero(again).tolist() == [3, 4, 5, 6, 7]

    later = [(Cut(np.arange(10), again), "new"), (Cut(np.arange(10), ~again), None)]
    answers = superseded([(cut, "old") for cut in cuts], later)
    owned = [(cut.nodes[cut.own].tolist(), each) for cut, each in answers]
    assert owned == [([0, 1, 2], "old"), ([8, 9], "old"), ([3, 4, 5, 6, 7], "new")]


@pytest.mark.parametrize("most", [40, 450], ids=["in parts", "in one"])
def test_a_large_feeder_with_hidden_junctions_is_not_taken_for_a_mesh(
    small_windows, monkeypatch, most
):
    monkeypatch.setattr(windows, "_MOST_WITH_JUNCTIONS", most)
    pairs = bushy_feeder(250 if most == 40 else 80)
    junctions = np.flatnonzero(np.bincount([parent for parent, _ in pairs])[1:] > 1) + 1
    net = lightly_loaded(pairs, idle=junctions.tolist())
    measured = phasors(net, 600, pt.Noise(vm_pu=1e-7, va_degree=6e-6, power_percent=0.1))
    result, comparison = study(net, measured, {"lines": "all", "buses": junctions})
    assert says(result, IN_PARTS) == (most == 40)
    assert comparison.f1 >= (0.85 if most == 40 else 1) and result.branches.confident.mean() > 0.6
