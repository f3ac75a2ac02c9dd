"""From a solution to an estimate, in the terms of the model that the readings support."""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core import notes
from pp_topoid._methods.core.checks import checked
from pp_topoid._methods.core.fit.gauss_newton import Fit
from pp_topoid._methods.core.judging import Solution
from pp_topoid._methods.core.model.channels import Kind
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.core.power_factor import effective_resistance
from pp_topoid._methods.core.unmetered import unmetered_loads
from pp_topoid._methods.estimate import CONFIDENT_ODDS, Estimate


def findings(solution: Solution) -> Estimate:
    fit, problem = solution.fit, solution.series.problem
    pairs, size = fit.parameters.pairs, problem.size
    loads = unmetered_loads(solution) if problem.has("q").any() else {}
    probability, equivalent, unresolved = checked(solution, list(loads))
    r_std, x_std = (np.where(fit.measured, each, np.inf) for each in fit.deviations)
    impedance, ratio = _usable_impedance(fit), fit.parameters.ratio
    estimate = Estimate(
        model="ac",
        pairs=pairs,
        admittance=1 / impedance / abs(ratio),
        confident=probability >= CONFIDENT_ODDS / (1 + CONFIDENT_ODDS),
        probability=probability,
        equivalent=equivalent,
        r_std=r_std * abs(ratio),
        x_std=x_std * abs(ratio),
        shift=np.angle(ratio) - 1j * fit.parameters.skew,
        shunt=fit.parameters.with_taps_as_shunts().values[Family.SHUNT][:, 0],
        shunt_std=_shunt_deviations(fit),
        discovered_vn_kv=fit.parameters.vn_kv[size:],
        unresolved=unresolved,
        unmetered_load=loads,
        misfit=notes.misfit(solution),
        noise=notes.noise_levels(solution),
        set_aside=_set_aside(solution),
    )
    if fit.model.layout.dc:
        estimate = replace(estimate.reduced_to("dc", 1 / impedance.real), x_std=r_std)
    elif fit.model.layout.phases > 1:
        estimate = _with_sequences(estimate, fit, impedance)
    elif solution.mixes_r_and_x:
        estimate = _as_topology(estimate, solution)
    return replace(
        estimate,
        notes=[*estimate.notes, *notes.notes(solution, estimate)],
        advice=notes.advice(solution, estimate),
    )


def _usable_impedance(fit: Fit) -> Array:
    """A branch that carries no metered current gets a stand-in: a typical one, or next to none.

    That to an unmetered source carries all current, and any drop on it would be invented.
    """
    layout, parameters = fit.model.layout, fit.parameters
    metered = np.pad(layout.metered, (0, parameters.size - layout.size)).astype(int)
    shared = fit.bridges.sums_beyond(metered) == metered.sum()
    stand_in = np.where(shared, 1e-3, 1.0) * fit.prior.typical
    return np.where(fit.measured, parameters.impedance, stand_in)


def _shunt_deviations(fit: Fit) -> Array:
    """Of each node's susceptance; NaN where none was fitted."""
    at = fit.coordinates[Family.SHUNT][:, 1]
    return np.append(np.linalg.norm(fit.root, axis=0), np.nan)[at]


def _as_topology(estimate: Estimate, solution: Solution) -> Estimate:
    effective = effective_resistance(solution.series, solution.fit.model, 1 / estimate.admittance)
    cause = (
        "Q keeps one ratio to P" if solution.series.problem.has("q").any() else "Q is not measured"
    )
    note = f"{cause}, so r and x cannot be separated. r_effective_ohm is r + x·Q/P."
    return replace(
        estimate.reduced_to("topology", 1 / abs(effective)),
        impedance_columns={"r_effective_ohm": effective},
    ).noted(note)


def _with_sequences(estimate: Estimate, fit: Fit, loop: Array) -> Estimate:
    """z₁ = loop − mutual and z₀ = loop + 2 mutual."""
    mutual = (
        fit.parameters.mutual_share * loop
        + fit.parameters.values[Family.MUTUAL][:, 0] * fit.measured
    )
    columns = {
        "r0_ohm": (loop + 2 * mutual).real,
        "x0_ohm": (loop + 2 * mutual).imag,
        "r_loop_ohm": loop.real,
        "x_loop_ohm": loop.imag,
        "r_loop_std_ohm": estimate.r_std,
        "x_loop_std_ohm": estimate.x_std,
    }
    slope, count = 1 - fit.parameters.mutual_share, fit.n_branches
    root = np.c_[fit.root, np.zeros(len(fit.root))]
    by_loop, by_mutual = (
        root[:, fit.coordinates[each]] @ [1, 1j] for each in (Family.SERIES, Family.MUTUAL)
    )
    spread = (slope * by_loop - by_mutual).reshape(-1, count)
    r_std, x_std = (
        np.where(fit.measured, np.linalg.norm(each, axis=0), np.inf)
        for each in (spread.real, spread.imag)
    )
    return replace(
        estimate,
        admittance=1 / (loop - mutual),
        r_std=r_std,
        x_std=x_std,
        impedance_columns=columns,
    )


def _set_aside(solution: Solution) -> dict[str, Array]:
    series, masks = solution.series, {}
    channels, unused = series.channels, series.missing | series.outliers
    names = (("va", "p"),) if series.dc else (("vm", "p"), ("va", "q"))
    for part, pair in enumerate(names if unused.any() else ()):
        for name, kind in zip(pair, (Kind.VOLTAGE, Kind.INJECTION), strict=True):
            chosen = (channels.kind[channels.sensor] == kind) & (channels.part == part)
            masks[name] = np.zeros(series.problem.vm.shape, bool)
            masks[name][:, channels.column[channels.sensor[chosen]]] = unused[:, chosen]
    return masks
