"""The part of a problem that the core can model, and its layout."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, components, pairs_of, thinned
from pp_topoid._methods.core.model.channels import draws_power
from pp_topoid._methods.core.model.layout import PHASE_TURNS, Layout
from pp_topoid._methods.problem import Problem

_SAMPLED_STEPS = 200


def placeable(problem: Problem) -> tuple[Problem, Array]:
    """Without the nodes that no known branch ties to a meter or a source, and the nodes kept.

    Such a node is no more than a junction. Pairs that it could join stay allowed.
    """
    group = components(pairs_of(problem.known), problem.size)
    kept = np.flatnonzero(np.isin(group, np.r_[group[problem.metered], group[problem.slacks]]))
    if len(kept) == problem.size:
        return problem, kept
    part = problem.restricted(kept)
    if problem.allowed is not None and part.allowed is not None:
        loose = np.setdiff1d(np.arange(problem.size), kept)
        ties = problem.allowed[np.ix_(loose, loose)] | (group[loose, None] == group[loose])
        cluster = components(np.argwhere(ties), len(loose))
        reach = problem.allowed[np.ix_(kept, loose)] @ (cluster[:, None] == np.unique(cluster))
        part = replace(part, allowed=part.allowed | (reach @ reach.T))
    return part, kept


def layout_of(problem: Problem, *, discover: bool, dc: bool = False, loose: bool = False) -> Layout:
    """Where few pairs are allowed, a junction can only be one of the `loose` listed buses."""
    known = (problem.known_dc if dc else problem.known).astype(complex)
    known_pairs = pairs_of(known)
    if problem.phases is not None:
        positive = np.outer(PHASE_TURNS, PHASE_TURNS.conj()) / 3
        zero = sp.kron(problem.phases.known_zero, np.full((3, 3), 1 / 3))
        known = zero + sp.kron(known, positive) + sp.kron(known.T, positive.conj())
    drawing = np.bincount(problem.column_nodes, draws_power(problem), problem.size) > 0
    if not drawing.any():
        raise NotIdentifiableError("No meter reads any power flowing. Add steps in which one does.")
    if problem.allowed is not None and not problem.allowed.any() and not len(known_pairs):
        raise NotIdentifiableError("The candidates allow no pairs of buses. Give some, or none.")
    read = np.bincount(problem.column_nodes, problem.has("p"), problem.size) > 0
    return Layout(
        phases=1 if problem.phases is None else 3,
        known_sparse=sp.csr_array(known),
        known_pairs=known_pairs,
        sources=_sources(problem, known_pairs),
        metered=problem.metered,
        zero_injection=read & (~drawing | _draws_like_a_shunt(problem)),
        vn_kv=problem.vn_kv,
        allowed=problem.allowed,
        discover=discover and (problem.allowed is None or problem.allowed.mean() > 0.5 or loose),
        dc=dc,
    )


def _sources(problem: Problem, known_pairs: Array) -> Array:
    """The slacks; in a part that no branch may join to one, the node that feeds in most."""
    if problem.allowed is None:
        part = np.zeros(problem.size, np.int64)
    else:
        part = components(np.r_[known_pairs, np.argwhere(problem.allowed)], problem.size)
    steps = thinned(problem.n_steps, _SAMPLED_STEPS)
    fed = np.bincount(problem.column_nodes, np.nansum(problem.p[steps], axis=0), problem.size)
    lacking = np.setdiff1d(part, part[problem.slacks])
    others = [np.argmax(np.where(part == each, fed, -np.inf)) for each in lacking]
    return np.sort(np.r_[problem.slacks, others]).astype(np.int64)


def _draws_like_a_shunt(problem: Problem) -> Array:
    """Nodes whose power varies no more than with the square of their voltage."""
    if problem.phases is not None or problem.n_steps < 4:
        return np.zeros(problem.size, bool)
    steps = thinned(problem.n_steps, _SAMPLED_STEPS)
    admittance = np.ma.masked_invalid(
        (problem.p[steps] + 1j * problem.q[steps]) * problem.vm[steps] ** -2.0
    )
    noise = 0.0 if problem.noise is None else np.hypot(problem.noise.power, 2 * problem.noise.vm)
    steady = (admittance.std(axis=0) < (2 * noise + 1e-6) * abs(admittance.mean(axis=0))).filled(
        False
    )
    return steady & (steady.mean() < 0.5)
