"""Is a branch of probability p true about that often? A thousand random studies tell.

Each study draws a grid of 6 to 20 buses, its loads, its meters and their errors from its seed, and
runs `identify` with no option. Its outcome is appended to calibration.jsonl, so an interrupted run
goes on where it stopped. Delete that file to start again. `--show SEED` prints one study.
"""

import argparse
import copy
import dataclasses
import json
import time
import warnings
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
from _tables import print_table
from joblib import Parallel, delayed
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import pp_topoid as pt

# The chance that a study has each trait. They are drawn independently.
TRAITS = {
    "loops": 0.2,
    "hidden junctions": 0.3,
    "listed buses without a meter": 0.2,
    "an unmetered load": 0.15,
    "no meter at the source": 0.2,
    "missing channels": 0.2,
    "gain errors": 0.35,
    "shared load shape": 0.4,
    "noise not stated": 0.4,
    "known lines": 0.2,
}
# The share of the meters that read angles.
METERS = {"phasors": 1.0, "some angles": 0.3, "no angles": 0.0}
EDGES = [0, 0.25, 0.75, 0.95, 0.995, 0.999, np.inf]
BINS = [
    "below 0.25",
    "0.25 to 0.75",
    "0.75 to 0.95",
    "0.95 to 0.995",
    "0.995 to 0.999",
    "confident",
]
empty_network = cache(pp.create_empty_network)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_grid(rng, has):
    """Cables whose lengths differ up to twentyfold, loaded for a drop of at most 2 to 7%."""
    size, (vn_kv, longest_km) = rng.integers(6, 21), [(0.4, 0.2), (20.0, 3.0)][rng.integers(2)]
    pairs = [(int(rng.integers(max(bus - 4, 0), bus)), bus) for bus in range(1, size)]
    km = log_uniform(rng, longest_km / 20, longest_km, size + 1)
    r, x = rng.uniform(0.15, 0.7, size + 1), rng.uniform(0.08, 0.35, size + 1)
    is_inner = np.isin(np.arange(1, size), [parent for parent, _ in pairs])
    loaded = 1 + np.flatnonzero(~is_inner | (rng.random(size - 1) < 0.6))
    p_mw = np.zeros(size)
    p_mw[loaded] = log_uniform(rng, 0.2, 1, len(loaded))
    flow, drop = p_mw.copy(), np.zeros(size)
    for parent, bus in reversed(pairs):
        flow[parent] += flow[bus]
    for line, (parent, bus) in enumerate(pairs):
        drop[bus] = drop[parent] + flow[bus] * km[line] * (r[line] + 0.35 * x[line]) / vn_kv**2
    p_mw *= rng.uniform(0.02, 0.07) / drop.max()
    if has["loops"]:
        ties = {tuple(sorted(rng.choice(size, 2, replace=False).tolist())) for _ in range(2)}
        pairs += sorted(ties - set(pairs))

    net, used = copy.deepcopy(empty_network()), slice(len(pairs))
    pp.create_buses(net, size, vn_kv)
    pp.create_ext_grid(net, 0)
    ends = np.transpose(pairs)
    pp.create_lines_from_parameters(net, *ends, km[used], r[used], x[used], 250.0, 0.4)
    pp.create_loads(net, loaded, p_mw[loaded], p_mw[loaded] * rng.uniform(0.2, 0.5, len(loaded)))
    return net


def random_readings(rng, net, has):
    steps, vm_pu = int(log_uniform(rng, 100, 2000)), log_uniform(rng, 1e-5, 1e-3)
    noise = pt.Noise(
        vm_pu=vm_pu, va_degree=np.degrees(vm_pu), power_percent=log_uniform(rng, 0.1, 1)
    )
    lasting = {"vm_gain_percent": 0.1, "power_gain_percent": 0.5, "va_offset_degree": 0.02}
    errors = dataclasses.replace(noise, **lasting) if has["gain errors"] else noise
    shape = 0.7 - 0.3 * np.cos(np.arange(steps) * np.pi / 48) * has["shared load shape"]
    profiles = {("load", q): pd.DataFrame(np.outer(shape, net.load[q])) for q in ("p_mw", "q_mvar")}
    measured = pt.simulate(
        net, profiles=profiles, spread=rng.uniform(0.2, 0.8), noise=errors, seed=rng, progress=False
    )
    return measured, None if has["noise not stated"] else noise


def study(seed):
    """The traits, the true net, and what the observer has."""
    rng = np.random.default_rng(seed)
    has = {name: bool(rng.random() < chance) for name, chance in TRAITS.items()}
    meters = str(rng.choice(list(METERS)))
    net = random_grid(rng, has)
    measured, stated = random_readings(rng, net, has)

    def some(labels, share):
        return [each for each in labels if rng.random() < share]

    idle = net.bus.index.difference([0, *net.load.bus])
    hidden = some(idle, 0.8 * has["hidden junctions"])
    unmetered = some(idle.difference(hidden), 0.8 * has["listed buses without a meter"])
    has["hidden junctions"], has["listed buses without a meter"] = bool(hidden), bool(unmetered)
    unmetered += [0] * has["no meter at the source"]
    unmetered += [rng.choice(net.load.bus)] * has["an unmetered load"]
    lines = some(net.line.index, 0.5 if has["known lines"] else 1) or "all"
    known, seen = pt.hide(net, measured, lines=lines, buses=hidden)

    metered = known.bus.index.difference(unmetered)
    partial = some(metered, 0.25 * has["missing channels"])
    no_voltage = some(partial, 0.7)
    voltages = metered.difference(no_voltage)
    powers = metered.difference(partial).union(no_voltage).astype(int)
    angles = some(voltages, METERS[meters])
    seen = pt.Measurements(
        vm_pu=seen.vm_pu[voltages],
        va_degree=seen.va_degree[angles] if angles else None,
        p_mw=seen.p_mw[powers],
        q_mvar=seen.q_mvar[powers],
        noise=stated,
    )
    return [meters, *(name for name in has if has[name])], net, known, seen


