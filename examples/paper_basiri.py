"""The experiments of Basiri et al., Phys. Rev. E 98, 012305 (2018), beside peeling.

Draws the snapshots needed against the grid's size (their fig. 5), the error under noise (fig. 6),
the three sparse solvers (fig. 7) and two regions found from one snapshot (fig. 8).

Where the results differ from the paper's:
- `iterative` accepts a row only if it has fewer branches than there are snapshots. With the
  paper's rule alone, every wrong row would pass below 15 snapshots.
- The sign constraint suffers less from noise: the rows are written in angle differences, and
  small entries are dropped and the rest fitted again.
- One snapshot recovers a region only if no bus has two unknown branches. Otherwise many trees fit
  it exactly, and the result says so.

Exercises:
1. Add case118 and case300 with `--grids`. The latter has one negative reactance: which runs
   fail, and how does `negative_pairs` help?
2. Peeling needs one snapshot more than the graph's degeneracy. Check that with
   `networkx.core_number`.
3. Hide line 3-5 too in `single_snapshot`. What is unresolved, and how many snapshots resolve it?
4. Use `excitation="elements"`, so that some buses inject nothing. Why does the least 1-norm then
   prefer a branch that passes such a bus by?
"""

import argparse
import copy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import pandas as pd
from matplotlib.colors import LogNorm

import pp_topoid as pt

TYPES = {"type I": "random_angles", "type II": "random_injections"}
ALGORITHMS = {
    "row_wise": {"method": "row_wise", "positive": False},
    "row_wise, signs": {"method": "row_wise"},
    "iterative": {"method": "iterative", "positive": False},
    "iterative, signs": {"method": "iterative"},
    "iterative, OMP": {"method": "iterative", "positive": False, "solver": "omp"},
    "iterative, OLS": {"method": "iterative", "positive": False, "solver": "ols"},
    "peeling": {"method": "peeling"},
}
PAPER = list(ALGORITHMS)[:4]
REGIONS = [[1, 3, 4, 5, 6], [13, 14, 17, 18, 22]]
LOST_LINES = [{1, 5}, {14, 17}]


def simulated(net, count, kind, seed):
    """The net without its branches, and `count` snapshots of angles and powers."""
    measured = pt.simulate(net, count, model="dc", excitation=TYPES[kind], seed=seed)
    return pt.hide(net, measured.select("va_degree", "p_mw"), branches="all")


def attempt(net, known, seen, options):
    try:
        return pt.compare(net, pt.identify(known, seen, progress=False, **options))
    except pt.NotIdentifiableError:
        return None


def fewest(net, known, seen, options):
    """The fewest snapshots for a faithful result (eq. 21, 22), by doubling and then bisection."""
    low, high, most = 1, None, len(seen.steps)
    while high is None or high - low > 1:
        count = min(2 * low, most) if high is None else (low + high) // 2
        comparison = attempt(net, known, seen.select(steps=slice(count)), options)
        if comparison is not None and comparison.is_faithful():
            high = count
        elif count == most:
            return np.nan
        else:
            low = count
    return high


def snapshots_needed(nets, kinds, runs):
    rows = []
    for net in nets:
        for kind in kinds:
            for seed in range(runs):
                known, seen = simulated(net, len(net.bus), kind, seed)
                counts = {name: fewest(net, known, seen, o) for name, o in ALGORITHMS.items()}
                rows.append({"data": kind, "buses": len(net.bus), **counts})
    return pd.DataFrame(rows).groupby(["data", "buses"]).mean()


def plot_needed(table, columns, path):
    kinds = table.index.unique("data")
    figure, axes = plt.subplots(
        1, len(kinds), figsize=(9, 3.8), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, kind in zip(axes[0], kinds, strict=True):
        part = table.loc[kind]
        for name, marker in zip(columns, "os^vD", strict=False):
            ax.plot(part.index, part[name], marker=marker, label=name)
        ax.set(title=kind, xlabel="buses", xscale="log")
        ax.set_xticks(part.index, part.index)
        ax.minorticks_off()
    axes[0, 0].set(ylabel="snapshots needed", ylim=(0, None))
    axes[0, 0].legend()
    figure.savefig(path, dpi=130)


def noise_map(net, counts, sigmas, names, path):
    """The error E of eq. 24 for type II data with Gaussian errors on the angles (eq. 23)."""
    known, exact = simulated(net, max(counts), "type II", 0)
    draw = np.random.default_rng(0).standard_normal(exact.va_degree.shape)
    figure, axes = plt.subplots(
        1, len(names), figsize=(11, 3.3), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, name in zip(axes[0], names, strict=True):
        errors = pd.DataFrame(np.nan, pd.Index(sigmas, name="sigma"), counts)
        for sigma in sigmas:
            seen = copy.copy(exact)
            seen.va_degree = exact.va_degree + np.degrees(sigma) * draw
            seen.noise = pt.Noise(va_degree=np.degrees(sigma))
            for count in counts:
                comparison = attempt(net, known, seen.select(steps=slice(count)), ALGORITHMS[name])
                errors.loc[sigma, count] = comparison.absolute_error if comparison else np.nan
        print(f"\nE in per unit, {name}:\n{errors.to_string(float_format='{:.1e}'.format)}")
        image = ax.imshow(errors, norm=LogNorm(1e-4, 1e3), origin="lower", aspect="auto")
        ax.set(title=name, xlabel="snapshots")
        ax.set_xticks(range(len(counts)), counts)
        ax.set_yticks(range(len(sigmas)), [f"{sigma:.0e}" for sigma in sigmas])
    axes[0, 0].set_ylabel("angle noise in radians")
    figure.colorbar(image, ax=axes[0], label="E in per unit")
    figure.savefig(path, dpi=130)


def single_snapshot(path):
    """No angle is measured: they follow from the flows on the lines that are known."""
    net = pn.case30()
    ends = zip(net.line.from_bus, net.line.to_bus, strict=True)
    lost = net.line.index[[set(pair) in LOST_LINES for pair in ends]]
    measured = pt.simulate(net, 1, model="dc", seed=0).select("p_mw", "flows")
    known, seen = pt.hide(net, measured, lines=lost)
    result = pt.identify(known, seen, method="iterative", regions=REGIONS)
    recovered = pt.write_back(known, result)
    print(f"\nTwo regions of case30 from one snapshot:\n{result}\n{pt.compare(net, recovered)}")
    pt.plot_comparison(net, recovered)
    plt.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small grid")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    parser.add_argument("--runs", type=int, default=1, help="random runs to average")
    parser.add_argument("--grids", nargs="+", default=["case14", "case30", "case57"])
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    names = ["case5"] if args.quick else args.grids
    nets = [getattr(pn, name)() for name in names]
    needed = snapshots_needed(nets, ["type II"] if args.quick else TYPES, args.runs)
    print(f"Snapshots needed:\n{needed.to_string(float_format='{:g}'.format)}", flush=True)
    plot_needed(needed, [*PAPER, "peeling"], args.out / "basiri_sizes.png")
    solvers = ["iterative", "iterative, OMP", "iterative, OLS"]
    plot_needed(needed, solvers, args.out / "basiri_solvers.png")
    if args.quick:
        noise_map(nets[0], [5], [1e-7, 1e-3], PAPER[-1:], args.out / "basiri_noise.png")
    else:
        counts, sigmas = [6, 12, 20, 36], [1e-7, 1e-5, 1e-3]
        noise_map(pn.case30(), counts, sigmas, PAPER, args.out / "basiri_noise.png")
    single_snapshot(args.out / "basiri_single_snapshot.png")


if __name__ == "__main__":
    main()
