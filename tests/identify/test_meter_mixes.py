"""The promise of `identify` for any mix of meters, with no option set.

Each mix must give the whole grid, so neither a refusal nor doubt about everything passes.
"""

import functools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import feeder
from scenarios import POWERS, altered, says, scaled_loads, standard_scores, study
from scipy.signal import lfilter

import pp_topoid as pt

# The labels are unsorted and have gaps; 40 is the slack.
PAIRS = [(40, 7), (7, 3), (3, 12), (12, 25), (25, 9), (7, 31), (31, 2), (2, 18), (12, 5), (5, 60)]
NOISE = pt.Noise(vm_pu=1e-4, va_degree=0.006, power_percent=0.5)
LASTING = {"vm_gain_percent": 0.1, "power_gain_percent": 0.5, "va_offset_degree": 0.05}
N_STEPS = 600
MIXES = {}

pytestmark = pytest.mark.filterwarnings("error::pp_topoid.TopoidWarning")


@functools.cache
def true_net():
    return feeder(PAIRS, sn_mva=7.3, f_hz=60.0, idle=[12])


def simulated(noise=NOISE, **options):
    measured = pt.simulate(
        true_net(), noise=noise, seed=0, **options or {"n_steps": N_STEPS, "spread": 0.8}
    )
    return measured.select("vm_pu", "va_degree", *POWERS)


def lacking(measured, buses, *names):
    return altered(measured, lambda name, table: table.drop(columns=buses * (name in names)))


def no_angles(measured):
    return measured.select("vm_pu", *POWERS)


def mix(*, says=None, confident=1.0):
    """`says` is what a note must tell, and `confident` the least share of such branches."""

    def register(readings):
        MIXES[readings.__name__] = readings, says, confident
        return readings

    return register


@mix()
def angles_at_a_few():
    return lacking(simulated(), [7, 3, 12, 25, 31, 2, 5, 60], "va_degree")


@mix(confident=0.6)
def voltages_at_half():
    """Bus 12 has neither a load nor a voltage, so it could be anywhere, and a junction here."""
    return lacking(no_angles(simulated()), [7, 12, 25, 2, 5], "vm_pu")


@mix()
def a_voltage_sensor_at_the_junction():
    return lacking(no_angles(simulated()), [12], *POWERS)


@mix(says="do not balance", confident=0.8)
def a_voltage_sensor_at_a_load():
    return lacking(no_angles(simulated()), [31], *POWERS)


@mix()
def no_reactive_power_at_the_source():
    return lacking(no_angles(simulated()), [40], "q_mvar")


@mix()
def only_a_voltage_at_the_source():
    return lacking(no_angles(simulated()), [40], *POWERS)


@mix(says="has no meter", confident=0.8)
def no_meter_at_the_source():
    return lacking(no_angles(simulated()), [40], "vm_pu", *POWERS)


@mix(says="gains or offsets")
def gains_offsets_and_rounding():
    return simulated(replace(NOISE, **LASTING, vm_resolution_pu=0.1 / 230))


@mix(says="taken as noise", confident=0.8)
def voltages_sampled_and_powers_averaged():
    net, rng, within = true_net(), np.random.default_rng(0), 4
    slow = rng.uniform(0.3, 1.7, (2, N_STEPS, len(net.load))).repeat(within, axis=1)
    fine = simulated(profiles=scaled_loads(net, slow * rng.uniform(0.8, 1.2, slow.shape)))

    def logged(name, table):
        intervals = table.groupby(table.index // within)
        return intervals.mean() if name in POWERS else intervals.last()

    return altered(no_angles(fine), logged)


@mix(says="correlated in time")
def drifting_voltage_meters():
    measured = no_angles(simulated())
    kicks = np.random.default_rng(1).normal(0, 1e-4, measured.vm_pu.shape)
    measured.vm_pu += lfilter([1], [1, -0.98], kicks, axis=0)
    return measured


def late(measured, bus, steps):
    def shifted(_, table):
        table[bus] = table[bus].shift(steps)
        return table

    return altered(measured, shifted)


def stalled(measured, bus, first, last):
    def repeated(_, table):
        table.loc[first:last, bus] = table.loc[first, bus]
        return table

    return altered(measured, repeated)


@mix(says="buses 25 are 3 steps late")
def a_late_clock():
    return late(no_angles(simulated()), 25, 3)


@mix(says="buses 2 repeat their last row in 80 places")
def a_stalled_logger():
    return stalled(no_angles(simulated()), 2, 100, 180)


@mix(says="steps late", confident=0.6)
def all_at_once():
    measured = late(stalled(simulated(replace(NOISE, **LASTING)), 2, 100, 180), 25, 3)
    measured = lacking(measured, [7, 3, 12, 25, 31, 2, 5], "va_degree")
    return lacking(lacking(measured, [40], "vm_pu", "va_degree", *POWERS), [5], "vm_pu")


@functools.cache
def outcome(name):
    return study(true_net(), MIXES[name][0]())


@pytest.mark.parametrize("name", MIXES)
def test_the_grid_is_found_and_what_is_odd_is_told(name):
    (result, comparison), (_, words, share) = outcome(name), MIXES[name]
    assert result.model == "ac" and comparison.f1 == 1
    assert result.branches.confident.mean() >= share
    doubtful = result.branches[~result.branches.confident]
    assert {*doubtful.from_bus, *doubtful.to_bus} <= set(result.unresolved_buses)
    assert says(result, words) if words else not result.notes, result.notes


@pytest.mark.parametrize("name", MIXES)
def test_the_impedances_are_close_and_inside_their_error_bars(name):
    result, comparison = outcome(name)
    assert comparison.found.error_percent.median() < 3
    scores = standard_scores(result, comparison)
    assert len(scores) == 2 * len(PAIRS) and np.isfinite(result.branches.r_std_ohm).mean() >= 0.9
    assert abs(scores).max() < 4 and np.sqrt(np.mean(scores**2)) < 1.7


@pytest.mark.parametrize("name", MIXES)
def test_the_written_back_net_has_the_true_voltage_drops(name):
    net = true_net()
    known = pt.hide(net, simulated(n_steps=1), lines="all")[0]
    voltages = {}
    for key, each in {
        "true": feeder(PAIRS, idle=[12]),
        "found": pt.write_back(known, outcome(name)[0]),
    }.items():
        pp.runpp(each, numba=False)
        voltages[key] = each.res_bus.vm_pu.drop(40)
    drops = pd.DataFrame(voltages).loc[7] - pd.DataFrame(voltages)
    assert (drops.found - drops.true).abs().max() < 0.03 * drops.true.max()
