"""Small nets for the tests, and the study that most tests run."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_topoid as pt


@functools.cache
def _cached(name):
    return getattr(pn, name)() if name else pp.create_empty_network()


def example(name):
    """A fresh copy of one of pandapower's nets; building them anew takes a second each."""
    return copy.deepcopy(_cached(name))


def empty_net(sn_mva=1.0, f_hz=50.0):
    net = example("")
    net.sn_mva, net.f_hz = sn_mva, f_hz
    return net


def feeder(pairs, *, seed=0, idle=(), c_nf=0.0, sn_mva=1.0, f_hz=50.0):
    """A 20 kV net of random lines on `pairs`. The first bus is the slack; all but `idle` draw."""
    rng = np.random.default_rng(seed)
    net = empty_net(sn_mva, f_hz)
    buses = list(dict.fromkeys(int(bus) for pair in pairs for bus in pair))
    pp.create_buses(net, len(buses), 20.0, index=buses)
    pp.create_ext_grid(net, buses[0])
    first, second = np.transpose(pairs)
    r, x = rng.uniform(0.3, 1.5, (2, len(pairs)))
    pp.create_lines_from_parameters(net, first, second, 1.0, r, x, c_nf, 0.4)
    loaded = [bus for bus in buses[1:] if bus not in idle]
    p_mw = rng.uniform(0.3, 1.0, len(loaded))
    pp.create_loads(net, loaded, p_mw, p_mw * rng.uniform(0.2, 0.5, len(loaded)))
    return net


def random_tree(size, seed):
    rng = np.random.default_rng(seed)
    return [(int(rng.integers(max(0, bus - 4), bus)), bus) for bus in range(1, size)]


def pairs_in(table):
    return {frozenset(pair) for pair in zip(table.from_bus, table.to_bus, strict=True)}


def study(net, measured, **options):
    """Hides all branches, and returns the result and its comparison with the net."""
    known, seen = pt.hide(net, measured, branches="all")
    result = pt.identify(known, seen, **options)
    recovered = result if result.model == "topology" else pt.write_back(known, result)
    return result, pt.compare(net, recovered)
