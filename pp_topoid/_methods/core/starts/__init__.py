"""Wirings to start from. A local search from one that is far off would not arrive."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._methods.arrays import Array, eliminate, laplacian, pair_set
from pp_topoid._methods.core.fit.effort import Effort
from pp_topoid._methods.core.fit.gauss_newton import Fit, refit
from pp_topoid._methods.core.fit.prior import Group, Prior
from pp_topoid._methods.core.model.likelihood import Model
from pp_topoid._methods.core.model.parameters import Family, Parameters
from pp_topoid._methods.core.starts.convex import convex_start
from pp_topoid._methods.core.starts.linkage import linked_pairs
from pp_topoid._methods.core.starts.phasors import NodePhasors
from pp_topoid._methods.core.starts.trees import completed, peeled_pairs, without_loops

# A tree that leaves more than this share of the voltage drops' variance stands for a mesh.
_TREE_LIKE = 0.002
# Without angles a mesh takes up gains and hidden buses too, so it must fit this many times better.
_CLEARLY_MESHED = 10.0


class Start(NamedTuple):
    parameters: Parameters
    prior: Prior
    loops_last: bool

    @property
    def has_shunts(self) -> bool:
        """Free shunts take up whatever is wrong with the mean readings, so those can count."""
        return Group.LEAKAGE in self.prior.widths


def starts(model: Model, prior: Prior, effort: Effort) -> Iterator[Start]:
    """The most promising first. Each is only computed when it is asked for."""
    layout, phasors = model.layout, NodePhasors.of(model)
    prior = replace(prior, typical=phasors.depth, scale=abs(phasors.depth))
    can_mesh = layout.phases == 1 and phasors.has_voltage.sum() > 2 and not prior.radial
    meshes = _meshes(model, prior, phasors, effort) if can_mesh else iter(())
    if phasors.complete and layout.is_transmission:
        yield from meshes
    trees, left_share, least_cost = _trees(model, prior, phasors, effort)
    if left_share > _TREE_LIKE and (mesh := next(meshes, None)):
        margin = 1 if phasors.complete else _CLEARLY_MESHED
        if margin * _cost_of(mesh, model, effort) < least_cost:
            yield mesh
        else:
            meshes = iter([mesh])
    for tree in trees:
        yield tree
        yield from meshes
    yield from meshes


def _cost_of(start: Start, model: Model, effort: Effort) -> float:
    try:
        fit = refit(Fit(model, start.prior, start.parameters, effort), 1)
    except LinAlgError:
        return np.inf
    return fit.point.cost / fit.freedom


def start_from(model: Model, prior: Prior, pairs: Array, admittance: Array) -> list[Start]:
    """A given wiring, with the shunts that balance the mean currents if it has loops."""
    layout, phasors = model.layout, NodePhasors.of(model)
    prior = replace(prior, typical=phasors.depth, scale=abs(phasors.depth))
    if layout.count_loops(completed(layout, pairs, phasors), layout.size):
        return [
            _with_shunts(model, _with_values(model, prior, phasors, pairs, admittance), phasors)
        ]
    return [_with_values(model, prior, phasors, pairs, admittance)._replace(loops_last=True)]


def linear(model: Model) -> Model:
    """With exact currents and no balance, so that on a tree one step fits any impedances."""
    channels, variance = model.channels, model.variance.copy()
    variance[channels.n_effects :] *= 1e-6
    terminals = model.layout.terminals(model.layout.sources).ravel()
    free = np.c_[np.repeat(terminals, 2), np.tile([0, 1], len(terminals))]
    return replace(model, channels=replace(channels, free=free), variance=variance)


def fitted_tree(model: Model, prior: Prior, pairs: Array, effort: Effort) -> Fit:
    guess = np.full(len(pairs), prior.typical / np.sqrt(len(pairs) + 1))
    parameters = Parameters.of(model.layout, len(model.channels.kind), pairs, guess)
    fit = Fit(linear(model), prior, parameters.simplified(model.layout.size), effort)
    fit = refit(fit.best_of([fit.stepped(fit.step)]) or fit, 1)
    return fit.changed(prior=prior.learnt(model, fit.parameters, fit.measured))


def _trees(
    model: Model, prior: Prior, phasors: NodePhasors, effort: Effort
) -> tuple[list[Start], float, float]:
    """The best first, the share of the drops that it leaves unexplained, and its mean cost."""
    layout, fits = model.layout, []
    seen: list[set[tuple[int, int]]] = []

    def wirings() -> Iterator[Array]:
        if layout.phases == 1:
            yield np.zeros((0, 2), np.int64)
            yield peeled_pairs(layout, phasors)
        if layout.discover or layout.phases > 1 or not phasors.has_voltage[layout.metered].all():
            yield linked_pairs(model, phasors)

    for wiring in wirings():
        pairs = completed(layout, without_loops(layout, wiring), phasors)
        if (named := pair_set(pairs)) in seen:
            continue
        seen.append(named)
        try:
            fit = fitted_tree(model, prior, pairs, effort)
        except LinAlgError:
            continue
        if layout.permits(fit.parameters.pairs, fit.parameters.size):
            fits.append(
                (
                    fit.point.cost / fit.freedom,
                    _left_share(fit),
                    Start(fit.parameters, fit.prior, loops_last=True),
                )
            )
        del fit  # it holds matrices of twice the grid's size
    fits.sort(key=lambda each: each[0])
    return ([each[2] for each in fits], fits[0][1], fits[0][0]) if fits else ([], 1.0, np.inf)


def _left_share(fit: Fit) -> float:
    """Of the voltage drops' variance, what a fit leaves beyond the noise."""
    effects = fit.model.channels.n_effects
    drops = fit.point.whitener[:, :effects] @ fit.model.columns[:effects]
    return float((2 * fit.point.cost - fit.freedom) / (np.vdot(drops, drops) + 1))


