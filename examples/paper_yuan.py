"""Yuan et al., "Inverse Power Flow Problem": the admittance matrix from phasors.

Redoes the paper's experiment on case14, the error against the noise, with its least squares and
with the likelihood. Then it finds the junctions of feeders on which only the customers and the
transformers have meters, by the paper's recursion and by path impedances.

Where this differs from the paper, and why:

- The paper adds noise by a signal-to-noise ratio. Ours is a meter's: absolute on the voltage,
  relative on the power. The loads vary by ±20%, each on its own.
- Bus 7 of case14 (index 6) injects nothing, so the voltages do not have full rank. The paper
  takes that bus's self-admittance as known. We take nothing as known, and least squares is then far
  off at any noise. The second panel gives that bus a load, and shows the paper's picture: an error
  that grows with the noise. The likelihood needs neither.
- Least squares treats the voltages as exact. Once their noise is as large as the differences that
  carry the information, it shrinks the admittances, and more steps do not help. The likelihood
  allows for noise on both sides.
- The paper's recursion tests ratios for equality, so it needs exact data. It also assumes no
  shunts; we first scale the matrix by the no-load voltages, which removes them.

Exercises:

1. Run the first study with 100 and with 10,000 steps. Which method gains, and by what factor?
2. Reduce a star of three lines with `kron_reduce`, and find its lines again by hand.
3. Close a loop in the CIGRE feeder. What does `identify` return, and what do its notes say?
4. At which noise does the Kerber feeder lose its first junction? Predict it from `r_std_ohm`.
"""

import argparse
import copy
import random
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from _tables import print_table

import pp_topoid as pt

ESTIMATORS = {
    "likelihood": {},
    "least_squares": {},
    "least_squares, signs": {"method": "least_squares", "positive": True},
}
IDLE_BUS = 6
FEEDERS = {
    "CIGRE LV": pn.create_cigre_network_lv,
    "Kerber village": pn.create_kerber_dorfnetz,
    "European LV": pn.ieee_european_lv_asymmetric,
}


def noise_of(level):
    """`level` per unit on the magnitude, as many radians on the angle, and 0.1% on the powers."""
    return pt.Noise(vm_pu=level, va_degree=np.degrees(level), power_percent=0.1) if level else None


def error_against_noise(levels, steps, path):
    shipped = pn.case14()
    loaded = copy.deepcopy(shipped)
    pp.create_load(loaded, IDLE_BUS, p_mw=10, q_mvar=3)
    nets = {"case14": shipped, f"case14 with a load at bus {IDLE_BUS}": loaded}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    for ax, (title, net) in zip(axes, nets.items(), strict=True):
        runs = pt.sweep(net, ESTIMATORS, n_steps=steps, noise=map(noise_of, levels))
        pt.plot_sweep(runs, "matrix_error", x="noise_vm_pu", axes=[ax])
        ax.set_title(title)
        errors = 100 * runs.pivot(index="method", columns="noise_vm_pu", values="matrix_error")
        print_table(f"{title}: matrix error in % by noise", errors.reset_index())
    figure.savefig(path, dpi=120)


def unmetered_buses(net, measured):
    """Those that draw nothing, but for the ends of transformers and of bus switches."""
    switches = net.switch[net.switch.et == "b"]
    ends = [*net.trafo.hv_bus, *net.trafo.lv_bus, *switches.bus, *switches.element]
    return measured.p_mw.columns[measured.p_mw.abs().max() == 0].difference(ends)


def hidden_buses(name, net, level, steps, algorithm):
    """One row of scores, and the result."""
    measured = pt.simulate(net, steps, noise=noise_of(level), spread=0.8, seed=0, progress=False)
    known, seen = pt.hide(net, measured, lines="all", buses=unmetered_buses(net, measured))
    start = time.process_time()
    result = pt.identify(known, seen, method="hidden_buses", algorithm=algorithm, progress=False)
    seconds, comparison = time.process_time() - start, pt.compare(net, result)
    row = {
        "feeder": name,
        "metered": f"{len(known.bus)}/{len(net.bus)}",
        "noise": level,
        "algorithm": algorithm,
        "junctions": len(result.discovered_buses),
        "confident": f"{result.branches.confident.sum()}/{len(result.branches)}",
        "missed": len(comparison.missed),
        "false": len(comparison.false),
        "median error %": comparison.found.error_percent.replace(0, np.nan).median(),
        "CPU s": seconds,
    }
    return row, result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    steps = 200 if args.quick else 1000

    levels = [1e-5] if args.quick else np.logspace(-7, -3, 5)
    error_against_noise(levels, steps, args.out / "yuan_noise.png")

    runs = [(0, "cliques"), (0, "distances"), (1e-5, "distances"), (1e-4, "distances")]
    rows = []
    for name in list(FEEDERS)[: 1 if args.quick else None]:
        random.seed(0)  # the Kerber nets draw their cable types
        net = FEEDERS[name]()
        for level, algorithm in runs[::3] if args.quick else runs:
            row, result = hidden_buses(name, net, level, steps, algorithm)
            rows.append(row)
        if name == "CIGRE LV":
            pt.plot_comparison(net, result).savefig(args.out / "yuan_hidden_buses.png", dpi=120)
    print_table("Hidden buses", rows)


if __name__ == "__main__":
    main()
