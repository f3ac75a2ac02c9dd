"""The tests that a branch must pass to be confident, beyond having no probable rival."""

from itertools import pairwise, permutations

import numpy as np

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.core.fit.gauss_newton import NEARLY_RIGHT, Fit
from pp_topoid._methods.core.fit.prior import Group
from pp_topoid._methods.core.judging import Solution
from pp_topoid._methods.core.model.compress import PLAIN_DISTURBANCE
from pp_topoid._methods.core.model.layout import MESHED_FROM_KV
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.core.power_factor import effective_resistance
from pp_topoid._methods.core.search.star_mesh import triangles
from pp_topoid._methods.estimate import CONFIDENT_ODDS, UNEXPLAINED

# The most that is claimed for a branch that fails a test, and for one that could not be tested.
_FAILED, _UNTESTED = 0.5, 0.99
# Where nothing points to a hidden bus, about this many are expected to pose as a triangle.
_UNSEEN_STARS = 0.01
# A resistance this many deviations below zero, or charging of this share of 1/|z|, is no line's.
_NEGATIVE, _ABSURD_CHARGING = 3.0, 2.0
# In per unit: no feeder works with such a drop on one branch.
_ABSURD_DROP = 0.5
# With fewer residuals than this for each value, unrelated wirings fit as well.
_LEAST_REDUNDANCY = 1.9
# Of the steps. Below this, the filled gaps begin to outweigh the readings.
_LEAST_READ_SHARE = 0.62
# Products of fitted admittances that agree this well count as equal.
_SAME_PRODUCT = 0.05
# Deviations below which an impedance is too vague for a forecast of its rivals in a mesh.
_VAGUE = 5.0
# This many times the median impedance carries no more than a load of its own would draw.
_FAINT = 30.0
# A branch this many times shorter than another is a coupler beside it.
_COUPLED = 100.0


