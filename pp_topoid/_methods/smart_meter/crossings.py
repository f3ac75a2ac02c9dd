"""Two neighbours with like voltages trade one branch each.

At a fork, the first bus of a side arm can stand in for the fork on the main line, with a tiny
impedance. Either half of the way back fits far worse, so no single move finds it.
"""

from itertools import product

import networkx as nx
import numpy as np

from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import trials_for
from pp_topoid._methods.search.explore import Outcome
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Move
from pp_topoid._methods.search.score import MARGIN, score


def better_crossing(outcome: Outcome) -> Fit | None:
    """A trade that fits better, if there is one. The climb learns of the others, as rivals."""
    here, fit, climb = outcome.here, outcome.fit, outcome.climb
    moves, affordable, present = _crossings(fit, here.slope), trials_for(fit), score(fit)
    worth = fit.cost + MARGIN * here.slope + here.price
    for move in moves[:affordable]:
        trial = climb.note(refit(here.after([move]), most_steps=8, worth_below=worth))
        if score(trial) < present - 1:
            return trial
    branches = tm.keys(fit.terms[fit.is_branch])
    for move in moves[affordable:]:
        climb.visited.append((present, np.setdiff1d(branches, tm.keys(move.dropped))))
    return None


def _crossings(fit: Fit, slope: float) -> list[Move]:
    """Those of the closest neighbours first."""
    layout, graph, moves = fit.model.layout, nx.Graph(fit.pairs.tolist()), []
    distance = layout.distance[*fit.pairs.T]
    closest = np.argsort(distance)[: np.count_nonzero(distance < layout.resolution * slope)]
    for one, other in fit.pairs[closest].tolist():
        if max(graph.degree[one], graph.degree[other]) < 3:
            continue
        own, others = set(graph[one]) - {other}, set(graph[other]) - {one}
        for first, second in product(own - others, others - own):
            if layout.allowed[other, first] and layout.allowed[one, second]:
                old = np.array([[one, first], [other, second]])
                new = np.array([[other, first], [one, second]])
                moves.append(Move(tm.branch_terms(old), tm.branch_terms(new)))
    return moves
