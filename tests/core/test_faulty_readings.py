"""Gaps, spikes, wrong meters and wrong clocks, and readings that no grid explains."""

import numpy as np
import pandas as pd
import pytest
from nets import example, feeder, pairs_in, random_tree
from scenarios import (
    ALL_BRANCHES,
    FINE_PMU,
    FORKS,
    IDLE,
    POWERS,
    TREE,
    USUAL,
    altered,
    magnitudes,
    phasors,
    says,
    stating,
    study,
)

import pp_topoid as pt

WITHOUT_JUNCTIONS = {"lines": "all", "buses": IDLE}


def test_gaps_and_spikes_in_phasors_are_set_aside_one_by_one():
    net = example("case14")
    measured, rng = phasors(net, 600), np.random.default_rng(1)
    measured.p_mw = measured.p_mw.mask(rng.random((600, 14)) < 0.02)
    spikes = {(17, 3), (250, 9), (251, 0)}
    for step, bus in spikes:
        measured.vm_pu.loc[step, bus] *= 1.05
    result, comparison = study(net, measured, ALL_BRANCHES)
    assert comparison.f1 == 1 and comparison.matrix_error < 0.015
    outliers = result.set_aside.query("reason == 'outlier'")
    assert set(zip(outliers.step, outliers.bus, strict=True)) == spikes
    gaps = measured.p_mw.drop(columns=6).isna()  # bus 6 is idle
    assert (result.set_aside.reason == "missing").sum() == gaps.sum().sum()


def test_gaps_in_magnitudes_are_filled_and_spikes_are_named():
    net, rng = feeder(TREE), np.random.default_rng(1)
    measured = altered(magnitudes(net), lambda _, table: table.mask(rng.random(table.shape) < 0.02))
    spikes = {("vm_pu", 10, 4): 1.1, ("p_mw", 20, 7): 9.0, ("q_mvar", 30, 9): -3.0}
    for (name, step, bus), value in spikes.items():
        getattr(measured, name).loc[step, bus] = value
    result, comparison = study(net, measured)
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 2
    by_reason = result.set_aside.set_index(["reason", "quantity", "step", "bus"]).sort_index()
    assert set(by_reason.loc["outlier"].index) == set(spikes)
    gaps = sum(getattr(measured, name).isna().sum().sum() for name in ("vm_pu", *POWERS))
    assert len(by_reason.loc["missing"]) == gaps


def test_gaps_and_spikes_do_not_change_the_junctions():
    net, rng = feeder(FORKS, idle=IDLE), np.random.default_rng(0)

    def damage(name, table):
        if name == "vm_pu":
            table *= 1 + 0.05 * (rng.random(table.shape) < 0.003)
        return table.mask(rng.random(table.shape) < 0.04)

    measured = altered(phasors(net, 400, FINE_PMU, spread=0.6), damage)
    result, comparison = study(net, measured, WITHOUT_JUNCTIONS)
    assert comparison.f1 == 1 and comparison.found.error_percent.max() < 2
    assert len(result.set_aside)


