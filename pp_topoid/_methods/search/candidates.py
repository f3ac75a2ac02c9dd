"""Which absent terms are worth an exact test, and how to keep every node attached."""

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, pairs_of
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.model import Layout

# Up to this many pairs, testing all is cheaper than choosing.
_FEW_PAIRS = 1000
# An exact test costs the square of the number of terms; all together get about a second.
_OPERATIONS = 1e10


def best_per_node(merit: Array, allowed: Array, count: int) -> Array:
    """The allowed pairs that are among some node's `count` highest in merit."""
    count = min(count, len(merit))
    partners = np.argpartition(np.where(allowed, -merit, np.inf), count - 1, axis=1)[:, :count]
    pairs = np.c_[np.repeat(np.arange(len(merit)), count), partners.ravel()]
    return pairs[allowed[*pairs.T]]


def unique_pairs(*lists: Array) -> Array:
    terms = tm.branch_terms(np.concatenate(lists))
    return terms[np.unique(tm.keys(terms), return_index=True)[1], :2]


def candidate_terms(fit: Fit) -> Array:
    """Pairs that the residual points at, near pairs, two-hop neighbours, and phase shifts."""
    layout = fit.model.layout
    affordable = int(max(layout.size, _OPERATIONS / (len(fit.terms) * fit.model.width + 1) ** 2))
    absent = layout.allowed.copy()
    absent[*fit.pairs.T] = absent[*fit.pairs.T[::-1]] = False
    if absent.sum() <= 2 * _FEW_PAIRS:
        pairs = np.argwhere(np.triu(absent))
    else:
        links = sp.csr_array((np.ones(len(fit.pairs)), tuple(fit.pairs.T)), shape=absent.shape)
        links = links + links.T
        two_hops = np.zeros_like(absent)
        two_hops[*pairs_of(links @ links).T] = True
        scores = fit.point.pair_scores()
        pairs = unique_pairs(
            best_per_node(scores, absent, 2),
            best_per_node(-layout.distance, absent, 2),
            best_per_node(-layout.distance, absent & (two_hops | two_hops.T), 4),
        )
        if len(pairs) > affordable:
            pairs = unique_pairs(
                pairs[np.argsort(-scores[*pairs.T])[: affordable // 2]],
                pairs[np.argsort(layout.distance[*pairs.T])[: affordable // 2]],
            )
    terms = tm.branch_terms(pairs)
    if fit.model.sees_shifts:
        skews = tm.skew_terms(fit.pairs)
        skews = skews[~np.isin(tm.keys(skews), tm.keys(fit.terms))]
        if len(skews) > affordable // 8:
            own = fit.point.own_information(skews)[:, 0, 0].real + np.finfo(float).tiny
            skews = skews[np.argsort(-abs(fit.point.gradient(skews)) / own**0.5)[: affordable // 8]]
        terms = np.r_[terms, skews]
    return terms


def attached(layout: Layout, pairs: Array, admittance: Array) -> tuple[Array, Array]:
    """With a branch of typical strength from each stranded group to the nearest other node."""
    size = abs(admittance)
    faint = size < 1e-5 * tm.node_sums(pairs, size, layout.size)[pairs].max(axis=1, initial=0)
    loose = faint & layout.stranded(pairs[~faint])[pairs].any(axis=1)
    pairs, admittance = pairs[~loose], admittance[~loose]
    typical = 1.0 + 0 * admittance.dtype.type(0)
    if len(admittance):
        typical = admittance[np.argsort(abs(admittance))[len(admittance) // 2]]
    while (stranded := layout.stranded(pairs)).any():
        bridges = layout.allowed[stranded] & ~stranded
        if not bridges.any():
            break
        distance = np.where(bridges, layout.distance[stranded], np.inf)
        row, node = np.unravel_index(np.argmin(distance), distance.shape)
        pairs = np.r_[pairs, [[np.flatnonzero(stranded)[row], node]]]
        admittance = np.r_[admittance, typical]
    return pairs, admittance
