"""Wald tests of the branches of a fitted model, and score tests of the pairs that it lacks."""

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.voltages_only.model import Model, joined, solve_damped

# The information given to every parameter, so that the unknown scale can be inverted.
_VAGUE = 1e-3


def typical_weights(model: Model, pairs: Array) -> Array:
    """For new pairs, a weight like those of the weaker end's branches."""
    totals = total_weights(model)
    totals[model.data.voltages.ground] = np.inf
    ends = totals[pairs]
    return np.take_along_axis(ends, abs(ends).argmin(axis=1)[:, None], 1).ravel()


def total_weights(model: Model) -> Array:
    totals = np.zeros(len(model.data.index), model.weights.dtype)
    np.add.at(totals, model.pairs.ravel(), np.repeat(model.weights, 2))
    return totals


def wald_scores(model: Model, rivals: Array | None = None) -> Array:
    """Each branch's share in the weights at one of its ends, over that share's standard error.

    Shares do not depend on the unknown scale of a feeder or of a lightly loaded part of it.
    """
    count, terms = len(model.pairs), model.terms()
    turns = (1, 1j) if model.data.has_phase else (1,)
    pairs = np.tile(model.pairs, (len(turns), 1))
    changes = np.concatenate([turn * model.weights for turn in turns])
    extra = 0
    if rivals is not None:
        directions = typical_weights(model, rivals)
        others = joined(
            model.branch_terms(rivals, directions), model.correlation_terms(model.pairs)
        )
        terms, extra = joined(others, terms), others[0][0].shape[1]
    fisher = model.derivatives(terms)[1]
    own, cross = fisher[extra:, extra:], fisher[extra:, :extra]
    explained = solve_damped(own, _VAGUE, cross)
    left = np.maximum(fisher.diagonal()[:extra] - (cross * explained).sum(axis=0), _VAGUE)
    totals, significance = total_weights(model), np.zeros(count)
    for end in model.pairs.T:
        gradient = np.zeros((len(own), count))
        gradient[: len(pairs)] = -_shares_at(end, pairs, changes, totals)
        gradient[np.arange(count), np.arange(count)] += 1
        variance = abs((gradient * solve_damped(own, _VAGUE, gradient)).sum(axis=0))
        if rivals is not None:
            slopes = explained.T @ gradient
            slopes[: len(rivals)] += _shares_at(end, rivals, directions, totals)
            variance += (slopes**2 / left[:, None]).max(axis=0, initial=0)
        has_balance = end != model.data.voltages.ground
        significance = np.maximum(significance, has_balance / np.sqrt(variance + 1e-12))
    return significance


def score_test(model: Model, new: Array, directions: Array) -> tuple[Array, Array]:
    """The score and information of absent pairs, less what the present parameters can mimic."""
    own = model.terms()
    score, fisher = model.derivatives(joined(model.branch_terms(new, directions), own))
    count = len(new)
    explained = solve_damped(fisher[count:, count:], _VAGUE, fisher[count:, :count])
    left = fisher[:count, :count] - fisher[:count, count:] @ explained
    score = score[:count] - score[count:] @ explained
    return score, left


def _shares_at(nodes: Array, pairs: Array, changes: Array, totals: Array) -> Array:
    """Pairs by nodes: by what share a change of the pair's weight changes the node's total."""
    touches = (pairs[:, :, None] == nodes).any(axis=1)
    return (touches * changes[:, None] / totals[nodes]).real


def forward_selection(
    score: Array, fisher: Array, least: float, most: int
) -> tuple[list[int], Array]:
    """Picks parameters one by one, each significant and positive beside the earlier ones."""
    chosen: list[int] = []
    rest, left = score, fisher + _VAGUE * np.eye(len(score))
    while len(chosen) < most:
        value = rest / np.sqrt(np.maximum(left.diagonal(), _VAGUE))
        value[chosen] = 0
        best = int(np.argmax(value))
        # What is far weaker than the first pick may be no more than its second-order effect.
        if value[best] < least:
            break
        least = max(least, 0.3 * value[best])
        chosen.append(best)
        column = left[:, best] / max(left[best, best], _VAGUE)
        rest, left = rest - column * rest[best], left - np.outer(column, left[best])
    if not chosen:
        return chosen, np.zeros(0)
    return chosen, solve_damped(fisher[np.ix_(chosen, chosen)], _VAGUE, score[chosen])
