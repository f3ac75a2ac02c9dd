"""Markdown tables for the scripts whose figures the manual quotes."""

import numpy as np
import pandas as pd


def print_table(title, rows):
    """`rows` is a DataFrame or a list of dicts. Fractions get two significant digits."""
    table = pd.DataFrame(rows).astype(object)
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n### {title}\n")
    for cells in lines:
        print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def _cell(value):
    if pd.isna(value):
        return "–"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"
