"""How time and memory grow with ten times the buses and ten times the steps.

Prints a Markdown table. The grids are random feeders, of which all lines are hidden. Time is the
CPU time of one call with one thread. Memory is the most that the call holds at once, traced in a
second run.

`--large` runs four large cases instead, each in a process of its own with all threads. There the
time is that on the clock, and the memory the whole process's peak, the simulation included.
"""

import argparse
import multiprocessing
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from _tables import print_table
from threadpoolctl import threadpool_limits

import pp_topoid as pt

PHASORS = ("vm_pu", "va_degree", "p_mw", "q_mvar")
MAGNITUDES_AND_POWERS = ("vm_pu", "p_mw", "q_mvar")
PMU = {"noise": pt.Noise(vm_pu=1e-6, va_degree=np.degrees(1e-6), power_percent=0.1), "spread": 0.5}
METER = {"noise": pt.Noise(vm_pu=1e-4, power_percent=1.0), "spread": 0.8}
# The smaller number of buses and of steps, the options of `simulate`, and what is measured.
METHODS = {
    "simulate": (100, 1000, PMU, ()),
    "likelihood": (200, 1000, PMU, PHASORS),
    "hidden_buses": (30, 1000, PMU, PHASORS),
    "smart_meter": (20, 1000, METER, MAGNITUDES_AND_POWERS),
    "peeling": (300, 8, {"model": "dc"}, ("va_degree", "p_mw")),
    "thresholding": (30, 2000, {}, ("vm_pu", "va_degree")),
    "blind": (30, 5000, {"model": "dc", "excitation": "random_angles"}, ("p_mw",)),
}
MISTAKES = ["missed", "false", "confident false"]
QUICK_SIZE = (8, 60)
VOLTAGE_DROP = 0.05
STEPS_A_DAY = 96


