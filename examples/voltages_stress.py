"""How the voltages-only default fares when its assumptions fail, on AC data.

Prints missed, false and confident branches per grid and condition, summed over the seeds. The
last column, confident branches that do not exist, should hold only zeros.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandapower.networks as pn
import pandas as pd
from _tables import print_table

import pp_topoid as pt


def meshed_33():
    net = pn.case33bw()
    net.line["in_service"] = True
    return net


GRIDS = {
    "case33bw": pn.case33bw,
    "case33bw, meshed": meshed_33,
    "Kerber cable": pn.create_kerber_landnetz_kabel_1,
    "case14": pn.case14,
}


def scaled_loads(net, factors):
    return {
        ("load", column): pd.DataFrame(
            factors * net.load[column].to_numpy(), columns=net.load.index
        )
        for column in ("p_mw", "q_mvar")
    }


def conditions(net, steps, seed):
    """Yields each condition's name and its voltage readings."""
    rng = np.random.default_rng(seed)
    day = 1 + 0.3 * np.sin(2 * np.pi * np.arange(steps) / 96)[:, None]
    own = rng.uniform(0.7, 1.3, (steps, len(net.load)))
    shared = rng.uniform(0.7, 1.3, (steps, 1))
    runs = {
        "independent loads": {},
        "fixed power factor": {"profiles": scaled_loads(net, own), "spread": 0.001},
        "daily profile": {"profiles": scaled_loads(net, day), "spread": 0.1},
        "fast shared profile": {"profiles": scaled_loads(net, shared), "spread": 0.1},
        "noise of 1e-4, not stated": {"noise": "micro_pmu"},
    }
    for name, options in runs.items():
        measured = pt.simulate(net, steps, seed=seed, **{"spread": 0.3, **options})
        yield name, pt.Measurements(vm_pu=measured.vm_pu, va_degree=measured.va_degree)
        if not options:
            yield "magnitudes alone", pt.Measurements(vm_pu=measured.vm_pu)


def trials(net, steps, seeds):
    known, _ = pt.hide(net, pt.simulate(net, 1), branches="all")
    for seed in range(seeds):
        for condition, voltages in conditions(net, steps, seed):
            start = time.process_time()
            try:
                result = pt.identify(known, voltages, progress=False)
            except pt.NotIdentifiableError:
                yield {"condition": condition, "refused": 1}
                continue
            seconds = time.process_time() - start
            comparison = pt.compare(net, result)
            sure = result.branches[result.branches.confident]
            yield {
                "condition": condition,
                "refused": 0,
                "cpu_s": seconds,
                "branches": len(comparison.found) + len(comparison.missed),
                "missed": len(comparison.missed),
                "false": len(comparison.false),
                "confident": len(sure),
                "confident_false": len(sure.merge(comparison.false, on=["from_bus", "to_bus"])),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where the table goes")
    parser.add_argument("--seeds", type=int, default=1, help="how many runs of each kind")
    args = parser.parse_args()
    names, steps, seeds = (["Kerber cable"], 300, 1) if args.quick else (GRIDS, 2000, args.seeds)
    rows = [{"grid": name, **row} for name in names for row in trials(GRIDS[name](), steps, seeds)]
    table = pd.DataFrame(rows).groupby(["grid", "condition"], sort=False).sum()
    print_table(f"{steps} steps; seeds: {seeds}", table.reset_index())
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "voltages_stress.csv")


if __name__ == "__main__":
    main()
