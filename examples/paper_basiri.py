"""The experiments of Basiri et al., Phys. Rev. E 98, 012305 (2018), beside peeling.

Draws the snapshots needed against the grid's size (their fig. 5), the error under noise (fig. 6),
the three sparse solvers (fig. 7) and two regions found from one snapshot (fig. 8).

Where this differs from the paper, and why:

- The grids are smaller and there is one run of each, to save time; `--grids` and `--runs` add more.
- `iterative` accepts a row only if it has fewer branches than there are snapshots. With the
  paper's rule alone, every wrong row would pass below 15 snapshots.
- The paper finds ℓ1 far ahead of OMP and OLS. Here they need no more snapshots than it. Ours choose
  among the angle differences θ_r − θ_j. Raw angles of type II are nearly parallel, and a greedy
  choice among those solves far fewer rows.
- As in the paper, the sign constraint fails under the weakest noise: the true row lies on the edge
  of what the signs allow, and noise moves it outside. The paper's iterative algorithm suffers less
  than its row-wise one; ours then has no sparse row to pass on, and fails alike. With more
  snapshots than buses both take least squares, and recover.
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
from contextlib import suppress
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import pandas as pd
from _tables import print_table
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


def snapshots_needed(nets, kinds, runs, n_jobs):
    """The mean over the runs of the fewest snapshots for a faithful result (eq. 21, 22)."""
    tables = [
        pt.fewest_snapshots(
            net,
            ALGORITHMS,
            max_steps=len(net.bus),
            tolerance=1e-3,
            seeds=runs,
            simulate={"excitation": TYPES[kind]},
            n_jobs=n_jobs,
        ).assign(data=kind, buses=len(net.bus))
        for kind in kinds
        for net in nets
    ]
    steps = (
        pd.concat(tables).astype({"n_steps": float}).groupby(["data", "buses", "method"]).n_steps
    )
    return steps.agg(lambda runs: runs.mean(skipna=False)).unstack()[list(ALGORITHMS)]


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


def noise_errors(net, kind, name, counts, sigmas):
    """The error E of eq. 24, with errors on the angles (eq. 23); NaN if no row is solved."""
    errors = pd.DataFrame(np.nan, sigmas, counts)
    for sigma in sigmas:
        noise = pt.Noise(va_degree=np.degrees(sigma))
        measured = pt.simulate(
            net, max(counts), model="dc", excitation=TYPES[kind], noise=noise, seed=0
        )
        known, seen = pt.hide(net, measured.select("va_degree", "p_mw"), branches="all")
        for count in counts:
            first = seen.select(steps=slice(count))
            with suppress(pt.NotIdentifiableError):
                result = pt.identify(known, first, progress=False, **ALGORITHMS[name])
                errors.loc[sigma, count] = pt.compare(net, result).absolute_error
    return errors


def noise_map(net, kinds, names, counts, sigmas, path):
    figure, axes = plt.subplots(
        len(kinds), len(names), figsize=(12, 5.6), sharex=True, sharey=True, squeeze=False
    )
    figure.set_layout_engine("constrained")
    colours = plt.colormaps["viridis"].with_extremes(bad="lightgrey")
    for ax, (kind, name) in zip(axes.flat, product(kinds, names), strict=True):
        errors = noise_errors(net, kind, name, counts, sigmas)
        image = ax.imshow(errors, colours, LogNorm(1e-4, 1e3), aspect="auto", origin="lower")
        ax.set(title=f"{kind}: {name}", xlabel="snapshots", ylabel="angle noise (rad)")
        ax.set_xticks(range(len(counts)), counts)
        ax.set_yticks(range(len(sigmas)), [f"{sigma:.0e}" for sigma in sigmas])
        ax.label_outer()
    figure.suptitle(f"{len(net.bus)} buses; grey: no row has a solution")
    figure.colorbar(image, ax=axes, label="error E (pu)", extend="both")
    figure.savefig(path, dpi=120)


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

    figure, (graph, knowledge) = plt.subplots(1, 2, figsize=(11, 5.4), layout="constrained")
    pt.plot_result(known, result, axes=graph)
    is_open = np.zeros((len(net.bus), len(net.bus)))
    for region in REGIONS:
        is_open[np.ix_(region, region)] = 1
    knowledge.imshow(is_open, cmap="Greys_r", vmin=-3)
    ends = result.branches[["from_bus", "to_bus"]].to_numpy()
    knowledge.plot(*np.r_[ends, ends[:, ::-1]].T, "o", color="#0072B2")
    knowledge.set(title="K: white is unknown, dots are found", xlabel="bus", ylabel="bus")
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small grid")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    parser.add_argument("--runs", type=int, default=1, help="random runs to average")
    parser.add_argument("--grids", nargs="+", default=["case14", "case30", "case57"])
    parser.add_argument("--jobs", type=int, help="parallel workers")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    names = ["case5"] if args.quick else args.grids
    nets = [getattr(pn, name)() for name in names]
    needed = snapshots_needed(nets, ["type II"] if args.quick else TYPES, args.runs, args.jobs)
    print_table("Snapshots needed", needed.reset_index())
    plot_needed(needed, [*PAPER, "peeling"], args.out / "basiri_sizes.png")
    solvers = ["iterative", "iterative, OMP", "iterative, OLS"]
    plot_needed(needed, solvers, args.out / "basiri_solvers.png")
    if args.quick:
        noisy = nets[0], ["type II"], PAPER[-1:], [5], [1e-7, 1e-3]
    else:
        noisy = pn.case30(), TYPES, PAPER, [6, 9, 12, 18, 24, 36], [1e-9, 1e-7, 1e-5, 1e-3]
    noise_map(*noisy, args.out / "basiri_noise.png")
    single_snapshot(args.out / "basiri_single_snapshot.png")


if __name__ == "__main__":
    main()
