"""How the time and memory of reading meter files grow with their size."""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import pp_topoid as pt


def write(folder: Path, n_steps: int, n_buses: int) -> dict[str, Path]:
    steps = pd.date_range("2024-01-01", periods=n_steps, freq="15min", name="time")
    values = np.random.default_rng(0).uniform(0, 9, (n_steps, n_buses)).round(4)
    table = pd.DataFrame(values, steps).rename_axis(columns="bus")
    paths = {"wide": folder / "p_kw.csv", "long": folder / "export.csv"}
    table.to_csv(paths["wide"], sep=";", decimal=",")
    table.stack().rename("p_kw").to_csv(paths["long"])
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny files")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="unused; nothing is kept")
    quick = parser.parse_args().quick
    read = pt.read_measurements  # loads the module now, which is no part of the time
    print("layout   readings  file MB  CPU s  peak MB")
    for n_steps in (20, 200) if quick else (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            for layout, path in write(Path(folder), n_steps, 100).items():
                start = time.process_time()
                read(path, progress=False)
                seconds = time.process_time() - start
                tracemalloc.start()
                read(path, progress=False)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                size = path.stat().st_size
                print(
                    f"{layout:6}{100 * n_steps:11,}{size / 1e6:9.1f}{seconds:7.2f}{peak / 1e6:9.0f}"
                )


if __name__ == "__main__":
    main()
