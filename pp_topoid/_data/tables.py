"""Checks a table of time steps by element index: readings, or a profile."""

from typing import Any

import numpy as np
import pandas as pd

from pp_topoid._errors import InputError, listed


def checked_table(
    name: str, table: Any, dtype: type = float, if_missing: str = "mark missing readings as NaN"
) -> pd.DataFrame:
    """A copy with whole numbers as columns, and values that are finite or NaN."""
    _check_frame(name, table)
    columns = _as_indices(name, table.columns)
    kinds = {each.kind for each in set(table.dtypes)}
    if "c" in kinds and dtype is float:
        raise InputError(f"{name} is complex; use Measurements.from_phasors for phasors.")
    if kinds & set("mM"):
        raise InputError(f"{name} has a column of times; make it the index, with set_index.")
    try:
        values = table.to_numpy(dtype=dtype, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} holds something that is no number ({error}); {if_missing}."
        ) from None
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InputError(
            f"{name} is infinite at step {table.index[row]}, column {columns[column]}; "
            f"{if_missing}."
        )
    return pd.DataFrame(values, index=table.index.copy(), columns=columns, copy=False)


def _check_frame(name: str, table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{name} is a {type(table).__name__}; give a DataFrame with one row per time step "
            "and one column per index."
        )
    if not len(table):
        raise InputError(f"{name} has no rows; give at least one time step.")
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()].unique()
        raise InputError(f"{name} has the time steps {listed(twice)} twice; keep one row each.")


def _as_indices(name: str, columns: pd.Index) -> pd.Index:
    if columns.dtype.kind not in "iu":
        numbers = pd.to_numeric(pd.Series(list(columns), dtype=object), errors="coerce")
        wrong = columns[~(numbers % 1 == 0).to_numpy()]
        if len(wrong):
            raise InputError(
                f"{name} has the columns {listed(map(repr, wrong))}; label each column with the "
                "element's index in the net, a whole number."
            )
        columns = pd.Index(numbers)
    if columns.has_duplicates:
        twice = columns[columns.duplicated()].unique()
        raise InputError(f"{name} has the columns {listed(twice)} twice; keep one each.")
    return columns.astype(np.int64)