def feeder(n_buses, *, idle_junctions=False):
    """A random 20 kV tree, loaded so that the voltage drops by about 5% whatever its size."""
    rng = np.random.default_rng(0)
    children = np.arange(1, n_buses)
    parents = rng.integers(children // 2, children)
    net = pp.create_empty_network()
    pp.create_buses(net, n_buses, 20.0)
    pp.create_ext_grid(net, 0)
    r, x = rng.uniform(0.3, 1.5, (2, len(children)))
    pp.create_lines_from_parameters(net, parents, children, 1.0, r, x, 0.0, 0.4)
    is_junction = np.bincount(parents, minlength=n_buses)[children] > 1
    loaded = children[~is_junction] if idle_junctions else children
    p_mw = rng.uniform(0.3, 1.0, len(loaded)) / n_buses
    pp.create_loads(net, loaded, p_mw, p_mw * rng.uniform(0.2, 0.5, len(loaded)))
    pp.runpp(net, numba=False)
    net.load[["p_mw", "q_mvar"]] *= VOLTAGE_DROP / (1 - net.res_bus.vm_pu.min())
    return net


def prepared(method, n_buses, n_steps):
    """The true net, and the call to measure."""
    *_, simulation, quantities = METHODS[method]
    net = feeder(n_buses, idle_junctions=method == "hidden_buses")
    simulate = partial(pt.simulate, net, n_steps, seed=0, progress=False, **simulation)
    if method == "simulate":
        return net, simulate
    unloaded = net.bus.index.difference([0, *net.load.bus])
    known, seen = pt.hide(net, simulate().select(*quantities), lines="all", buses=unloaded)
    return net, partial(pt.identify, known, seen, method=method, progress=False)


def measure(method, n_buses, n_steps):
    net, call = prepared(method, n_buses, n_steps)
    start = time.process_time()
    result = call()
    seconds = time.process_time() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    scores = {} if method == "simulate" else mistakes(pt.compare(net, result))
    return {"buses": n_buses, "steps": n_steps, "CPU s": seconds, "peak MB": peak / 1e6, **scores}


def mistakes(comparison):
    tables = comparison.missed, comparison.false, comparison.confident_false
    return dict(zip(MISTAKES, map(len, tables), strict=True))


def growth_rows(method, quick):
    n_buses, n_steps = METHODS[method][:2]
    sizes = [(n_buses, n_steps), (10 * n_buses, n_steps), (n_buses, 10 * n_steps)]
    if not quick:
        prepared(method, *QUICK_SIZE)[1]()  # the first call pays for imports
    runs = [measure(method, *size) for size in ([QUICK_SIZE] if quick else sizes)]
    for run in runs:
        first = run is runs[0]
        yield {
            "method": method if first else "",
            **run,
            "time ratio": run["CPU s"] / runs[0]["CPU s"],
            "memory ratio": run["peak MB"] / runs[0]["peak MB"],
        }


def dc_snapshots(grid="case9241pegase", n_steps=64):
    net = getattr(pn, grid)()
    measured = pt.simulate(net, n_steps, model="dc", seed=0)
    return f"{grid}, exact DC", net, measured.select("va_degree", "p_mw")


def noisy_phasors(grid="case1354pegase", n_steps=4000):
    net = getattr(pn, grid)()
    idle = net.bus.index.difference([*net.load.bus, *net.gen.bus, *net.ext_grid.bus])
    small_mw = net.load.p_mw.abs().median() / 5
    pp.create_loads(net, idle, small_mw, small_mw / 5)
    noise = pt.Noise(vm_pu=2e-6, va_degree=1e-4, power_percent=0.1)
    measured = pt.simulate(net, n_steps, noise=noise, spread=0.1, seed=0)
    return f"{grid}, all buses loaded, phasors at 2e-6 pu", net, measured.select(*PHASORS)


def smart_meter_year(n_buses=300, n_steps=365 * STEPS_A_DAY):
    """All loads share a daily shape, and each varies around it on its own."""
    net = feeder(n_buses)
    day = 0.7 - 0.3 * np.cos(2 * np.pi * np.arange(n_steps) / STEPS_A_DAY)
    profiles = {
        ("load", column): pd.DataFrame(np.outer(day, net.load[column]), columns=net.load.index)
        for column in ("p_mw", "q_mvar")
    }
    measured = pt.simulate(net, profiles=profiles, noise="smart_meter", spread=0.8, seed=0)
    return "a feeder, smart meters at 5e-4 pu", net, measured.select(*MAGNITUDES_AND_POWERS)


def town(n_buses=10_000, n_steps=1000):
    net = feeder(n_buses)
    measured = pt.simulate(net, n_steps, seed=0, **PMU)
    return "a feeder, phasors at 1e-6 pu", net, measured.select(*PHASORS)


LARGE = {"dc": dc_snapshots, "phasors": noisy_phasors, "meters": smart_meter_year, "town": town}


def large_row(make):
    import resource  # Windows lacks it, and the rest of this script runs there

    title, net, measured = make()
    known, seen = pt.hide(net, measured, branches="all")
    del measured
    start = time.perf_counter()
    result = pt.identify(known, seen)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    comparison = pt.compare(net, result)
    return {
        "case": title,
        "buses": len(net.bus),
        "steps": len(seen.steps),
        "method": result.method,
        "found": len(comparison.found),
        **mistakes(comparison),
        "median error %": comparison.found.error_percent.median(),
        "seconds": seconds,
        "peak GB": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=METHODS, default=METHODS, help="these methods")
    parser.add_argument("--large", nargs="*", choices=LARGE, help="all large cases, or those named")
    parser.add_argument("--quick", action="store_true", help="one tiny size")
    parser.add_argument("--out", type=Path, help="unused; nothing is written")
    args = parser.parse_args()
    if args.large is not None:
        rows = (in_fresh_process(large_row, LARGE[name]) for name in args.large or LARGE)
        print_table("Large cases", list(rows))
        return
    with threadpool_limits(1):
        rows = [row for method in args.only for row in growth_rows(method, args.quick)]
    columns = ["method", "buses", "steps", "CPU s", "time ratio", "peak MB", "memory ratio"]
    print_table("Growth", pd.DataFrame(rows, columns=[*columns, *MISTAKES]))


if __name__ == "__main__":
    main()
