"""Deka et al., "Topology Estimation in Bulk Power Grids": errors against the number of samples.

Redoes Figures 6 to 8: both algorithms on a radial grid of 20 buses, on that grid with cycles of
length 7 and of length 4, and on case14. An error is a missed or a false branch.

Where this differs from the paper, and why:

- The paper's 20-bus feeder is given only as a picture, so the lines here are drawn at random.
- The paper leaves the slack's branches out and does not say how it set its thresholds. Here those
  branches count, and each pair's sampling error sets its threshold. Few samples therefore give
  missed branches and hardly any false ones.
- The covariance is inverted plainly; `--estimator graphical_lasso` gives the paper's choice.
  Neighbouring voltages correlate almost fully, which the lasso takes badly.
- On case14 the paper's errors level off above zero, which it puts down to the triangles. Ours
  vanish. With equal injection variances every branch meets Theorem 9, as the printed table shows,
  and our thresholds shrink with the number of samples, so weak couplings are found in the end.
- The curves marked "refined" are not in the paper. They are this package's default, which tests
  and repairs the graph by the voltages' likelihood.

Exercises:

1. Counting fails on the grid with a cycle of length 4. Which of its false branches does Theorem 5
   predict? Check with `guaranteed_branches`.
2. Pass `noise="micro_pmu"` to `sweep`. Why do two-hop neighbours now look like branches?
3. Find a `p_std_mw` for which `guaranteed_branches` no longer promises every branch of case14.
4. Fix `threshold=0.2` on case14. At how many errors does the curve level off?
"""

import argparse
import copy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from _tables import print_table

import pp_topoid as pt

PARENTS = [0, 1, 2, 3, 4, 5, 6, 7, 2, 9, 10, 11, 4, 13, 14, 6, 16, 17, 10]
TIES = {"radial": [], "cycle of 7": [(11, 13)], "cycles of 4": [(4, 9), (8, 16)]}
LC = {"model": "linear_coupled", "refine": False}
DC = {"model": "dc", "quantities": ["va_degree"]}
# The curves, by the power-flow model of their data.
CURVES = {
    "linear_coupled": {
        "counting, LC": {"method": "neighborhood_counting", **LC},
        "thresholding, LC": {"method": "thresholding", **LC},
    },
    "dc": {
        "thresholding, DC": {"method": "thresholding", "refine": False, **DC},
        "thresholding, DC, refined": {"method": "thresholding", **DC},
    },
}


def grids():
    rng = np.random.default_rng(0)
    radial = pp.create_empty_network()
    pp.create_buses(radial, 20, 20.0)
    pp.create_ext_grid(radial, 0)
    r, x = rng.uniform(0.5, 1.0, (2, 19))
    pp.create_lines_from_parameters(radial, PARENTS, range(1, 20), 1.0, r, x, 0.0, 0.4)
    pp.create_loads(radial, range(1, 20), rng.uniform(0.3, 0.5, 19), rng.uniform(0.15, 0.3, 19))
    for name, ties in TIES.items():
        net = copy.deepcopy(radial)
        for one, other in ties:
            pp.create_line_from_parameters(net, one, other, 1.0, 0.8, 0.8, 0.0, 0.4)
        yield name, net
    yield "case14", pn.case14()


def errors(name, net, sizes, seeds, estimator):
    """Yields a table of runs per power-flow model."""
    # case14 has buses without load, so there every bus gets a Gaussian injection.
    excitation = {"excitation": "random_injections"} if name == "case14" else {}
    for model in ["dc"] if excitation else CURVES:
        curves = {label: {**each, "estimator": estimator} for label, each in CURVES[model].items()}
        runs = pt.sweep(
            net, curves, n_steps=sizes, seeds=seeds, simulate={"model": model, **excitation}
        )
        yield runs.assign(grid=name, errors=(runs.missed + runs.false).astype(float))


def draw(means, path):
    names, curves = means.index.unique("grid"), list(means.index.unique("method"))
    figure, axes = plt.subplots(
        1, len(names), figsize=(3.4 * len(names), 3.8), sharey=True, layout="constrained"
    )
    for ax, name in zip(axes, names, strict=True):
        for curve, mean in means.loc[name].iterrows():
            index = curves.index(curve)
            ax.semilogx(mean, marker="os^d"[index], color=f"C{index}", label=curve)
        ax.set(title=name, xlabel="samples")
        ax.yaxis.get_major_locator().set_params(integer=True)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("missed + false branches")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
    parser.add_argument(
        "--estimator", default="inverse", choices=["inverse", "graphical_lasso", "nodewise"]
    )
    args = parser.parse_args()
    sizes, seeds = ([1000], 1) if args.quick else ([60, 100, 300, 1000, 3000, 10_000, 30_000], 3)
    nets = dict(grids())
    tables = [
        table
        for name, net in nets.items()
        for table in errors(name, net, sizes, seeds, args.estimator)
    ]
    means = pd.concat(tables).pivot_table("errors", ["grid", "method"], "n_steps", sort=False)
    print_table(f"Missed + false branches by samples, mean of {seeds} seeds", means.reset_index())
    promised = pt.guaranteed_branches(nets["case14"])
    print("\nThe branches of case14 that lie in triangles:")
    print(promised[promised.triangles > 0].iloc[:, :7].to_string(index=False))
    args.out.mkdir(parents=True, exist_ok=True)
    draw(means, args.out / "deka_errors.png")


if __name__ == "__main__":
    main()