def _meshes(model: Model, prior: Prior, phasors: NodePhasors, effort: Effort) -> Iterator[Start]:
    try:
        start = _with_values(model, prior, phasors, *convex_start(model.layout, phasors)[:2])
        if phasors.complete:
            start = _with_shunts(model, start, phasors)
        else:
            fit = refit(Fit(linear(model), start.prior, start.parameters, effort), 4)
            start = start._replace(parameters=fit.parameters)
    except LinAlgError:
        return
    yield start


def _with_values(
    model: Model, prior: Prior, phasors: NodePhasors, found: Array, admittance: Array
) -> Start:
    pairs = completed(model.layout, found, phasors)
    typical = (
        np.median(abs(1 / admittance)) * np.sign(prior.typical) if len(found) else prior.typical
    )
    impedance = np.r_[1 / admittance, np.full(len(pairs) - len(found), typical)]
    parameters = Parameters.of(model.layout, len(model.channels.kind), pairs, impedance)
    return Start(parameters, prior.learnt(model, parameters, np.ones(len(pairs), bool)), False)


def _with_shunts(model: Model, start: Start, phasors: NodePhasors) -> Start:
    """With the shunts that balance the mean currents. Those that fit the variation best can be
    absurd, since a voltage varies so little."""
    layout, (parameters, prior, _) = model.layout, start
    if layout.dc or not phasors.complete:
        return start
    read = np.flatnonzero(phasors.has_voltage)
    matrix = layout.known_sparse + laplacian(
        parameters.pairs, 1 / parameters.impedance, layout.size
    )
    voltage, shunts = phasors.voltage[read, 0], np.zeros(layout.size, complex)
    shunts[read] = (phasors.current[read, 0] - eliminate(matrix, read) @ voltage) / voltage
    shunts[np.isinf(phasors.current_variance)] = 0
    if not (shunts.real.any() and shunts.imag.any()):
        return start
    parameters = parameters.with_values({Family.SHUNT: shunts[:, None]})
    unit = prior.unit(Group.CHARGING, model, parameters)[:, 1]
    parts = {Group.CHARGING: shunts.imag**2 / unit, Group.LEAKAGE: shunts.real**2 / unit}
    widths = {group: float(np.quantile(each[each > 0], 0.9)) for group, each in parts.items()}
    # Taps look like shunts far above the others.
    outlying = np.any([parts[group] > 9 * widths[group] for group in parts], axis=0)
    flags = {**parameters.outlying, Family.SHUNT: outlying[:, None]}
    prior = replace(prior, widths={**prior.widths, **widths})
    return Start(replace(parameters, outlying=flags), prior, loops_last=False)
