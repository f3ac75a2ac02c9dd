"""Which lines are in service? One noisy snapshot tells, and says how sure it is.

Two cases: case33bw has been rerouted over its tie lines, and case118 has lost lines. In both the
records are out of date, and every line is in doubt. Random trials then check the probabilities.
"""

import argparse
import copy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import pandas as pd
from _tables import print_table
from pandapower.topology import unsupplied_buses

import pp_topoid as pt

PHASORS = ("vm_pu", "va_degree", "p_mw", "q_mvar")
SMART_METERS = ("vm_pu", "p_mw", "q_mvar")
ANGLES = ("va_degree", "p_mw")


def changed(records, rng, count=2):
    """A copy in which `count` lines have opened, each after a tie has closed if there is one."""
    net = copy.deepcopy(records)
    ties = rng.permutation(net.line.index[~net.line.in_service])
    for number in range(count):
        net.line.loc[ties[number : number + 1], "in_service"] = True
        for line in rng.permutation(net.line.index[net.line.in_service & records.line.in_service]):
            net.line.loc[line, "in_service"] = False
            if not unsupplied_buses(net):
                break
            net.line.loc[line, "in_service"] = True
    return net


def trial(records, model, noise, quantities, seed):
    """The result for one snapshot of a changed grid, and the true states."""
    rng = np.random.default_rng(seed)
    while True:
        net = changed(records, rng)
        try:
            measured = pt.simulate(net, 1, model=model, noise=noise, seed=rng)
        except pt.InputError:  # rerouted so far that the voltage collapses
            continue
        result = pt.identify_switches(records, measured.select(*quantities), progress=False)
        return result, net.line.in_service.to_numpy()


def scores(result, true):
    states = result.states
    wrong = states.closed != true
    return {
        "states": len(states),
        "confident": states.confident.sum(),
        "wrong": wrong.sum(),
        "expected wrong": abs(states.closed - states.probability_closed).sum(),
        "confident and wrong": (wrong & states.confident).sum(),
    }


def draw(ax, title, result, true):
    states, chance = result.states, 1 - result.states.probability_closed
    ax.vlines(states.element, 0, chance, color="#0072B2", label="estimated")
    ax.plot(states.element[~true], np.full((~true).sum(), 1.05), "v", color="k", label="truly open")
    ax.set(title=title, ylabel="probability open", xlabel="line", ylim=(0, 1.12))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one trial of two cases")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figure")
    parser.add_argument("--trials", type=int, default=5, help="random trials per case")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    feeder, grid = pn.case33bw(), pn.case118()
    cases = {
        "case33bw, AC, pmu": (feeder, "ac", "pmu", PHASORS),
        "case118, DC, pmu": (grid, "dc", "pmu", ANGLES),
        "case33bw, AC, smart meters": (feeder, "ac", "smart_meter", SMART_METERS),
        "case118, AC, pmu": (grid, "ac", "pmu", PHASORS),
    }
    names = list(cases)[: 2 if args.quick else None]
    figure, axes = plt.subplots(len(names), figsize=(9, 2.2 * len(names)), layout="constrained")
    totals = {}
    for ax, name in zip(axes, names, strict=True):
        trials = [trial(*cases[name], seed) for seed in range(1 if args.quick else args.trials)]
        print(f"{name}\n{trials[0][0]}\n", flush=True)
        draw(ax, name, *trials[0])
        totals[name] = pd.DataFrame([scores(*each) for each in trials]).sum()
    table = pd.DataFrame(totals).T.round(1).rename_axis("case")
    print_table("Sums over the trials", table.reset_index())
    figure.savefig(args.out / "switch_states.png", dpi=130)


if __name__ == "__main__":
    main()
