"""Accuracy and speed of each default method, beside plain baselines on the same data.

Prints Markdown tables. All branches are hidden, and the noise is stated.

- A baseline gives a dense matrix. It is told the number of branches, and keeps that many of its
  largest entries. The graphical lasso also gets the best of four penalties. A run that
  raises an error misses every branch.
- Missed and false branches are summed over the seeds.
- The error is the norm of the difference of the nodal matrices over the true one's, both without
  their diagonals, as a root mean square over the seeds. The bound is the same figure for an
  unbiased estimator that is told the topology and attains the Cramér-Rao bound.
- The time is the least CPU time over the seeds, with one thread. The ratio is to the default's.
"""

import argparse
import copy
import random
import time
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import _baselines as plain
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from _cramer_rao import matrices_at_the_bound
from _tables import print_table
from threadpoolctl import threadpool_limits

import pp_topoid as pt

FITS = {"least squares": plain.least_squares, "total least squares": plain.total_least_squares}
ON_PHASORS = {name: [partial(plain.from_phasors, fit=fit)] for name, fit in FITS.items()}
LASSOS = [partial(plain.graphical_lasso, penalty=each) for each in (1e-5, 1e-4, 1e-3, 1e-2)]
# Each baseline is a list of variants, of which the best counts.
BASELINES = {
    "likelihood": ON_PHASORS,
    "hidden_buses": ON_PHASORS,
    "smart_meter": {
        **{name: [partial(plain.from_magnitudes, fit=fit)] for name, fit in FITS.items()},
        "least squares, then a spanning tree": [plain.tree_from_magnitudes],
    },
    "peeling": {
        "least squares": [partial(plain.from_angles, solve=plain.least_squares)],
        "row-wise linprog": [partial(plain.from_angles, solve=plain.least_one_norm)],
    },
    "thresholding": {
        "inverse covariance": [partial(plain.from_voltages, invert=np.linalg.inv)],
        "graphical lasso": [partial(plain.from_voltages, invert=each) for each in LASSOS],
        "spanning tree": [plain.tree_from_voltages],
    },
    "blind": {"covariance root": [plain.covariance_root]},
}
QUANTITIES = {
    "likelihood": ("vm_pu", "va_degree", "p_mw", "q_mvar"),
    "hidden_buses": ("vm_pu", "va_degree", "p_mw", "q_mvar"),
    "smart_meter": ("vm_pu", "p_mw", "q_mvar"),
    "peeling": ("va_degree", "p_mw"),
    "thresholding": ("vm_pu", "va_degree"),
    "blind": ("p_mw",),
}
FINE_PMU = pt.Noise(vm_pu=1e-5, va_degree=np.degrees(1e-5), power_percent=0.1)
FINE_METER = pt.Noise(vm_pu=1e-4, power_percent=1.0)
MICRO_PMU, SMART_METER = pt.Noise.preset("micro_pmu"), pt.Noise.preset("smart_meter")
DC, WIDE = {"model": "dc"}, {"spread": 0.8}
# Its time per step is constant, so a part of the runpp loop is enough.
LOOP_STEPS = 100


@dataclass(frozen=True)
class Case:
    method: str
    grid: str
    n_steps: int
    noise: pt.Noise | None = None
    simulation: dict = field(default_factory=dict)

    def __str__(self):
        noise = f"{self.noise.vm_pu:.0e} pu" if self.noise else "exact"
        return f"{self.grid.removeprefix('create_')}, {self.n_steps} steps, {noise}"