def checked(solution: Solution, loaded: list[int]) -> tuple[Array, Array, dict[int, str]]:
    """Each branch's probability, whether it is an equivalent, and the unresolved nodes."""
    fit, problem = solution.fit, solution.series.problem
    parameters, layout = fit.parameters, fit.model.layout
    pairs, impedance = parameters.pairs, parameters.impedance
    unexplained = solution.unexplained
    negative = impedance.real < -_NEGATIVE * fit.deviations[0] - 1e-6 * abs(impedance)
    backward = impedance.imag < -_NEGATIVE * fit.deviations[1] - 1e-6 * abs(impedance)
    if layout.dc:
        negative[:] = False
    elif solution.mixes_r_and_x:
        negative = effective_resistance(solution.series, fit.model, impedance) < 0
        backward[:] = False
    # In a feeder such a value is a wrong wiring's doing, and so may its neighbours be.
    odd = negative | backward | (_mean_drops(solution) > _ABSURD_DROP)
    odd &= parameters.vn_kv[pairs].max(axis=1) < MESHED_FROM_KV
    beside_odd = np.isin(pairs, pairs[odd]).any(axis=1)
    # A series capacitor has no neighbour of negative resistance.
    beside_odd |= backward & np.isin(pairs, pairs[negative]).any(axis=1)
    beside_odd &= not solution.noise.variances.is_exact
    shunt = abs(parameters.values[Family.SHUNT][:, 0])
    absurd = (shunt[pairs] * abs(impedance)[:, None] > _ABSURD_CHARGING).all(axis=1)
    suspect = unexplained.copy()
    suspect[loaded] = True
    equivalent, closing = _kron_meshes(fit, suspect, negative)
    known = layout.known[*(pairs.clip(max=layout.size - 1) * layout.phases).T]
    beside = (pairs.max(axis=1) < layout.size) & (known != 0)
    corrects = beside & ((abs(1 / impedance) < 0.2 * abs(known)) | ((impedance * known).real > 0))
    thin = fit.n_residuals < _LEAST_REDUNDANCY * fit.n_branches * (1 if layout.dc else 2)
    idle_leaf = (parameters.degree == 1) & np.pad(layout.lone, (0, parameters.size - layout.size))
    in_loop = fit.bridges.far < 0
    vague = in_loop & (abs(impedance) < _VAGUE * np.hypot(*fit.deviations))
    # A faint branch is vague too, but leaves the others at its ends alone.
    short = vague & (abs(fit.point.loop_admittance * impedance) < 0.5)
    blurred = in_loop & np.isin(pairs, pairs[short]).any(axis=1)
    blurred |= vague & np.isin(pairs, np.flatnonzero(layout.lone)).any(axis=1)
    blurred |= _among_twins(fit, idle_leaf)
    blurred |= in_loop & _at_coupled_idle_node(fit) & (not solution.noise.variances.is_exact)
    faint = (
        in_loop & (abs(impedance) > _FAINT * np.median(abs(impedance))) if len(pairs) else in_loop
    )
    faint &= solution.noise.strongest > PLAIN_DISTURBANCE
    everywhere = np.ones(len(pairs), bool)

    tests = (
        (
            idle_leaf[pairs].any(axis=1),
            _UNTESTED,
            "no current flows between it and {}, so only the voltage ties them",
        ),
        (~fit.measured, _UNTESTED, "the readings do not show the impedance between it and {}"),
        (corrects, _FAILED, "the known branch between it and {} has a wrong impedance"),
        (equivalent, _FAILED, "its branch to {} only stands for buses without a meter"),
        (negative | absurd, _FAILED, "its branch to {} has values that no line has"),
        (
            everywhere & thin,
            _FAILED,
            "the steps are too few or too alike to check its branch to {}",
        ),
        (
            everywhere
            & solution.stopped_early
            & (fit.effort.is_late or fit.dispersion > NEARLY_RIGHT),
            _UNTESTED,
            "the search stopped before it had checked its branch to {}",
        ),
        (
            unexplained[pairs].any(axis=1),
            _FAILED,
            "no grid explains the readings of its neighbour, {}",
        ),
        (blurred, _FAILED, "a voltage near its branch to {} cannot be told from a neighbour's"),
        (
            _near_hidden_nodes(fit),
            _FAILED,
            "its branch to {} is in or at a loop, which other junctions explain as well",
        ),
        (_at_rare_junctions(solution), _UNTESTED, "a loop would explain its branch to {} as well"),
        (_mostly_filled(solution), _UNTESTED, "too many readings are missing at its branch to {}"),
        (_at_blank_meters(fit), _UNTESTED, "a meter at its branch to {} shows no voltage or load"),
        (beside_odd, _UNTESTED, "an impedance that no line has lies beside its branch to {}"),
        (_within_irregularity(fit), _UNTESTED, "uneven wires would explain its branch to {} too"),
        (_across_phases(fit), _UNTESTED, "only the neutral shows its branch to {}"),
        (faint, _FAILED, "its faint branch to {} may only carry an unmetered load"),
        (closing, _UNTESTED, "a bus without a meter would explain its branch to {} as well"),
    )
    probability = solution.probability.copy()
    unresolved = dict.fromkeys(np.flatnonzero(unexplained).tolist(), UNEXPLAINED)
    rivalled = probability < CONFIDENT_ODDS / (1 + CONFIDENT_ODDS)
    for failed, most, wording in (
        *tests,
        (rivalled, 1.0, "another wiring than its branch to {} fits about as well"),
    ):
        probability[failed] = np.minimum(probability[failed], most)
        for node, other in np.r_[pairs[failed], pairs[failed, ::-1]].tolist():
            name = f"bus {problem.labels[other]}" if other < layout.size else "a junction"
            unresolved.setdefault(node, wording.format(name))
    return probability, equivalent, unresolved


def _at_blank_meters(fit: Fit) -> Array:
    """Branches at a meter that reads only a power of zero. It fits any junction, or none."""
    layout, channels = fit.model.layout, fit.model.channels
    blank = np.setdiff1d(
        np.flatnonzero(layout.lone & layout.metered), channels.terminal // layout.phases
    )
    return np.isin(fit.parameters.pairs, blank).sum(axis=1) > 0


