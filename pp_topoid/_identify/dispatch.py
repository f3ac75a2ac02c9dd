"""Picks a method from the table, and runs it with the options that are its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_topoid._errors import InputError, NotIdentifiableError, listed, options_of
from pp_topoid._identify.readings import TABLE_OF
from pp_topoid._identify.table import METHODS, Method
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import QUANTITIES, Problem


def first_estimate(problem: Problem, method: str, options: dict[str, Any]) -> tuple[str, Estimate]:
    """The name of the method that answered, and its answer."""
    measured = {quantity for quantity in QUANTITIES if problem.has(quantity).any()}
    automatic = method == "auto"
    names = [name for name, row in METHODS.items() if row.suits] if automatic else [method]
    names = [name for name in names if any(needs <= measured for needs in METHODS[name].needs)]
    if not names:
        _refuse(measured, method)
    # An option may be meant for a method that is only attempted, or for the one behind it.
    last = (
        next(index for index, name in enumerate(names) if not METHODS[name].attempted)
        if automatic
        else 0
    )
    functions = {name: METHODS[name].load(automatic=automatic) for name in names[: last + 1]}
    offered = sorted({option for each in functions.values() for option in options_of(each)})
    if unknown := sorted(set(options) - set(offered)):
        raise InputError(
            f"{names[last]} has no option {listed(unknown)}; it takes {listed(offered) or 'none'}."
        )
    for name, function in functions.items():
        own = {key: value for key, value in options.items() if key in options_of(function)}
        if (estimate := _run(METHODS[name], function, problem, own)) is not None:
            return name, estimate
    raise AssertionError("only an attempted method may return nothing")


def _run(
    method: Method, function: Callable[..., Any], problem: Problem, options: dict[str, Any]
) -> Estimate | None:
    metered = np.flatnonzero(problem.metered)
    if len(metered) < 2:
        raise NotIdentifiableError(
            f"Only bus {problem.named(metered)} has readings; a branch needs meters at two buses."
        )
    if method.places_unmetered or len(metered) == problem.size:
        return function(problem, **options)
    estimate = function(problem.reduced(metered), **options)
    return None if estimate is None else estimate.lifted(metered, problem.size)


def _refuse(measured: set[str], method: str) -> None:
    have = listed(name for quantity, name in TABLE_OF.items() if quantity in measured) or "nothing"
    if method == "auto":
        raise NotIdentifiableError(
            f"The buses' readings hold {have}, from which no method can find a grid. "
            "Add voltages or active powers."
        )
    needs = " or ".join(
        " + ".join(name for quantity, name in TABLE_OF.items() if quantity in each)
        for each in METHODS[method].needs
    )
    raise InputError(f"{method} needs {needs}, but the readings hold {have}; use method='auto'.")
