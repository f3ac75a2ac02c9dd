"""The CPU time of a simulated step against that of a call of `runpp`, and how well both agree."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_topoid as pt

LOOPED_STEPS = 10


def timed(name: str, n_steps: int) -> dict[str, float]:
    net = getattr(pn, name)()
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (n_steps, len(net.load)))
    loads = pd.DataFrame(factors * net.load.p_mw.to_numpy(), columns=net.load.index)
    start = time.process_time()
    measured = pt.simulate(net, profiles=loads, progress=False)
    batch_ms = 1e3 * (time.process_time() - start) / n_steps

    looped = []
    start = time.process_time()
    for step in range(LOOPED_STEPS):
        net.load["p_mw"] = loads.loc[step]
        pp.runpp(net, numba=False)
        looped.append(net.res_bus.vm_pu.rename(step))
    loop_ms = 1e3 * (time.process_time() - start) / LOOPED_STEPS
    return {
        "runpp ms": loop_ms,
        "simulate ms": batch_ms,
        "times faster": loop_ms / batch_ms,
        "difference pu": (pd.DataFrame(looped) - measured.vm_pu).abs().max().max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small net")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="unused; nothing is kept")
    quick = parser.parse_args().quick
    names = ["case9"] if quick else ["case33bw", "example_multivoltage", "case118", "mv_oberrhein"]
    rows = {name: timed(name, 100 if quick else 1000) for name in names}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
