"""The inverse power flow of Yuan et al., section III.

It minimises |I − Y V|² over symmetric Y, and assumes exact voltages. The minimum is unique if V
has full rank. Where it is not, as around buses without injection or with few steps, the search of
`likelihood` picks the sparsest physical grid among the equal fits.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from pp_topoid._errors import NotIdentifiableError, check_flag
from pp_topoid._methods import likelihood
from pp_topoid._methods.arrays import Array, components, laplacian, pairs_of, thin_svd
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.likelihood.signals import Signals
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import rotated_back, unrotated
from pp_topoid._methods.row_equations import RowEquations, physical_minimum
from pp_topoid._methods.search.candidates import best_per_node, unique_pairs
from pp_topoid._methods.threads import blas_threads_for

# A direction of V this much weaker than the strongest is a power flow's rounding.
_LEAST_SINGULAR_VALUE = 1e-10
# Data are exact if some matrix explains the currents' changes to this share; no meter is as good.
_EXACT_SHARE = 1e-5
_SIGNIFICANT_SIGMAS = 8.0
_MOST_SIGN_ROUNDS = 30


def estimate(problem: Problem, *, shunts: bool = True, positive: bool = False) -> Estimate:
    """The matrix of least squared current error.

    Args:
        shunts: Leave each bus's shunt free (the paper's remark 1). Charging and taps need that.
        positive: Demand a positive conductance and an inductive susceptance (eq. 7).
    """
    check_flag("shunts", shunts)
    check_flag("positive", positive)
    with blas_threads_for(problem.size):
        turned, rotation = unrotated(problem)
        signals = Signals.of(turned, dc=False)
        columns = _complete_columns(turned, signals)
        rows = _compressed(columns, signals, shunts)
        found = _unique_minimum(turned, rows, columns, signals.idle, positive)
        if found is None:
            found = _sparsest_minimum(turned, rows, positive)
        elif dropped := problem.n_steps - columns.shape[1]:
            found = found.noted(f"{dropped} steps lack a reading and were left out.")
    return rotated_back(found, rotation)


def _complete_columns(problem: Problem, signals: Signals) -> Array:
    """[V; I] of the steps in which nothing is missing."""
    complete = ~np.isnan(signals.state).any(axis=0)
    lacking = np.flatnonzero(signals.free_voltage | signals.free_current)
    if len(lacking) or not complete.any():
        cause = f"buses {problem.named(lacking)} lack one" if len(lacking) else "no step has them"
        raise NotIdentifiableError(
            f"least_squares needs all four quantities at every metered bus, but {cause}. "
            "Use method='likelihood', which works around gaps."
        )
    return signals.state[:, complete]


def _compressed(columns: Array, signals: Signals, shunts: bool) -> RowEquations:
    """The same equations in at most 2N columns, less the currents of known branches."""
    voltage, current = np.split(qr(columns.T, mode="r")[0][: len(columns)].T, 2)
    return RowEquations(voltage=voltage, current=current - signals.known @ voltage, shunts=shunts)


def _unique_minimum(
    problem: Problem, rows: RowEquations, columns: Array, idle: Array, positive: bool
) -> Estimate | None:
    """None if the minimum is not unique, or if exact data need a phase shifter."""
    size, n_steps = problem.size, columns.shape[1]
    left, values, right = thin_svd(rows.voltage)
    if n_steps <= size or values[-1] < _LEAST_SINGULAR_VALUE * values[0]:
        return None
    scatter = np.linalg.norm(rows.current - rows.current @ right.conj().T @ right, axis=1)
    variation = np.linalg.norm(columns[size:] - columns[size:].mean(axis=1, keepdims=True))
    rounding = _EXACT_SHARE * variation
    exact = bool(np.linalg.norm(scatter) * np.sqrt(n_steps / (n_steps - size)) < rounding)
    if exact and idle.any():
        return None

    allowed, matrix = problem.allowed_pairs(), _closed_form(rows)
    # Each row on its own is a plain regression, whose errors bound those of the symmetric fit.
    std = np.outer(scatter / np.sqrt(n_steps - size), np.linalg.norm(left / values, axis=1))
    least = _SIGNIFICANT_SIGMAS * np.maximum(std, std.T) + 1e-8 * abs(matrix).max()
    pairs = pairs_of(allowed & (abs(matrix) > least))
    admittance = _minimum_on(rows, pairs, positive)
    dense_cost = np.linalg.norm(rows.current - matrix @ rows.voltage) ** 2
    chance = dense_cost * (1 + 2 * size / (2 * n_steps - size)) + exact * rounding**2
    cost = np.linalg.norm(rows.residual(pairs, admittance)) ** 2
    if exact and cost < rounding**2:
        return _as_estimate(rows, pairs, admittance, confident=True)
    if exact and rows.shunts and not positive:
        return None
    if cost > chance or components(np.r_[pairs, pairs_of(problem.known)], size).any():
        pairs = pairs_of(allowed)
        if positive:
            pairs, admittance = _physical_minimum(rows, matrix, allowed)
        else:
            admittance = -matrix[*pairs.T] if problem.allowed is None else rows.free_minimum(pairs)
    why = "it injects nothing, so least squares may trade its branches for a mesh around it"
    return replace(
        _as_estimate(rows, pairs, admittance, confident=False),
        unresolved=dict.fromkeys(np.flatnonzero(idle).tolist(), why),
        notes=[
            "No grid of the kind asked for fits the readings; try shunts=True and positive=False."
            if exact
            else "The readings are not exact, and noise on the voltages pulls least squares "
            "towards zero. No branch is confident; method='likelihood' allows for the noise."
        ],
    )


def _closed_form(rows: RowEquations) -> Array:
    """In the singular basis of V, each entry of a symmetric Y has an equation of its own."""
    size = len(rows.voltage)
    basis = np.eye(size) if rows.shunts else null_space(np.ones((1, size)))
    left, values, right = thin_svd(basis.T @ rows.voltage)
    left = basis @ left
    scaled = left.T @ rows.current @ right.conj().T * values
    return left.conj() @ ((scaled + scaled.T) / np.add.outer(values**2, values**2)) @ left.conj().T


def _minimum_on(rows: RowEquations, pairs: Array, positive: bool) -> Array:
    if not len(pairs):
        return np.zeros(0, complex)
    admittance = rows.free_minimum(pairs)
    slack = 1e-9 * abs(admittance)
    if not positive or ((admittance.real > -slack) & (admittance.imag < slack)).all():
        return admittance
    return physical_minimum(*rows.normal_equations(pairs, np.ones(len(rows.voltage))))


def _physical_minimum(rows: RowEquations, guide: Array, allowed: Array) -> tuple[Array, Array]:
    """Most pairs end at zero, so pairs join the program only while their gradient asks for it."""
    pairs = unique_pairs(best_per_node(abs(guide), allowed, 3))
    admittance = _minimum_on(rows, pairs, positive=True)
    for _ in range(_MOST_SIGN_ROUNDS):
        gradient = rows.gradients(pairs, admittance)
        pull = np.maximum(gradient.real, -gradient.imag)
        wanted = np.triu(allowed & (pull > 0))
        wanted[*pairs.T] = False
        if not wanted.any():
            break
        pairs = unique_pairs(pairs, best_per_node(pull, wanted | wanted.T, 3))
        admittance = _minimum_on(rows, pairs, positive=True)
    return pairs, admittance


def _sparsest_minimum(problem: Problem, rows: RowEquations, positive: bool) -> Estimate:
    found = likelihood.estimate(problem).noted(
        "Symmetric least squares has no single answer here, because of buses without injection, "
        "phase shifters, or steps that are too few or too alike. This is the sparsest physical "
        "grid that fits."
    )
    if rows.shunts and not positive:
        return found
    assert found.shunt is not None
    series = laplacian(found.pairs, found.admittance, problem.size)
    shifted = (found.matrix(problem.size) - series) @ rows.voltage
    shifted -= found.shunt[:, None] * rows.voltage
    rows = replace(rows, current=rows.current - shifted)
    admittance = _minimum_on(rows, found.pairs, positive)
    # A dead end without current says nothing, and keeps the branch that its voltage suggests.
    unresolved = np.isin(found.pairs, list(found.unresolved)).all(axis=1)
    admittance = np.where(unresolved | (admittance == 0), found.admittance, admittance)
    shunt = _as_estimate(rows, found.pairs, admittance, confident=False).shunt
    return replace(found, admittance=admittance, shunt=shunt, r_std=None, x_std=None)


def _as_estimate(rows: RowEquations, pairs: Array, admittance: Array, confident: bool) -> Estimate:
    present = admittance != 0
    return Estimate(
        model="ac",
        pairs=pairs[present],
        admittance=admittance[present],
        confident=np.full(present.sum(), confident),
        shunt=rows.best_shunts(np.arange(len(rows.voltage)), rows.left_by(pairs, admittance)),
    )