def _mostly_filled(solution: Solution) -> Array:
    """Branches whose ends are seldom read together. The gaps repeat the fit that filled them."""
    channels, parameters = solution.series.channels, solution.fit.parameters
    nodes = channels.terminal[channels.sensor] // solution.fit.model.layout.phases
    count = np.bincount(nodes, minlength=parameters.size)
    share = np.bincount(nodes, solution.series.read_share, len(count)) / np.maximum(count, 1)
    share[count == 0] = solution.series.read_share.mean()
    return share[parameters.pairs].prod(axis=1) < _LEAST_READ_SHARE


def _mean_drops(solution: Solution) -> Array:
    parameters, layout = solution.fit.parameters, solution.fit.model.layout
    voltage = (solution.fit.point.estimator @ solution.series.moments.mean)[:: layout.phases]
    first, second = voltage[parameters.pairs.T]
    return abs(first / parameters.ratio - second) * (not layout.dc)


def _within_irregularity(fit: Fit) -> Array:
    """Branches at a junction that are shorter than the lines around them are asymmetric."""
    parameters, widths = fit.parameters, fit.prior.widths
    pairs, size = parameters.pairs, abs(parameters.impedance)
    if Group.ASYMMETRY not in widths:
        return np.zeros(len(pairs), bool)
    share = (widths[Group.ASYMMETRY] + widths.get(Group.MUTUAL, 0)) ** 0.5
    around = np.bincount(pairs.ravel(), np.repeat(size, 2))[pairs].sum(axis=1) - 2 * size
    usual = around / np.maximum(parameters.degree[pairs].sum(axis=1) - 2, 1)
    return (pairs >= fit.model.layout.size).any(axis=1) & (size < share * usual)


def _across_phases(fit: Fit) -> Array:
    """Branches at a meter that feeds only a leaf on other phases.

    Only their mutual impedance tells that from two service cables, and it may be free to vanish.
    """
    layout, parameters = fit.model.layout, fit.parameters
    if Group.MUTUAL not in fit.prior.widths:
        return np.zeros(fit.n_branches, bool)
    read = np.zeros((parameters.size, layout.phases), bool)
    read.flat[fit.model.channels.terminal] = True
    leaf, feeding = np.r_[parameters.pairs, parameters.pairs[:, ::-1]].T
    in_row = (parameters.degree[leaf] == 1) & (parameters.degree[feeding] == 2)
    apart = read[feeding].any(axis=1) & ~(read[leaf] & read[feeding]).any(axis=1)
    return np.isin(parameters.pairs, feeding[in_row & apart]).sum(axis=1) > 0


def _at_rare_junctions(solution: Solution) -> Array:
    """Branches at one or two junctions, where there is cause to think of a loop instead.

    Such is a misfit or a disturbance, and for stars of three also meters at buses without a load.
    """
    fit = solution.fit
    layout, degrees = fit.model.layout, fit.parameters.degree[fit.model.layout.size :].tolist()
    is_off = fit.dispersion > NEARLY_RIGHT or solution.noise.strongest > PLAIN_DISTURBANCE
    doubted = len(degrees) <= 2 and (
        is_off or (set(degrees) == {3} and layout.zero_injection.any())
    )
    return (fit.parameters.pairs.max(axis=1) >= layout.size) & doubted


def _near_hidden_nodes(fit: Fit) -> Array:
    """Branches at a junction in a loop; in a feeder, also all in a loop with an unmetered bus."""
    layout, pairs, in_loop = fit.model.layout, fit.parameters.pairs, fit.bridges.far < 0
    looped = pairs[in_loop]
    near = np.isin(pairs, looped[looped >= layout.size]).any(axis=1)
    if layout.discover and not layout.is_transmission:
        metered = np.r_[np.flatnonzero(layout.metered), layout.sources]
        hidden = np.setdiff1d(np.arange(fit.parameters.size), metered)
        ties = layout.known_pairs[np.isin(layout.known_pairs, looped).all(axis=1)]
        mesh = components(np.r_[looped, ties], fit.parameters.size)
        near |= in_loop & np.isin(mesh[pairs[:, 0]], mesh[np.intersect1d(hidden, looped)])
    return np.asarray(near)


