"""What the user must be told about a solution, and what would settle its doubts."""

import numpy as np

from pp_topoid._errors import listed
from pp_topoid._methods.core.fit.prior import Group
from pp_topoid._methods.core.judging import Solution
from pp_topoid._methods.core.model.channels import Kind
from pp_topoid._methods.core.model.compress import PLAIN_DISTURBANCE
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.estimate import CONFIDENT_ODDS, Estimate
from pp_topoid._methods.problem import NoiseLevels

# A meter's factor this far from 1 is a fault, not its class.
FAULTY_GAIN = 0.05
_MOST_SUGGESTED_METERS = 3
# In exact data, a weaker disturbance is what the power flows left.
_BEYOND_ROUNDING = 1e6


def misfit(solution: Solution) -> float:
    """The reduced χ² over all steps."""
    if solution.noise.variances.is_exact:
        return np.nan
    point, moments = solution.fit.point, solution.series.moments
    freedom = point.n_equations * (moments.count - 1) - len(solution.fit.precision)
    if freedom < solution.fit.freedom:
        return 2 * point.cost / solution.fit.freedom
    return max(float(np.vdot(point.whitening @ moments.scatter, point.whitening) / freedom), 0.0)


def noise_levels(solution: Solution) -> NoiseLevels:
    series, variances, widths = solution.series, solution.noise.variances, solution.fit.prior.widths
    lasting = [
        widths.get(each, 0.0) ** 0.5
        for each in (Group.VOLTAGE_GAIN, Group.ANGLE_OFFSET, Group.POWER_GAIN)
    ]
    if not solution.noise.estimated and series.problem.noise is not None:
        return NoiseLevels(*series.problem.noise[:3], *lasting)
    if variances.is_exact:
        return NoiseLevels(0.0, 0.0, 0.0, *lasting)
    powers = series.moments.mean[~series.channels.is_voltage]
    relative = variances.relative + variances.absolute / max(np.mean(powers**2), variances.absolute)
    angles = series.dc or series.channels.has_angle.any()
    return NoiseLevels(
        variances.vm**0.5 * (not series.dc), variances.va**0.5 * angles, relative**0.5, *lasting
    )


def notes(solution: Solution, estimate: Estimate) -> list[str]:
    return [
        *on_noise(solution),
        *_on_readings(solution),
        *_on_grid(solution, estimate),
        *on_search(solution),
    ]


def on_noise(solution: Solution) -> list[str]:
    noise, series, levels, found = solution.noise, solution.series, noise_levels(solution), []
    if noise.estimated:
        parts = [f"{levels.vm:.2g} pu"] * (not series.dc) + [
            f"{np.degrees(levels.va):.2g}°"
        ] * bool(levels.va)
        sentence = f"The noise was estimated as {', '.join(parts)} and {100 * levels.power:.2g}%."
        if noise.variances.is_exact:
            sentence = "The data are exact."
        if noise.stated_misfit is not None:
            sentence = (
                f"The stated noise does not fit: the residuals are {noise.stated_misfit**0.5:.2g} "
                f"times as large as it allows. {sentence}"
            )
        found.append(sentence)
    lasting = [
        f"{size:.2g}{unit}"
        for size, unit in (
            (100 * levels.vm_gain, "% in the voltages"),
            (np.degrees(levels.va_offset), "° in the angles"),
            (100 * levels.power_gain, "% in the powers"),
        )
        if size > 1e-4
    ]
    if lasting:
        found.append(
            f"The meters have gains or offsets of about {listed(lasting)}. The error bars "
            "allow for that."
        )
    if len(series.taps) > 1 and not noise.variances.is_exact:
        found.append(
            "The residuals are correlated in time, so the readings were filtered against that."
        )
    if noise.strongest > (_BEYOND_ROUNDING if noise.variances.is_exact else PLAIN_DISTURBANCE):
        found.append(
            "Part of the readings does not follow from the metered powers, and was taken as noise: "
            "an unmetered load, a moving tap, or voltages that are sampled while powers are "
            "averaged."
        )
    return found


def _on_readings(solution: Solution) -> list[str]:
    series, fit, found = solution.series, solution.fit, []
    problem, channels = series.problem, series.channels
    if series.missing.any() or series.outliers.any():
        found.append(
            f"{series.missing.sum()} missing readings and {series.outliers.sum()} outliers were "
            "replaced by what the rest of their steps implies; see set_aside."
        )
    gain = fit.parameters.values[Family.GAIN][:, 0]
    faulty = (abs(gain) > FAULTY_GAIN) & (channels.kind == Kind.INJECTION)
    faulty[channels.sensor[channels.assumed]] = False
    if faulty.any():
        nodes = channels.terminal[faulty] // fit.model.layout.phases
        factors = listed(f"{each:.2g}" for each in (1 + gain[faulty]).real)
        found.append(
            f"The powers do not balance unless those of buses {problem.named(nodes)} are "
            f"multiplied by {factors}, which was done. Check these meters."
        )
    patterns = fit.model.columns.shape[1]
    loads = np.count_nonzero(channels.kind == Kind.INJECTION)
    if patterns < loads / 2:
        found.append(
            f"The readings hold {patterns} independent patterns for {loads} meters. The answer is "
            "the sparsest physical grid that fits; more varied steps would test it harder."
        )
    return found


