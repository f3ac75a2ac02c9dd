"""Nets with one awkward feature each, and pandapower's own answers to check against."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
from nets import example, feeder
from pandapower.control import DiscreteTapControl

# Unsorted and with gaps. Bus 40 is the slack, and 7-3-12-25 is a loop.
PAIRS = [(40, 7), (7, 3), (3, 12), (12, 25), (25, 7), (25, 9)]
FEATURES = {}


def feature(change):
    FEATURES[change.__name__] = change
    return change


def awkward(*names):
    """A 20 kV, 60 Hz cable grid on a base of 7.3 MVA, with the named features."""
    net = copy.deepcopy(_plain_net())
    for name in names:
        FEATURES[name](net)
    return net


@functools.cache
def _plain_net():
    net = feeder(PAIRS, c_nf=250.0, sn_mva=7.3, f_hz=60.0)
    for table in ("line", "load"):
        net[table].index = 3 * net[table].index[::-1] + 2
    return net


def line_between(net, one, other):
    return int(net.line.index[(net.line.from_bus == one) & (net.line.to_bus == other)][0])


def add_line(net, one, other, **options):
    return pp.create_line_from_parameters(net, one, other, 1.7, 0.4, 0.3, 180.0, 0.4, **options)


def add_customer(net, bus, vn_kv=20.0, p_mw=0.4):
    pp.create_bus(net, vn_kv, index=bus)
    pp.create_load(net, bus, p_mw, 0.3 * p_mw)
    return bus


def add_transformer(net, hv_bus, lv_bus, shift_degree=0.0, **options):
    levels = net.bus.vn_kv[[hv_bus, lv_bus]]
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    return pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, 2.5, *levels, 1.1, 6.0, 2.0, 0.3, shift_degree, **taps | options
    )


@feature
def plain(net):
    pass


@feature
def islands(net):
    pp.create_ext_grid(net, pp.create_bus(net, 20.0, index=1), 1.02, 10.0)
    add_line(net, 1, add_customer(net, 60))
    add_line(net, 60, add_customer(net, 5))


@feature
def two_slacks(net):
    pp.create_gen(net, pp.create_bus(net, 20.0, index=61), 0.0, 0.99, slack=True)
    add_line(net, 61, 9)


@feature
def parallel(net):
    add_line(net, 7, 40)
    net.line.loc[line_between(net, 12, 25), "parallel"] = 3


@feature
def fused(net):
    pp.create_switch(net, 12, add_customer(net, 2), "b")
    pp.create_switch(net, 2, pp.create_bus(net, 20.0, index=62), "b")
    pp.create_shunt(net, 62, 0.1)
    pp.create_sgen(net, 2, 0.2, 0.05)
    add_line(net, 62, add_customer(net, 63))


@feature
def fused_slack(net):
    pp.create_switch(net, 40, add_customer(net, 4), "b")


@feature
def switches(net):
    pp.create_switch(net, 9, add_line(net, 3, 9), "l", closed=False)
    pp.create_switch(net, 40, 25, "b", closed=False)
    pp.create_switch(net, 7, line_between(net, 7, 3), "l")
    pp.create_switch(net, 9, add_customer(net, 64), "b", z_ohm=0.5)


@feature
def out_of_service(net):
    add_line(net, 40, 9, in_service=False)
    add_line(net, 25, add_customer(net, 0))
    net.bus.loc[0, "in_service"] = False
    pp.create_load(net, 3, 5.0, in_service=False)
    pp.create_gen(net, 3, 5.0, in_service=False)


@feature
def unsupplied(net):
    add_line(net, add_customer(net, 6), add_customer(net, 65))


@feature
def tap(net):
    add_transformer(net, 3, add_customer(net, 8, 0.4), tap_pos=-2)


@feature
def vector_group(net):
    add_transformer(net, 25, add_customer(net, 66, 10.0), 150.0, tap_pos=3, tap_side="lv")
    add_line(net, 66, add_customer(net, 10, 10.0))


@feature
def phase_shifter(net):
    add_transformer(net, 3, 9, 2.0)


@feature
def shifter_beside_line(net):
    add_transformer(net, 12, 25, 3.0)


@feature
def three_windings(net):
    sides = 7, add_customer(net, 67, 10.0), add_customer(net, 11, 0.4)
    pp.create_transformer3w_from_parameters(
        net, *sides, 20.0, 10.0, 0.4, 4.0, 3.0, 2.0, 7.0, 6.0, 8.0, 0.5, 0.6, 0.7, 3.0, 0.2, 0, 150
    )


@feature
def impedance(net):
    pp.create_impedance(net, 40, 9, 0.02, 0.05, 5.0, rtf_pu=0.021, xtf_pu=0.052)


@feature
def shunts(net):
    pp.create_shunt(net, 3, -0.3, 0.01, vn_kv=21.0, step=2, max_step=2)
    pp.create_shunt(net, 40, 0.2)
    pp.create_ward(net, 25, 0.2, 0.1, 0.15, -0.05)


@feature
def sources(net):
    # Without limits, pandapower assumes ±1e9 Mvar and rounds the generator's Q to 1e-7.
    pp.create_gen(net, 25, 1.5, 0.995, min_q_mvar=-9, max_q_mvar=9, scaling=0.8)
    pp.create_sgen(net, 9, 0.9, -0.1, scaling=0.5)
    pp.create_storage(net, 3, -0.3, 2.0, 0.05)
    pp.create_motor(net, 7, 0.3, 0.85, efficiency_percent=92.0, loading_percent=80.0)
    pp.create_asymmetric_load(net, 12, 0.1, 0.05, 0.02, 0.01, 0.02, 0.03)
    pp.create_asymmetric_sgen(net, 12, 0.03, 0.05, 0.02)
    net.load["scaling"] = 0.7


@feature
def dc_link(net):
    pp.create_dcline(net, 7, 9, 0.5, 1.0, 0.01, 0.993, 0.985)


@feature
def extended_ward(net):
    pp.create_xward(net, 9, 0.2, 0.1, 0.1, 0.05, 2.0, 20.0, 1.0)


@feature
def compensators(net):
    pp.create_svc(net, 9, 40.0, -100.0, 0.99, 135.0)
    pp.create_ssc(net, 3, 0.0, 20.0, 0.99)


@feature
def voltage_dependent(net):
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 60.0, 30.0


@feature
def q_limits(net):
    pp.create_gen(net, 9, 0.5, 1.01, min_q_mvar=-0.2, max_q_mvar=0.2)
    pp.set_user_pf_options(net, enforce_q_lims=True)


@feature
def tap_control(net):
    trafo = add_transformer(net, 9, add_customer(net, 68, 0.4))
    DiscreteTapControl(net, trafo, 1.02, 1.04)


def solved(net, dc=False):
    """A copy with pandapower's own results."""
    net = copy.deepcopy(net)
    if dc:
        pp.rundcpp(net)
    else:
        pp.runpp(net, numba=False, run_control=len(net.controller) > 0, tolerance_mva=1e-10)
    return net


def voltages(net):
    result = solved(net).res_bus.dropna()
    return result.vm_pu * np.exp(1j * np.radians(result.va_degree))


def assert_same_net(one, other):
    assert set(one) == set(other)
    for name, value in one.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(value, other[name], obj=name)
        elif not name.startswith("_"):
            assert value == other[name], name


def named_net(*names):
    """The grid with these features, or one of pandapower's nets."""
    return awkward(*names) if names[0] in FEATURES else example(*names)
