"""What the user must be told about the readings and the limits of the answer."""

import numpy as np

from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.inference import Inference
from pp_topoid._methods.smart_meter.readings import P, Readings
from pp_topoid._methods.smart_meter.rounds import Round
from pp_topoid._methods.smart_meter.setting import voltage_levels


def notes_on(inference: Inference) -> list[str]:
    last = inference.best
    return [*_balance(inference), *_noise(last), *_readings(last), *_grid(inference)]


def _balance(inference: Inference) -> list[str]:
    if not inference.imbalance:
        return []
    setting = inference.best.setting
    note = (
        f"The powers do not balance: {inference.imbalance:.1%} of the supply is not accounted for. "
        "Some load or generation is unmetered, or a meter's sign is flipped."
    )
    if inference.released:
        buses = setting.problem.named(setting.readings.nodes[list(inference.released)])
        note += f" The voltages point at or near bus {buses}, whose powers were left out."
    elif setting.strays.size:
        swing = np.sum(setting.strays[: setting.readings.size] ** 2, axis=1)
        bus = setting.problem.named(setting.readings.nodes[[swing.argmax()]])
        note += f" What it does to the voltages was taken as noise; it is strongest at bus {bus}."
    return [note]


def _noise(last: Round) -> list[str]:
    setting = last.setting
    stated = setting.problem.noise
    if stated is not None and nz.from_levels(stated) == setting.noise:
        return []
    vm, _, power = nz.as_levels(setting.states, setting.noise)
    if setting.readings.assumed.any():
        return [f"Without Q the noise cannot be measured. It was taken as {vm:.2g} pu and 1%."]
    found = f"The noise was estimated as {vm:.2g} pu and {100 * power:.2g}%."
    found = "The data are exact." if setting.exact else found
    return [found if stated is None else f"The stated noise does not fit. {found}"]


def _readings(last: Round) -> list[str]:
    setting, notes = last.setting, []
    problem, readings = setting.problem, setting.readings
    missing, spikes = _missing(readings), setting.states.rejected.sum()
    if missing or spikes:
        notes.append(
            f"{missing} missing readings and {spikes} outliers were replaced by what the rest of "
            "their steps implies; see set_aside."
        )
    if dropped := problem.n_steps - readings.n_steps:
        notes.append(f"{dropped} steps lack too many readings and were left out.")
    if not setting.uses_mean and not setting.states.in_step:
        notes.append(
            "No grid of lines explains the mean readings, as when voltage meters have offsets or "
            "a steady load is unmetered. Only their variation was used, which hides most charging."
        )
    patterns, loads = setting.patterns.shape[1], np.count_nonzero(readings.read[P])
    if patterns < 0.5 * loads:
        notes.append(
            f"The readings hold {patterns} independent patterns for {loads} injecting buses. The "
            "answer is the sparsest physical grid that fits; varied steps would test it harder."
        )
    return notes


def _missing(readings: Readings) -> int:
    return int(np.isnan(readings.values)[readings.read].sum())


def _grid(inference: Inference) -> list[str]:
    last, notes = inference.best, []
    if inference.rival is not None and (last.junctions or inference.rival.junctions):
        notes.append(
            "A tree with unmetered junctions and a grid without them fit about equally well, as a "
            "star and a triangle do, so the branches in which they differ are not confident. Pass "
            "discover_buses=False if every bus is metered."
        )
    levels = voltage_levels(last.setting, last.fit)[last.fit.pairs]
    if (levels[:, 0] != levels[:, 1]).any():
        notes.append(
            "A transformer's phase shift changes no magnitude and no power, so it cannot be found "
            "without angles. It is given as 0."
        )
    if last.fit.dispersion > 2 and not last.setting.readings.assumed.any():
        notes.append(
            "The best grid found does not explain the readings within their noise. Look for "
            "unmetered load, a change of switching state, or unbalanced phases."
        )
    return notes
