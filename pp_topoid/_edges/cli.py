"""The command line."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pp_topoid as pt


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pp-topoid", description=pt.__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="hide a grid's lines and get them back")
    demo.add_argument("--out", type=Path, default=Path("demo"), help="folder for the picture")
    out = parser.parse_args(arguments).out

    import pandapower.networks as pn

    net = pn.case33bw()
    measured = pt.simulate(net, n_steps=1000, noise="micro_pmu", seed=0)
    known, seen = pt.hide(net, measured, lines="all")
    recovered = pt.write_back(known, pt.identify(known, seen))
    print(pt.compare(net, recovered))
    out.mkdir(parents=True, exist_ok=True)
    pt.plot_comparison(net, recovered).savefig(out / "comparison.png", dpi=130)
    return 0
