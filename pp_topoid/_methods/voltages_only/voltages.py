"""Voltage fluctuations relative to the slack's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_topoid._errors import InputError, NotIdentifiableError, check_choice
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import wrapped
from pp_topoid._methods.samples import critical_score, fluctuations, well_read

CHANNELS = {
    "phasor": ("vm", "va"),
    "linear_coupled": ("vm", "va"),
    "dc": ("va",),
    "magnitude": ("vm",),
}
# A variance below this is rounding.
_STILL = 1e-24


@dataclass(frozen=True)
class Voltages:
    """Log-magnitudes and angles, in which ratios and vector groups are constants and drop out.

    All slacks are merged into the node `ground`, since none of them has a balance of its own.

    Attributes:
        values: Steps by nodes by channels, less what the held voltages explain.
        raw: The same, only relative to the ground.
        free: Nodes by channels: what moves with the injections.
        held: Nodes by channels: what a slack or a generator prescribes.
        noise: Each channel's noise variance, if it is stated.
        mean_angles: Each node's, against the ground's.
        circular: Treat the two channels as one complex number.
    """

    values: Array
    raw: Array
    free: Array
    held: Array
    ground: int
    slacks: Array
    noise: Array | None
    mean_angles: Array
    circular: bool
    notes: list[str]

    def distances(self, without: int = 0) -> Array:
        """The variance of each pair's voltage difference, less `without` principal components."""
        values = self.values
        if without:
            flat = values.reshape(len(values), -1)
            values = _given(values, flat @ np.linalg.eigh(flat.T @ flat)[1][:, -without:])
        gram = np.sum([each.T @ each for each in np.moveaxis(values, 2, 0)], axis=0) / len(values)
        return np.maximum(np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram, 0)

    def load_angles(self, pairs: Array) -> Array:
        """The mean angle across each pair, less any vector group's multiple of 30°."""
        across = self.mean_angles[pairs[:, 0]] - self.mean_angles[pairs[:, 1]]
        return np.where(abs(across) < np.radians(18), across, wrapped(12 * across) / 12)


def chosen_model(problem: Problem, model: str) -> tuple[str, Array]:
    """The model that suits the readings, and the nodes that have what it needs."""
    check_choice("model", model, ["auto", *CHANNELS])
    read = {name: well_read(getattr(problem, name)) for name in ("vm", "va")}
    if model == "auto":
        for name, present in read.items():
            values = getattr(problem, name)[:, present]
            if not present.any() or np.nanvar(values, axis=0).max() < _STILL:
                present[:] = False
        if (read["vm"] == read["va"]).all() and read["vm"].any():
            return "auto", read["vm"]
        model = "dc" if read["va"].sum() > read["vm"].sum() else "magnitude"
        if not (read["vm"] | read["va"]).any():
            raise NotIdentifiableError(
                "No voltage varies from step to step. Record a period in which the loads change."
            )
    elif lacking := [name for name in CHANNELS[model] if not read[name].any()]:
        what = "magnitudes" if lacking[0] == "vm" else "angles"
        raise InputError(f"model={model!r} needs voltage {what}; use model='auto'.")
    return model, np.all([read[name] for name in CHANNELS[model]], axis=0)


def read_voltages(problem: Problem, model: str, detrend: Any) -> Voltages:
    names = CHANNELS.get(model, ("vm", "va"))
    slacks = problem.slacks if len(problem.slacks) else np.zeros(1, np.int64)
    ground = int(slacks[0])
    readings = np.stack([_additive(problem, name, ground) for name in names], axis=2)
    samples, noise_share, notes = fluctuations(readings.reshape(len(readings), -1), detrend)
    samples = samples.reshape(-1, problem.size, len(names))

    held = np.zeros(samples.shape[1:], bool)
    held[slacks] = True
    if names[0] == "vm":
        held[problem.regulated, 0] = True
        held[:, 0] |= _steady(samples[:, :, 0])
    if held.all():
        raise NotIdentifiableError(
            "The voltages do not move together: they are held constant, or noise swamps their "
            "fluctuations. Use finer meters or more steps, or measure the powers too."
        )
    raw = samples - samples[:, [ground]]
    regulated = bool(held[:, 0].sum() > len(slacks))
    if regulated and model == "phasor":
        raise InputError("model='phasor' cannot follow generators that hold a voltage; use 'auto'.")
    stated = problem.noise and [getattr(problem.noise, name) for name in names]
    return Voltages(
        values=_given(raw, raw[:, held]) * ~held,
        raw=raw,
        free=~held,
        held=held,
        ground=ground,
        slacks=slacks,
        noise=None if stated is None else noise_share * np.square(stated),
        mean_angles=_mean_angles(problem, ground),
        circular=model == "phasor" or (model == "auto" and not regulated),
        notes=notes,
    )


def _additive(problem: Problem, name: str, ground: int) -> Array:
    if name == "vm":
        return np.log(np.where(problem.vm > 0, problem.vm, np.nan))
    return wrapped(problem.va - problem.va[:, [ground]] - _mean_angles(problem, ground))


def _mean_angles(problem: Problem, ground: int) -> Array:
    angles = problem.va - problem.va[:, [ground]]
    return np.arctan2(np.nansum(np.sin(angles), axis=0), np.nansum(np.cos(angles), axis=0))


def _steady(magnitudes: Array) -> Array:
    """Magnitudes that are constant but for noise, which shows in that no other moves along."""
    count, size = magnitudes.shape
    covariance = magnitudes.T @ magnitudes / count
    variance = covariance.diagonal()
    still = variance < _STILL
    if size < 4 or count < 100:
        return still
    correlation = covariance / np.sqrt(np.outer(variance + _STILL, variance + _STILL))
    np.fill_diagonal(correlation, 0)
    alone = abs(correlation).max(axis=1) < critical_score(0.01, size) / np.sqrt(count)
    # A feeder of one bus is alone too, but it moves more than the quietest of the others.
    quiet = variance <= 1.5 * variance.min() + _STILL
    return still | (alone & quiet)


def _given(values: Array, causes: Array) -> Array:
    causes = causes[:, causes.var(axis=0) > _STILL]
    if not causes.shape[1]:
        return values
    flat = values.reshape(len(values), -1)
    return (flat - causes @ np.linalg.lstsq(causes, flat, rcond=1e-9)[0]).reshape(values.shape)
