"""Li et al., "Blind Topology Identification for Power Systems": the grid from powers alone.

Redoes Figures 1 to 3 on case14: the matrix, its spectrum and eigenvectors, and the centralities.
It does so on the paper's kind of data, one load profile and an optimal dispatch, and on powers
that come from independent angles. Each F1 score stands beside chance, which is the score of the
same graph with its buses shuffled; p is the share of shuffles that do as well.

Where this differs from the paper, and why:

- The paper reports the matrix "quite accurately" from the first kind of data. We cannot confirm
  that. Every connected grid fits any balanced powers exactly, and with one profile the powers
  have only a few independent directions, which the loads and the costs set, not the lines.
- The paper's Theorem 2 says that the eigenvectors are identifiable. Its proof shows only that
  matrices with the same eigenvectors fit; others fit too.
- The paper gives no starting matrix. Ours is the complete graph, which prefers no pair. A start
  near the truth would stay near it for a while, since it already fits.
- A synthetic daily profile stands in for the British one, each convex step is solved to its
  optimum, and μ is stated as a share of the first step's largest gradient.
- Where the angles really are independent, cov(P) = σ²B², and the default estimator finds the grid.

Exercises:

1. Pick any tree on 14 buses and compute angles with which it reproduces the dispatch exactly.
2. How many steps with independent angles make every branch confident? Which comes last, and why?
3. Give each load its own small variation in `dispatched`. Does the score leave chance behind?
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from _tables import print_table

import pp_topoid as pt


def dispatched(steps, ac):
    """All loads follow one daily profile, and an optimal power flow sets the generators."""
    net = pn.case14()
    hours = np.linspace(0, 24, steps, endpoint=False)
    profile = 0.8 - 0.15 * np.cos(np.pi * (hours - 3) / 12) - 0.07 * np.cos(np.pi * (hours - 2) / 6)
    # Steps of 2% keep the number of optimal power flows small.
    profile = np.round(50 * profile) / 50
    net.bus["max_vm_pu"] = 1.1
    base, powers = net.load[["p_mw", "q_mvar"]].copy(), {}
    for level in np.unique(profile):
        net.load[["p_mw", "q_mvar"]] = level * base
        if ac:
            pp.runopp(net, numba=False)
        else:
            pp.rundcopp(net)
        powers[level] = net.res_bus.p_mw.copy()
    return pt.Measurements(p_mw=pd.DataFrame([powers[each] for each in profile], range(steps)))


def scores(comparison, shuffles=2000):
    """The F1 score beside what it is with the recovered graph's buses shuffled."""
    true, got = (
        (each.toarray() != 0) & ~np.eye(len(comparison.buses), dtype=bool)
        for each in (comparison.true_matrix, comparison.recovered_matrix)
    )
    rng = np.random.default_rng(0)
    orders = (rng.permutation(len(true)) for _ in range(shuffles))
    hits = np.array([(true & got[np.ix_(order, order)]).sum() for order in orders])
    chance = 2 * hits / (true.sum() + got.sum())
    return {
        "F1": comparison.f1,
        "chance": chance.mean(),
        "p": (hits >= (true & got).sum()).mean(),
        "alignment": comparison.spectrum().alignment[:5].mean(),
    }


def draw(comparison, title, path):
    figure, axes = plt.subplots(2, 5, figsize=(16, 6.4), layout="constrained")
    figure.suptitle(title)
    matrices = {"true": comparison.true_matrix, "recovered": comparison.recovered_matrix}
    for ax, (name, matrix) in zip(axes[0], matrices.items(), strict=False):
        ax.imshow(abs(matrix.toarray()), cmap="Greys")
        ax.set(title=f"{name} |B|", xlabel="bus", ylabel="bus")
    spectrum, vectors = comparison.spectrum(), comparison.eigenvectors(5)
    central = comparison.centralities()
    central /= central.max()
    for name, style in (("true", "o-"), ("recovered", "x--")):
        axes[0, 2].plot(spectrum[name], style, label=name)
        axes[0, 3].plot(central[f"{name}_degree"], style)
        axes[0, 4].plot(central[f"{name}_eigenvector"], style)
        for rank, ax in enumerate(axes[1], 1):
            ax.plot(vectors[name, rank], style)
            ax.set(title=f"eigenvector {rank}", xlabel="bus")
    axes[0, 2].set(title="eigenvalues", xlabel="rank", ylabel="share of the largest")
    axes[0, 3].set(title="degree centrality", xlabel="bus")
    axes[0, 4].set(title="eigenvector centrality", xlabel="bus")
    axes[0, 2].legend()
    for ax in axes.flat:
        ax.xaxis.get_major_locator().set_params(integer=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and a DC dispatch")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    net = pn.case14()
    white = pt.simulate(net, 5000, model="dc", excitation="random_angles", seed=0)
    known, _ = pt.hide(net, white, branches="all")
    data = {
        "dispatch": dispatched(14, ac=False) if args.quick else dispatched(100, ac=True),
        "angles, 100 steps": pt.Measurements(p_mw=white.p_mw[:100]),
        "angles, 5000 steps": pt.Measurements(p_mw=white.p_mw),
    }
    penalties = [0.01] if args.quick else [0.001, 0.01]
    runs = {f"descent {each}": {"algorithm": "descent", "penalty": each} for each in penalties}
    runs["covariance"] = {}
    figures = {
        ("dispatch", "descent 0.01"): "li_dispatch.png",
        ("angles, 5000 steps", "covariance"): "li_angles.png",
    }
    rows = {}
    for name, measured in data.items():
        for run, options in runs.items():
            if args.quick and (name, run) not in figures:
                continue
            try:
                result = pt.identify(known, measured, progress=False, **options)
            except pt.NotIdentifiableError as error:
                print(f"{name}, {run}: {error}")
                continue
            comparison = pt.compare(net, result)
            counts = {
                "branches": len(result.branches),
                "confident": result.branches.confident.sum(),
            }
            rows[name, run] = counts | scores(comparison)
            if (name, run) in figures:
                draw(comparison, f"case14; {name}; {run}", args.out / figures[name, run])
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["data", "algorithm"])
    print_table("case14 from powers alone", table.round(2).reset_index())
    print("\nalignment: the mean cosine between the five principal eigenvectors and the true ones")


if __name__ == "__main__":
    main()