CASES = [
    Case("likelihood", "case14", 1000, MICRO_PMU),
    Case("likelihood", "case33bw", 1000, MICRO_PMU),
    Case("likelihood", "case118", 1000, FINE_PMU),
    Case("hidden_buses", "create_kerber_dorfnetz", 1000, MICRO_PMU, WIDE),
    Case("smart_meter", "case33bw", 1000, FINE_METER, WIDE),
    Case("smart_meter", "case33bw", 1000, SMART_METER, WIDE),
    Case("peeling", "case118", 5, None, DC),
    Case("peeling", "case118", 60, None, DC),
    Case("thresholding", "case33bw", 2000),
    Case("thresholding", "case33bw", 2000, MICRO_PMU, WIDE),
    Case("blind", "case14", 300, None, DC | {"excitation": "random_angles"}),
    Case("blind", "case14", 5000, None, DC | {"excitation": "random_angles"}),
]
QUICK_CASES = [
    Case("likelihood", "case6ww", 50, FINE_PMU),
    Case("hidden_buses", "create_kerber_landnetz_kabel_1", 50, FINE_PMU, WIDE),
    Case("smart_meter", "case33bw", 50, FINE_METER, WIDE),
    Case("peeling", "case6ww", 5, None, DC),
    Case("thresholding", "simple_four_bus_system", 200),
    Case("blind", "case6ww", 500, None, DC | {"excitation": "random_angles"}),
]


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def load(grid):
    random.seed(0)  # the Kerber nets draw their cable types
    net = getattr(pn, grid)()
    net.trafo["shift_degree"] = 0.0  # the baselines and the bound take Y as symmetric
    return net


def junctions(net):
    return net.bus.index.difference([*net.load.bus, *net.trafo.hv_bus, *net.trafo.lv_bus])


def seen_by_meters(matrix, metered):
    """The Kron reduction to the metered buses."""
    hidden = ~metered
    inner = np.linalg.solve(matrix[hidden][:, hidden], matrix[hidden][:, metered])
    return matrix[metered][:, metered] - matrix[metered][:, hidden] @ inner


def error_percent(matrix, true):
    between = ~np.eye(len(true), dtype=bool)
    return 100 * np.linalg.norm((matrix - true)[between]) / np.linalg.norm(true[between])


def strongest_pairs(matrix, true):
    """The missed and false ones among as many of the largest entries as there are branches."""
    upper = np.triu_indices(len(true), 1)
    strength, real = abs(matrix + matrix.T)[upper], true[upper] != 0
    kept = np.argsort(-strength)[: real.sum()]
    kept = kept[strength[kept] > 0]
    return {"missed": real.sum() - real[kept].sum(), "false": (~real[kept]).sum()}


def baseline_scores(variants, seen, sn_mva, comparison):
    metered = np.isin(comparison.buses, seen.buses)
    true, scores = seen_by_meters(comparison.true_matrix.toarray(), metered), []
    for variant in variants:
        try:
            matrix, seconds = timed(variant, seen, sn_mva)
        except FloatingPointError:  # scikit-learn gives up on nearly singular correlations
            matrix, seconds = np.zeros_like(true), np.nan
        # With hidden buses, a baseline's entries are no branches.
        row = strongest_pairs(matrix, true) if metered.all() else {}
        if comparison.model != "topology":
            row["error %"] = error_percent(matrix, true)
        scores.append(row | {"CPU s": seconds})
    return min(scores, key=lambda row: row.get("missed", 0))


def one_seed(case, net, seed):
    """The scores by estimator, the default method's comparison, and the metered buses."""
    options = {"noise": case.noise, "seed": seed, "progress": False} | case.simulation
    measured = pt.simulate(net, case.n_steps, **options).select(*QUANTITIES[case.method])
    unmetered = junctions(net) if case.method == "hidden_buses" else None
    known, seen = pt.hide(net, measured, branches="all", buses=unmetered)
    result, seconds = timed(pt.identify, known, seen, method=case.method, progress=False)
    comparison = pt.compare(net, result)
    metered = np.isin(comparison.buses, seen.buses)
    own = {"missed": len(comparison.missed), "false": len(comparison.false), "CPU s": seconds}
    if comparison.model != "topology":
        found = seen_by_meters(result.nodal_matrix.toarray(), np.isin(result.buses, seen.buses))
        true = seen_by_meters(comparison.true_matrix.toarray(), metered)
        own["error %"] = error_percent(found, true)
    scores = {f"**{case.method}**": own}
    for name, variants in BASELINES[case.method].items():
        scores[name] = baseline_scores(variants, seen, net.sn_mva, comparison)
    return scores, comparison, metered