def _at_coupled_idle_node(fit: Fit) -> Array:
    """Long branches at a zero-injection node that a far shorter one ties to another node.

    Several of them can move to that node together, where no single one can.
    """
    layout, pairs, size = fit.model.layout, fit.parameters.pairs, abs(fit.parameters.impedance)
    shortest = np.full(fit.parameters.size, np.inf)
    np.minimum.at(shortest, pairs, size[:, None])
    shortest[: layout.size][~layout.lone] = np.inf
    long = size[:, None] > _COUPLED * shortest[pairs]
    several = np.bincount(pairs[long], minlength=len(shortest)) > 1
    return (long & several[pairs]).sum(axis=1) > 0


def _among_twins(fit: Fit, idle_leaf: Array) -> Array:
    """Branches that two zero-injection nodes can trade without any change of the readings.

    A dead end has its neighbour's voltage, so either may be the junction. And of two that have the
    same neighbours, either may hang on the other in place of one of those, or seem coupled to it.
    """
    layout, parameters = fit.model.layout, fit.parameters
    lone = np.pad(layout.lone, (0, parameters.size - layout.size))
    around = [{other for _, other in spokes} for spokes in parameters.spokes]
    traded = np.zeros(fit.n_branches, bool)
    size = abs(parameters.impedance)
    for branch in np.flatnonzero(lone[parameters.pairs].all(axis=1)):
        beside = [each for end in parameters.pairs[branch] for each, _ in parameters.spokes[end]]
        is_coupler = np.sum(size[beside] < _COUPLED * size[branch]) == 2
        traded[branch] |= is_coupler and fit.bridges.far[branch] < 0
        for one, other in permutations(parameters.pairs[branch].tolist()):
            if idle_leaf[one]:
                traded[[each for each, _ in parameters.spokes[other]]] = True
            elif around[one] - {other} <= around[other] and len(around[other] - around[one]) <= 2:
                traded[branch] = True
    return traded


def _kron_meshes(fit: Fit, suspect: Array, negative: Array) -> tuple[Array, Array]:
    """Branches that stand for hidden buses, and those that close a triangle which might.

    A hidden bus turns its star into a mesh among its neighbours. That shows where it has four or
    more, where it draws power, or where the mesh needs a negative resistance. Otherwise a triangle
    is more likely real, but only its two strongest sides hold in either case.
    """
    parameters, layout = fit.parameters, fit.model.layout
    equivalent, closing = np.zeros((2, fit.n_branches), bool)
    found = triangles(parameters)
    if not found:
        return equivalent, closing
    corners, sides = (np.array(each) for each in zip(*found, strict=True))
    equivalent[sides[suspect[corners].any(axis=1) | negative[sides].any(axis=1)]] = True
    all_seen = not layout.discover and layout.metered.all()
    equivalent &= not all_seen
    # The four triangles of one hidden star all give its legs the same proportions.
    by_side: dict[int, list[int]] = {}
    for triangle, each in enumerate(sides.tolist()):
        for side in each:
            by_side.setdefault(side, []).append(triangle)
    admittance = np.zeros((parameters.size,) * 2, complex)
    admittance[*parameters.pairs.T] = admittance[*parameters.pairs.T[::-1]] = (
        1 / parameters.impedance
    )
    for shared in by_side.values():
        for one, other in pairwise(shared):
            a, b, c, d = np.union1d(corners[one], corners[other])
            products = admittance[a, [b, c, d]] * admittance[[c, b, b], [d, d, c]]
            if products.all() and (abs(products / np.roll(products, 1) - 1) < _SAME_PRODUCT).any():
                equivalent[sides[[one, other]]] = True
    if not all_seen and _UNSEEN_STARS / len(found) > 1 / CONFIDENT_ODDS:
        group = np.arange(parameters.size)
        for side in sorted(by_side, key=lambda each: abs(parameters.impedance[each])):
            first, second = group[parameters.pairs[side]]
            closing[side] = first == second
            group[group == first] = second
    return equivalent, closing