def with_outages(measured, share):
    """Whole meters are out, for eight steps at a time."""
    steps, buses = measured.vm_pu.shape
    out = np.random.default_rng(0).random((steps // 8, buses)) < share
    return altered(measured, lambda _, table: table.mask(np.repeat(out, 8, axis=0)))


def test_frequent_outages_leave_the_noise_as_it_is():
    net = feeder(TREE)
    measured = stating(magnitudes(net, 800, USUAL), None)
    result, comparison = study(net, with_outages(measured, 0.15))
    assert comparison.f1 == 1 and result.branches.confident.all()
    assert result.noise.vm_pu == pytest.approx(USUAL.vm_pu, rel=0.15)


def test_branches_whose_ends_are_seldom_read_together_are_not_confident():
    net = feeder(TREE)
    result, _ = study(net, with_outages(magnitudes(net, 1600, USUAL), 0.4))
    assert result.branches.confident.mean() < 0.3
    assert any("too many readings are missing" in each for each in result.unresolved_buses.values())


def test_meters_that_report_a_constant_count_as_unmetered_loads():
    net = feeder(TREE)
    stuck = magnitudes(net, 800, USUAL)
    for name in POWERS:
        table = getattr(stuck, name)
        setattr(
            stuck,
            name,
            table.mask(
                np.broadcast_to(table.columns.isin([2, 7]), table.shape), table.mean(), axis=1
            ),
        )
    result, comparison = study(net, stuck)
    assert comparison.f1 == 1 and result.branches.confident.mean() > 0.5
    assert comparison.found.error_percent.median() < 2


def test_a_long_outage_of_one_meter():
    net = feeder(FORKS, idle=IDLE)

    def damage(_, table):
        table.loc[:300, 4] = np.nan
        return table

    measured = altered(phasors(net, 400, FINE_PMU, spread=0.6), damage)
    _, comparison = study(net, measured, WITHOUT_JUNCTIONS)
    assert comparison.f1 == 1 and comparison.found.error_percent.max() < 3


def test_a_drifting_reference_that_wraps_changes_nothing():
    net = feeder(TREE)
    measured = phasors(net, 1000)
    steady = study(net, measured)[0]
    drift = np.cumsum(np.random.default_rng(0).normal(3, 10, 1000))
    measured.va_degree = (measured.va_degree.add(drift, axis=0) + 180) % 360 - 180
    pd.testing.assert_frame_equal(study(net, measured)[0].branches, steady.branches, rtol=1e-5)


def test_meter_offsets_cost_only_the_mean():
    net = feeder(TREE)
    measured = magnitudes(net)
    measured.vm_pu += np.random.default_rng(0).normal(0, 2e-3, len(net.bus))
    result, comparison = study(net, measured)
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 2
    assert says(result, "offsets")


def with_power_gains(measured, gain):
    return altered(measured, lambda name, table: table * gain if name in POWERS else table)


def test_errors_of_gain_buy_no_loop():
    net = example("create_cigre_network_lv")
    gain = np.random.default_rng(0).normal(1, 0.005, len(net.bus))
    assert study(net, with_power_gains(magnitudes(net), gain))[1].f1 == 1


def test_errors_of_gain_buy_no_junction():
    net, gain = feeder(FORKS, idle=IDLE), np.random.default_rng(0).normal(1, 0.005, 10)
    measured = with_power_gains(phasors(net, 200, FINE_PMU, spread=0.6), gain)
    _, comparison = study(net, measured, WITHOUT_JUNCTIONS)
    assert comparison.f1 == 1 and comparison.found.error_percent.max() < 3


def test_a_meter_that_reads_half_is_named():
    net = feeder(TREE)
    measured = with_power_gains(magnitudes(net), np.where(net.bus.index == 8, 0.5, 1))
    result, comparison = study(net, measured)
    assert comparison.f1 == 1
    assert comparison.found.error_percent.median() < 2
    assert says(result, "those of buses 8 are multiplied by 2")


def test_a_flipped_sign_is_refused():
    net = feeder(TREE)
    measured = with_power_gains(magnitudes(net), np.where(net.bus.index == 8, -1, 1))
    with pytest.raises(pt.InputError, match="sign reversed at buses 8"):
        study(net, measured)


def test_a_meter_that_also_reads_a_part_of_anothers_power_is_not_believed():
    net = feeder(FORKS)
    measured = phasors(net, 200, FINE_PMU, spread=0.6)
    measured.p_mw[8] += 0.3 * measured.p_mw[4]
    result, _ = study(net, measured, method="likelihood")
    assert 8 in {*result.unresolved_buses, *result.unmetered_loads.index}


@pytest.mark.parametrize("counts", [(200, 100), (100, 200)], ids=["first", "second"])
def test_a_changed_grid_gives_its_longest_period(counts):
    nets = feeder(random_tree(8, 0)), feeder(random_tree(8, 0))
    nets[1].line.loc[6, "from_bus"] = 0
    periods = [
        phasors(net, count, FINE_PMU, count) for net, count in zip(nets, counts, strict=True)
    ]
    measured = altered(
        periods[0],
        lambda name, table: pd.concat([table, getattr(periods[1], name)], ignore_index=True),
    )
    longest = nets[np.argmax(counts)]
    result, comparison = study(longest, measured, method="likelihood")
    assert (
        pairs_in(result.branches)
        == pairs_in(longest.line)
        != pairs_in(nets[np.argmin(counts)].line)
    )
    assert result.branches.confident.all() and comparison.found.error_percent.max() < 2
    assert says(result, "changed")


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (lambda net: phasors(net, 100, spread=0), "hardly vary"),
        (lambda net: stating(magnitudes(net, 500, None, spread=0), USUAL), "hardly vary"),
    ],
    ids=["phasors", "magnitudes"],
)
def test_loads_that_never_vary_are_refused(readings, words):
    net = feeder(TREE)
    with pytest.raises(pt.NotIdentifiableError, match=words):
        study(net, readings(net))


@pytest.mark.parametrize("meters", [phasors, magnitudes])
@pytest.mark.parametrize("nonsense", ["random voltages", "shuffled rows"])
@pytest.mark.filterwarnings("ignore::pp_topoid.TopoidWarning")
def test_nonsense_is_refused(meters, nonsense):
    net, rng = feeder(random_tree(8, 0)), np.random.default_rng(0)

    def spoilt(name, table):
        if nonsense == "shuffled rows":
            return table.apply(lambda column: rng.permutation(column))
        return (
            table
            if name in POWERS
            else table.mean().to_numpy() + 0 * table + rng.normal(0, table.std().max(), table.shape)
        )

    with pytest.raises(pt.TopoidError, match="little to do with"):
        study(net, altered(meters(net, 300, spread=0.8), spoilt, noise=None))