def _on_grid(solution: Solution, estimate: Estimate) -> list[str]:
    fit, problem, found = solution.fit, solution.series.problem, []
    layout, pairs = fit.model.layout, estimate.pairs
    blind = np.intersect1d(layout.sources[~layout.metered[layout.sources]], pairs[~fit.measured])
    if len(blind):
        found.append(
            f"The source at bus {problem.named(blind)} has no meter, so its voltage and the "
            "impedance that all meters share are unknown. Its branch stands in with next to no "
            "impedance."
        )
    if estimate.unmetered_load:
        total = sum(estimate.unmetered_load.values()).real * problem.sn_mva
        places = listed(_place(solution, node) for node in estimate.unmetered_load)
        found.append(
            f"The powers do not balance: about {total:.2g} MW is drawn without a meter, near "
            f"{places}; see unmetered_loads."
        )
    if estimate.equivalent is not None and estimate.equivalent.any():
        found.append(
            "The branches marked equivalent are a Kron-reduced mesh: they stand for buses without "
            "a meter. Power flows are right, but such lines do not exist."
        )
    levels = fit.parameters.vn_kv[pairs]
    if (levels[:, 0] != levels[:, 1]).any() and not (layout.dc or problem.has("va").any()):
        found.append(
            "Without angles a transformer's phase shift changes no reading; it is given as 0."
        )
    return found


def on_search(solution: Solution) -> list[str]:
    fit, found = solution.fit, []
    if solution.stopped_early:
        limit = "time" if fit.effort.is_late else "effort"
        found.append(
            f"The search stopped early, at its limit of {limit}. This is the best grid so far."
        )
    elif not fit.is_explained:
        found.append(
            f"The best grid found does not explain the readings: its residuals are "
            f"{fit.dispersion**0.5:.2g} times the noise. Doubts and error bars were widened "
            "by that."
        )
    return found


def _place(solution: Solution, node: int) -> str:
    """A listed bus at the node or next to it."""
    labels = solution.series.problem.labels
    return f"bus {labels[solution.fit.parameters.nearest_listed(node, len(labels))]}"


def advice(solution: Solution, estimate: Estimate) -> list[str]:
    """The evidence for a branch grows in proportion to the steps, and with meters beside it."""
    fit, problem, found = solution.fit, solution.series.problem, []
    layout, pairs = fit.model.layout, estimate.pairs
    doubtful = ~estimate.confident
    rivalled = fit.measured & (solution.probability < CONFIDENT_ODDS / (1 + CONFIDENT_ODDS))
    if rivalled.any() and not solution.noise.variances.is_exact:
        chance = solution.probability[rivalled].clip(1e-9)
        # Twice the odds' logarithm is needed on average, since the evidence scatters.
        factor = np.median(
            2 * np.log(CONFIDENT_ODDS) / np.maximum(np.log(chance / (1 - chance)), 1)
        )
        steps = float(f"{(factor - 1) * problem.n_steps:.1g}")
        found.append(
            f"About {steps:.0f} more steps like these would settle half of the {rivalled.sum()} "
            "branches that have a rival."
        )
    doubts = np.bincount(pairs[doubtful].ravel(), minlength=fit.parameters.size)
    complete = np.bincount(
        problem.column_nodes,
        problem.has("p") & problem.has("va" if layout.dc else "vm"),
        len(doubts),
    )
    doubts[complete > 0] = 0
    places = [_place(solution, each) for each in np.argsort(-doubts, kind="stable") if doubts[each]]
    places = list(dict.fromkeys(places))[:_MOST_SUGGESTED_METERS]
    if places:
        found.append(f"A meter of voltage and power at or beside {listed(places)} would help most.")
    idle = np.intersect1d(
        pairs[~fit.measured],
        np.flatnonzero(layout.zero_injection & (fit.parameters.degree[: layout.size] == 1)),
    )
    if len(idle):
        found.append(f"Only a load at buses {problem.named(idle)} would show their branches.")
    if solution.stopped_early and fit.effort.is_late:
        found.append("Allow more time with time_limit_s.")
    return found