def bound_percent(case, net, comparison, metered):
    exact = pt.simulate(net, case.n_steps, seed=0, progress=False, **case.simulation)
    voltage = (exact.vm_pu * np.exp(1j * np.radians(exact.va_degree)))[comparison.buses]
    matrix, angles = comparison.true_matrix.toarray(), "va_degree" in QUANTITIES[case.method]
    drawn = matrices_at_the_bound(matrix, voltage.to_numpy(), metered, case.noise, angles=angles)
    true = seen_by_meters(matrix, metered)
    return root_mean_square([error_percent(seen_by_meters(each, metered), true) for each in drawn])


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def rows_of(case, net, seeds):
    runs = [one_seed(case, net, seed) for seed in range(seeds)]
    rows = []
    for name in runs[0][0]:
        table = pd.DataFrame([scores[name] for scores, *_ in runs])
        table = table.reindex(columns=["missed", "false", "error %", "CPU s"])
        counts = table[["missed", "false"]].sum(skipna=False)
        error, seconds = root_mean_square(table["error %"]), table["CPU s"].min()
        ratio = seconds / rows[0]["CPU s"] if rows else 1.0
        head = {"data": "" if rows else str(case), "estimator": name}
        rows.append({**head, **counts, "error %": error, "CPU s": seconds, "time ratio": ratio})
    _, comparison, metered = runs[0]
    if case.noise and comparison.model == "ac":
        bound = bound_percent(case, net, comparison, metered)
        rows.append({"data": "", "estimator": "Cramér-Rao bound", "error %": bound})
    return rows


def runpp_loop(net, profiles, n_steps):
    net, voltages = copy.deepcopy(net), []
    for step in range(n_steps):
        for (table, column), values in profiles.items():
            net[table][column] = values.iloc[step]
        pp.runpp(net, init="results" if step else "auto", numba=False)
        voltages.append(net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree)))
    return np.array(voltages)


def simulation_row(grid, net, n_steps, loop_steps):
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (n_steps, len(net.load)))
    profiles = {
        ("load", column): pd.DataFrame(factors, columns=net.load.index) * net.load[column]
        for column in ("p_mw", "q_mvar")
    }
    measured, seconds = timed(pt.simulate, net, profiles=profiles, progress=False)
    voltage = (measured.vm_pu * np.exp(1j * np.radians(measured.va_degree))).to_numpy()
    looped, loop_seconds = timed(runpp_loop, net, profiles, loop_steps)
    loop_seconds *= n_steps / loop_steps
    return {
        "data": f"{grid}, {n_steps} steps",
        "largest difference (pu)": abs(voltage[:loop_steps] - looped).max(),
        "simulate, CPU s": seconds,
        "runpp loop, CPU s": loop_seconds,
        "time ratio": loop_seconds / seconds,
    }


def main():
    choices = [*BASELINES, "simulate"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=choices, default=choices, help="these tables")
    parser.add_argument("--seeds", type=int, default=5, help="runs per case")
    parser.add_argument("--quick", action="store_true", help="tiny grids and one seed")
    parser.add_argument("--out", type=Path, help="unused; nothing is written")
    args = parser.parse_args()
    cases, seeds = (QUICK_CASES, 1) if args.quick else (CASES, args.seeds)
    net_of = cache(load)
    with threadpool_limits(1):
        for method in args.only:
            if method == "simulate":
                grids = ["case6ww"] if args.quick else ["case33bw", "case118"]
                sizes = (50, 3) if args.quick else (5000, LOOP_STEPS)
                rows = [simulation_row(grid, net_of(grid), *sizes) for grid in grids]
            else:
                chosen = [case for case in cases if case.method == method]
                rows = [row for case in chosen for row in rows_of(case, net_of(case.grid), seeds)]
            print_table(method, pd.DataFrame(rows).dropna(axis=1, how="all"))


if __name__ == "__main__":
    main()
