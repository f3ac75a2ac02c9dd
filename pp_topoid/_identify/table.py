"""The methods, in the order in which "auto" considers them."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Method:
    """One estimator.

    Attributes:
        module: Under `pp_topoid._methods`. Its `estimate(problem, **options)` returns an Estimate.
        needs: The quantities that must be measured; one of several such sets is enough.
        suits: The data for which "auto" picks it. None if it runs by name only.
        attempted: "auto" calls the module's `attempt(problem, **options)` instead, and goes on to
            the next method if that returns None.
        places_unmetered: It gets the unmetered buses too. For other methods they are eliminated.
        function: The module's estimator, if it has several.
    """

    module: str
    needs: tuple[set[str], ...]
    suits: str | None = None
    attempted: bool = False
    places_unmetered: bool = False
    function: str = "estimate"

    def load(self, *, automatic: bool = False) -> Callable[..., Any]:
        module = import_module(f"pp_topoid._methods.{self.module}")
        return getattr(module, "attempt" if automatic and self.attempted else self.function)


_PHASORS = ({"vm", "va", "p", "q"},)
_ANGLES_AND_POWER = ({"va", "p"},)
_VOLTAGES = ({"vm"}, {"va"})

METHODS = {
    "hidden_buses": Method(
        "hidden_buses",
        _PHASORS,
        "the phasors are explained by a tree with unmetered junctions",
        attempted=True,
        places_unmetered=True,
    ),
    "likelihood": Method("likelihood", _PHASORS, "magnitudes, angles, P and Q are measured"),
    "least_squares": Method("least_squares", _PHASORS),
    "peeling": Method("snapshots", _ANGLES_AND_POWER, "angles and P are known", function="peeling"),
    "iterative": Method("snapshots", _ANGLES_AND_POWER, function="iterative"),
    "row_wise": Method("snapshots", _ANGLES_AND_POWER, function="row_wise"),
    "smart_meter": Method(
        "smart_meter",
        ({"vm", "p"},),
        "magnitudes and powers are measured, but no angles",
        places_unmetered=True,
    ),
    "thresholding": Method(
        "voltages_only",
        _VOLTAGES,
        "only voltages are measured",
        places_unmetered=True,
        function="thresholding",
    ),
    "neighborhood_counting": Method(
        "voltages_only", _VOLTAGES, places_unmetered=True, function="neighborhood_counting"
    ),
    "covariance_root": Method(
        "voltages_only", ({"va"},), places_unmetered=True, function="covariance_root"
    ),
    "blind": Method("blind", ({"p"},), "only powers are measured", places_unmetered=True),
}
