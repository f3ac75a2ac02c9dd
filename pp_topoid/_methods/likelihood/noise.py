"""The noise level: as stated, guessed before any fit, or estimated from a fit's residuals."""

import numpy as np
from scipy.optimize import nnls

from pp_topoid._methods.arrays import Array, pairs_of
from pp_topoid._methods.likelihood.signals import Signals, Variances
from pp_topoid._methods.problem import NoiseLevels
from pp_topoid._methods.search.terms import all_pairs

# Data are never trusted beyond this. Power flows stop at a mismatch near 1e-8 pu, and what they
# leave is systematic, so it would pass for tiny branches.
FLOOR = Variances(voltage=1e-14, relative=1e-13, absolute=1e-16)
_REGRESSORS = 8
_REGRESSED_NODES = 200


def floored(noise: Variances) -> Variances:
    return Variances(*np.maximum(noise, FLOOR).tolist())


def is_exact(noise: Variances) -> bool:
    return bool((np.array(noise) <= 2 * np.array(FLOOR)).all())


def from_levels(levels: NoiseLevels, dc: bool) -> Variances:
    voltage = levels.va**2 + (0 if dc else levels.vm**2)
    # A current is a power over a voltage, so it has the relative error of both.
    return floored(Variances(voltage, levels.power**2 + (0 if dc else voltage), 0.0))


def distances(voltage: Array) -> Array:
    """The mean square of each pair's difference, over the given columns."""
    relative = voltage - voltage.mean(axis=0)
    return np.maximum(all_pairs(relative @ relative.conj().T).real, 0)


def guess(signals: Signals, steps: Array) -> Variances:
    """Upper bounds, from how well each node's readings follow from those of the nearest nodes."""
    state = signals.state[:, steps]
    state = state - state.mean(axis=1, keepdims=True)
    voltage, current = state[: signals.size], state[signals.size :]
    count = min(_REGRESSORS, int((~signals.free_voltage).sum()) - 1, len(steps) // 2 - 2)
    if count < 1:
        return FLOOR
    distance = distances(voltage)
    distance[*pairs_of(signals.known).T] = distance[*pairs_of(signals.known).T[::-1]] = -1
    distance[:, signals.free_voltage] = np.inf
    np.fill_diagonal(distance, np.inf)

    def unexplained(target: Array, regressors: Array) -> float:
        norms = np.linalg.norm(regressors, axis=1)
        regressors = regressors[norms > 0] / norms[norms > 0, None]
        left = target - np.linalg.lstsq(regressors.T, target, rcond=1e-12)[0] @ regressors
        return float(np.linalg.norm(left) ** 2 / max(len(steps) - 1 - len(regressors), 1))

    squares, by_voltage, by_current = signals.current_squares, [], []
    nodes = np.flatnonzero(~signals.free_voltage)
    for node in nodes[:: len(nodes) // _REGRESSED_NODES + 1]:
        near = np.argsort(distance[node])[:count]
        drops = voltage[near] - voltage[node]
        by_voltage.append(
            unexplained(drops[0], np.r_[drops[1:] - drops[0], current[[node]], voltage[[node]]])
        )
        if squares[node] > 0:
            by_current.append(
                unexplained(current[node], np.r_[drops, voltage[[node]]]) / squares[node]
            )
    if not signals.free_current.any():
        by_current.append(
            unexplained(current.sum(axis=0), voltage.mean(axis=0, keepdims=True)) / squares.sum()
        )
    return floored(
        Variances(float(np.quantile(by_voltage, 0.25)) / 1.5, min(by_current, default=0), 0.0)
    )


def from_residuals(signals: Signals, matrix: Array, weight: Array, weighted: Array) -> Variances:
    """One scoring step on the residuals' covariance, σ_V² Y Yᴴ + diag(σ_rel² |I|² + σ_abs²).

    Args:
        matrix, weight, weighted: The whole Y, W, and W r for a sample of steps.
    """
    shapes = np.array([signals.current_squares, ~signals.idle])
    through = weight @ matrix
    information = np.empty((3, 3))
    information[0, 0] = np.linalg.norm(matrix.conj().T @ through) ** 2
    information[0, 1:] = information[1:, 0] = shapes @ (abs(through) ** 2).sum(axis=1)
    information[1:, 1:] = shapes @ abs(weight) ** 2 @ shapes.T
    seen = np.r_[
        np.linalg.norm(matrix.conj().T @ weighted) ** 2, shapes @ (abs(weighted) ** 2).sum(axis=1)
    ]
    scale = np.sqrt(information.diagonal()) + np.finfo(float).tiny
    root = np.linalg.cholesky(information / scale / scale[:, None] + 1e-9 * np.eye(3))
    solution = nnls(root.T, np.linalg.solve(root, seen / weighted.shape[1] / scale))[0] / scale
    return floored(Variances(*solution))


def as_levels(signals: Signals, noise: Variances, imbalance: float) -> NoiseLevels:
    """`imbalance` is (σ_vm² − σ_va²) over their sum."""
    if is_exact(noise):
        return NoiseLevels(0.0, 0.0, 0.0)
    loaded = signals.current_squares[~signals.idle]
    relative = noise.relative + noise.absolute / loaded.mean()
    if signals.dc:
        return NoiseLevels(0.0, noise.voltage**0.5, relative**0.5)
    vm, va = np.sqrt(noise.voltage * (1 + np.array([imbalance, -imbalance])) / 2)
    return NoiseLevels(vm, va, max(relative - noise.voltage, 0) ** 0.5)


def voltage_imbalance(
    matrix: Array, weight: Array, weighted: Array, voltage: Array, noise: Variances
) -> float:
    """(σ_vm² − σ_va²) over their sum, from the pseudo-variance of the voltage corrections."""
    turn = np.sign(voltage.mean(axis=1))
    pull = (matrix.conj().T @ weighted) * turn.conj()[:, None]
    spread = (matrix.conj().T @ (weight @ matrix)) * np.outer(turn.conj(), turn)
    expected = noise.voltage * (spread**2).sum().real
    return (
        float(np.clip((pull**2).real.mean(axis=1).sum() / expected, -1, 1)) if expected > 0 else 0.0
    )
