"""An ordinary `run_timeseries` study, extended by the identification of its lines.

1. As usual: controllers set the loads and the sun, and an OutputWriter logs the buses.
2. New: the log, with meter noise added, is all that is left to find the lines from.
3. As usual: the same controllers run a further day on the true and on the recovered net.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_topoid as pt

QUANTITIES = ("vm_pu", "va_degree", "p_mw", "q_mvar")
NOISE = pt.Noise(vm_pu=1e-5, va_degree=5e-4, power_percent=0.1)


def add_controllers(net, hours, rng):
    """A daily shape for loads and one for the sun, around which each element varies."""
    demand = 0.65 - 0.25 * np.cos(2 * np.pi * (hours - 4) / 24)
    sun = np.maximum(-np.cos(2 * np.pi * hours / 24), 0)
    shapes = {("load", "p_mw"): demand, ("load", "q_mvar"): demand, ("sgen", "p_mw"): sun}
    for (table, column), shape in shapes.items():
        elements = net[table].index
        factors = shape[:, None] * rng.uniform(0.7, 1.3, (len(hours), len(elements)))
        source = DFData(pd.DataFrame(factors, columns=elements) * net[table][column])
        ConstControl(net, table, column, elements, profile_name=elements, data_source=source)


def logged(net, steps):
    """The tables of `res_bus` over the steps, by quantity."""
    variables = [("res_bus", name) for name in QUANTITIES]
    writer = OutputWriter(net, steps, log_variables=variables)
    # pandapower's recycling reads the results in a batch, which cannot give the buses' powers.
    run_timeseries(net, steps, recycle=False, verbose=False, numba=False)
    return {name: writer.output[f"res_bus.{name}"] for name in QUANTITIES}


def as_meters_read(log, rng):
    """An OutputWriter's tables fit `Measurements` as they are: steps by bus, in the same signs."""
    shape = log["vm_pu"].shape
    return pt.Measurements(
        vm_pu=log["vm_pu"] + rng.normal(0, NOISE.vm_pu, shape),
        va_degree=log["va_degree"] + rng.normal(0, NOISE.va_degree, shape),
        p_mw=log["p_mw"] * rng.normal(1, NOISE.power_percent / 100, shape),
        q_mvar=log["q_mvar"] * rng.normal(1, NOISE.power_percent / 100, shape),
        noise=NOISE,
    )


def draw(hours, true, predicted, path):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    bus = true.min().idxmin()
    axes[0].plot(hours, true[bus], color="#6b6b6b", label="true net")
    axes[0].plot(hours, predicted[bus], ".", color="#0072B2", label="recovered net")
    axes[0].set(title=f"Voltage at bus {bus}, the lowest", xlabel="hour", ylabel="pu")
    axes[0].legend()
    axes[1].plot(hours, (predicted - true).abs().max(axis=1), color="#0072B2")
    axes[1].set(title="Largest difference at any bus", xlabel="hour", ylabel="pu", ylim=(0, None))
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a step every two hours")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the figures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    rng, a_day = np.random.default_rng(0), 12 if args.quick else 96
    hours = np.arange(3 * a_day) * 24 / a_day
    first_days, last_day = range(2 * a_day), range(2 * a_day, 3 * a_day)

    net = pn.create_cigre_network_mv(with_der="pv_wind")
    add_controllers(net, hours, rng)
    measured = as_meters_read(logged(net, first_days), rng)

    known, seen = pt.hide(net, measured, lines="all")
    result = pt.identify(known, seen)
    recovered = pt.write_back(known, result)
    print(result, pt.compare(net, recovered), sep="\n")
    pt.plot_comparison(net, recovered).savefig(args.out / "time_series_grids.png", dpi=120)

    true, predicted = (logged(each, last_day)["vm_pu"] for each in (net, recovered))
    print(
        f"Further day: voltages differ by at most {(predicted - true).abs().max(axis=None):.1e} pu"
    )
    draw(hours[last_day] % 24, true, predicted, args.out / "time_series_voltages.png")


if __name__ == "__main__":
    main()
