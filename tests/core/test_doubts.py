"""What a result says where the data do not settle the grid."""

import functools
import re

import numpy as np
import pytest
from nets import example, feeder, pairs_in, random_tree
from scenarios import (
    FINE_PMU,
    TREE,
    USUAL,
    light_feeder,
    magnitudes,
    phasors,
    says,
    shared_profiles,
    stating,
    study,
)

import pp_topoid as pt

COARSE = pt.Noise(vm_pu=2e-3, power_percent=1.0)


@functools.cache
def coarse_study(n_steps=200, seed=0):
    net = light_feeder(TREE, 0.3)
    return study(net, magnitudes(net, n_steps, COARSE, seed))


def assert_doubts_are_listed(result):
    doubtful = result.branches[~result.branches.confident]
    assert len(doubtful)
    assert {*doubtful.from_bus, *doubtful.to_bus} <= set(result.unresolved_buses)


@pytest.mark.parametrize("seed", range(2))
def test_too_much_noise_costs_confidence_not_honesty(seed):
    net = light_feeder(random_tree(16, seed), 0.3, seed=seed)
    result, _ = study(net, phasors(net, 200, "pmu", seed))
    assert_doubts_are_listed(result)
    assert result.branches.confident.any()


def test_few_steps_leave_doubts():
    net = light_feeder(TREE, 0.3)
    assert_doubts_are_listed(study(net, magnitudes(net, 8))[0])


def test_three_steps_give_no_confident_branch():
    net = feeder(TREE)
    result, _ = study(net, stating(magnitudes(net, 3, None), USUAL))
    assert_doubts_are_listed(result)
    assert not result.branches.confident.any()


def test_confident_means_a_high_probability():
    result, _ = coarse_study()
    assert_doubts_are_listed(result)
    branches = result.branches
    assert branches.probability.between(0, 1).all()
    assert (branches.confident == (branches.probability >= 0.999)).all()


@functools.cache
def doubtful_branches():
    """Over eight noisy studies: each one's probability, and whether it is true."""
    probability, is_true = [], []
    for seed in range(8):
        net = light_feeder(random_tree(10, seed), 0.3, seed=seed)
        measured = magnitudes(net, 100, COARSE, seed)
        branches = study(net, measured, discover_buses=False)[0].branches.query("not confident")
        probability += list(branches.probability)
        is_true += [pairs_in(branches.loc[[row]]) <= pairs_in(net.line) for row in branches.index]
    return np.array(probability), np.array(is_true)


def test_the_probability_ranks_the_doubtful_branches_and_claims_no_more_than_holds():
    probability, is_true = doubtful_branches()
    assert min(is_true.sum(), (~is_true).sum()) >= 5
    assert probability[is_true].mean() > probability[~is_true].mean() + 0.1
    likely = probability > 0.7
    assert likely.sum() >= 15 and is_true[likely].mean() > probability[likely].mean() - 0.1


def test_doubtful_branches_are_true_about_as_often_as_their_probability_says():
    probability, is_true = doubtful_branches()
    # A wrong wiring has about two false branches, which doubles the variance of their count.
    deviation = np.sqrt(2 * (probability * (1 - probability)).sum())
    assert abs(is_true.sum() - probability.sum()) < 3 * deviation


def test_as_many_more_steps_as_advised_settle_doubts():
    before, _ = coarse_study()
    (advised,) = re.findall(r"About (\d+) more steps", " ".join(before.advice))
    after, _ = coarse_study(200 + int(advised))
    assert (~after.branches.confident).sum() <= 0.75 * (~before.branches.confident).sum()


def test_a_settled_grid_gets_no_advice():
    net = feeder(TREE)
    result, _ = study(net, magnitudes(net))
    assert result.branches.confident.all() and not result.branches.equivalent.any()
    assert not result.advice and not result.unresolved_buses


@pytest.mark.parametrize("noise", [None, FINE_PMU])
def test_an_unloaded_leaf_stays_attached_and_is_unresolved(noise):
    net = feeder([*random_tree(8, 0), (3, 8)], idle=[8])
    result, comparison = study(net, phasors(net, 200, noise))
    assert 8 in result.unresolved_buses and comparison.f1 == 1
    leaf = result.branches.query("to_bus == 8")
    assert len(leaf) == 1 and not leaf.confident.any() and result.branches.confident.any()
    assert np.isinf(leaf.x_std_ohm).all() and 0.1 < leaf.x_ohm.item() < 3
    assert any("a load at buses 8" in sentence for sentence in result.advice)


@pytest.mark.parametrize("seed", range(4))
def test_identical_profiles_leave_no_false_branch_confident(seed):
    net = light_feeder(random_tree(30, seed), 0.05, seed=seed)
    profiles = shared_profiles(net, 4, 600, seed)
    result, _ = study(net, magnitudes(net, None, USUAL, seed, 0, profiles=profiles))
    assert result.branches.confident.any()


def test_a_hidden_loaded_bus_in_a_mesh_is_told_of():
    net = example("case9")
    result, _ = study(net, phasors(net, 100, None), {"branches": "all", "buses": [4]})
    in_series = result.branches.set_index(["from_bus", "to_bus"]).loc[3, 5]
    assert in_series.r_ohm == pytest.approx(net.line.r_ohm_per_km[[1, 2]].sum(), rel=0.01)
    assert any("an unmetered load" in note for note in result.notes)


def test_a_hidden_bus_in_a_mesh_gives_no_confident_triangle():
    net = example("case9")
    result, comparison = study(net, phasors(net, 100, None), {"branches": "all", "buses": [5]})
    assert result.branches.confident.any()
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-6


def test_a_time_limit_gives_the_best_grid_so_far_and_says_so():
    net = feeder(TREE)
    result, comparison = study(net, magnitudes(net), time_limit_s=1e-9)  # over before the search
    assert says(result, "stopped early, at its limit of time")
    assert any("time_limit_s" in sentence for sentence in result.advice)
    assert not result.branches.confident.any()
    assert_doubts_are_listed(result)
    assert comparison.power_flow.error_vm_pu.abs().max() < 1e-3


def test_a_time_limit_that_is_not_reached_changes_nothing():
    net = feeder(TREE)
    plain, limited = (study(net, magnitudes(net), time_limit_s=each)[0] for each in (None, 1e6))
    assert limited.branches.equals(plain.branches) and limited.notes == plain.notes


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan])
def test_a_wrong_time_limit_is_refused(limit):
    net = feeder(TREE)
    with pytest.raises(pt.InputError, match="time_limit_s"):
        study(net, magnitudes(net, 20), time_limit_s=limit)


@pytest.mark.parametrize(
    ("lines", "seed"),
    [
        ([4, 5, 19, 23], 5),
        ([0, 3, 5, 6, 7, 10, 12, 13, 14, 16, 18, 23], 3),
    ],
    ids=["a disturbance", "a meter's fault"],
)
def test_nothing_else_stands_in_for_a_wrong_branch_beside_flow_meters(lines, seed):
    net = example("create_synthetic_voltage_control_lv_network")
    _, comparison = study(net, pt.simulate(net, 1000, noise="pmu", seed=seed), {"lines": lines})
    assert comparison.f1 == 1
