"""Smart meters: a grid from voltage magnitudes and powers, without angles.

The model is conj(S/V) = Y V, with independent Gaussian errors on |V|, P and Q, and with each
step's angles as unknowns. It assumes a balanced grid whose topology stays the same over all steps,
and that a bus without a meter injects nothing.
"""

import numpy as np

from pp_topoid._errors import InputError, NotIdentifiableError
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.smart_meter.findings import findings
from pp_topoid._methods.smart_meter.inference import infer
from pp_topoid._methods.smart_meter.readings import Readings
from pp_topoid._methods.threads import blas_threads_for


def estimate(problem: Problem, *, discover_buses: bool = True) -> Estimate:
    """The sparsest physical grid that explains magnitudes and powers.

    Args:
        discover_buses: False forbids buses that the net does not list.
    """
    if not isinstance(discover_buses, bool | np.bool_):
        raise InputError(f"discover_buses is {discover_buses!r}; give True or False.")
    with blas_threads_for(problem.size):
        try:
            inference = infer(problem, Readings.of(problem), discover=bool(discover_buses))
            return findings(inference, discover=bool(discover_buses))
        except np.linalg.LinAlgError as error:
            raise NotIdentifiableError(
                "No grid could be fitted to these readings. Check their units and signs, and "
                "that the loads vary from step to step."
            ) from error
