"""From a MATPOWER case to measurements, and back to a case that PYPOWER solves.

The case's branches are hidden and recovered from noisy phasors. PYPOWER then solves the original
and the recovered case, and the voltages are compared bus by bus.

    python examples/matpower_case.py                  # PYPOWER's 14-bus case
    python examples/matpower_case.py my_case.m
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from pypower.api import case14, ppoption, runpf
from pypower.idx_bus import BUS_I, VA, VM

import pp_topoid as pt


def voltages(case: dict) -> pd.Series:
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    if not converged:
        raise SystemExit("PYPOWER found no solution.")
    bus = solved["bus"]
    return pd.Series(bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])), bus[:, BUS_I].astype(int))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case", nargs="?", type=Path, help="a .m or .mat file")
    parser.add_argument("--quick", action="store_true", help="fewer time steps")
    parser.add_argument("--out", type=Path, default=Path("figures"))
    args = parser.parse_args()

    # vn_kv applies only to buses without a base voltage, such as all of case14's.
    net = pt.from_matpower(args.case or case14(), vn_kv=132)
    measured = pt.simulate(net, n_steps=200 if args.quick else 2000, noise="micro_pmu", seed=0)
    known, seen = pt.hide(net, measured, branches="all")
    result = pt.identify(known, seen)
    recovered = pt.write_back(known, result)
    print(result, pt.compare(net, recovered), sep="\n")

    original = pt.to_matpower(net) if args.case else case14()
    exported = pt.to_matpower(recovered, args.out / "recovered_case.m")
    difference = abs(voltages(exported) - voltages(original))
    print(f"PYPOWER:     voltages differ by at most {difference.max():.1e} pu")
    pt.write_report(known, result, args.out / "matpower_report.html", original=net)
    print(f"Wrote recovered_case.m and matpower_report.html to {args.out}")


if __name__ == "__main__":
    main()