def is_false(net, result, seen):
    """For each branch, whether it breaks the promise that `confident` makes.

    A doubtful one is held to it with every meter, also those that the result calls unresolved.
    """
    branches, ends = result.branches, ["from_bus", "to_bus"]
    bold = dataclasses.replace(
        result, branches=branches.assign(confident=True), unresolved_buses={}
    )
    false = [
        set(map(frozenset, pt.compare(net, each, metered_buses=seen.buses).confident_false.values))
        for each in (bold, result)
    ]
    rows = zip(branches[ends].to_numpy(), branches.confident, strict=True)
    return [frozenset(pair) in false[confident] for pair, confident in rows]


def outcome(seed):
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", pt.TopoidWarning)
        traits, net, known, seen = study(seed)
        row, start = {"seed": seed, "traits": traits, "branches": []}, time.process_time()
        try:
            result = pt.identify(known, seen, progress=False)
        except Exception as error:  # counted, so that one fault does not end the run
            status = "refused" if isinstance(error, pt.TopoidError) else "failed"
            return row | {"status": status, "message": repr(error)}
        seconds = time.process_time() - start
        branches = result.branches[["probability", "confident"]].assign(
            false=is_false(net, result, seen)
        )
    return row | {"status": "ok", "cpu_s": seconds, "branches": branches.to_dict("records")}


def outcomes(seeds, path, jobs):
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    done = {row["seed"]: row for row in map(json.loads, lines)}
    left = [seed for seed in seeds if seed not in done]
    runs = Parallel(jobs, return_as="generator")(delayed(outcome)(seed) for seed in left)
    with path.open("a", encoding="utf-8") as file:
        for row in tqdm(runs, total=len(left), unit="study", disable=None):
            done[row["seed"]] = row
            print(json.dumps(row), file=file, flush=True)
    return pd.DataFrame([done[seed] for seed in seeds])


def by_trait(studies, branches):
    for trait in ["all", *METERS, *TRAITS]:
        seeds = studies.seed[[trait in ("all", *each) for each in studies.traits]]
        rows = branches[branches.seed.isin(seeds)]
        yield {
            "studies with": trait,
            "studies": len(seeds),
            "branches": len(rows),
            "confident": rows.confident.sum(),
            "of them false": (rows.confident & rows.false).sum(),
        }


def by_probability(branches):
    bins = pd.cut(branches.probability, EDGES, right=False, labels=BINS)
    for name, rows in branches.groupby(bins, observed=True):
        yield {
            "probability": name,
            "branches": len(rows),
            "expected false": (1 - rows.probability).sum(),
            "false": rows.false.sum(),
        }


def plot(table):
    figure, axes = plt.subplots(figsize=(5, 3.6), layout="constrained")
    stated, seen = (table[name] / table.branches for name in ("expected false", "false"))
    stated = stated.clip(lower=1e-5)
    counts = zip(table.false, table.branches, strict=True)
    low, high = np.transpose([binomtest(*each).proportion_ci() for each in counts])
    axes.loglog([1e-5, 1], [1e-5, 1], color="#6b6b6b", linewidth=1, label="calibrated")
    axes.errorbar(stated, seen, [seen - low, high - seen], fmt="o", label="measured, 95% interval")
    axes.set(xlabel="stated chance of being false, 1 − probability", ylabel="share that was false")
    axes.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=1000, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    parser.add_argument("--jobs", type=int, default=1, help="workers; -1 is one per core")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one study, and stop")
    parser.add_argument("--quick", action="store_true", help="three studies")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where the results go")
    args = parser.parse_args()
    if args.show is not None:
        traits, net, known, seen = study(args.show)
        result = pt.identify(known, seen)
        print(", ".join(traits), seen, result, sep="\n")
        print(pt.compare(net, result, metered_buses=seen.buses))
        return
    args.out.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first, args.first + (3 if args.quick else args.studies))
    studies = outcomes(seeds, args.out / "calibration.jsonl", args.jobs)
    branches = pd.DataFrame(
        {"seed": row.seed, **branch} for row in studies.itertuples() for branch in row.branches
    )
    table = pd.DataFrame(by_probability(branches))
    print_table("Calibration", table)
    print_table("Confident branches", list(by_trait(studies, branches)))
    wrong = branches.seed[branches.confident & branches.false].unique().tolist()
    print(f"\nSeeds with a confident false branch: {wrong}")
    for status in ("refused", "failed"):
        print(f"Seeds {status}: {studies.seed[studies.status == status].tolist()}")
    print(f"CPU s of identify: median {studies.cpu_s.median():.2g}, most {studies.cpu_s.max():.2g}")
    plot(table).savefig(args.out / "calibration.png", dpi=100)


if __name__ == "__main__":
    main()
