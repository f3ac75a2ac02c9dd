"""Rival wirings that lie two regroupings away, behind one that fits worse.

If the loads vary on their own, the costs of two regroupings add up, and single ones tell all. If
they share profiles, one flow can stand in for another, and the second move can undo the harm.
"""

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search.fit import refit
from pp_topoid._methods.search.score import MARGIN
from pp_topoid._methods.smart_meter.neighbourhood import Neighbourhood
from pp_topoid._methods.smart_meter.readings import P
from pp_topoid._methods.smart_meter.regrouping import Regrouping, regrouped
from pp_topoid._methods.smart_meter.rounds import Round

_HIGHEST_BARRIER = 12 * MARGIN
_MOST_BATCHES = 12
# Loads that vary on their own give two patterns each.
_VARIED = 1.5


def rivalled_by_detours(last: Round, unresolved: set[int]) -> Array:
    """For each branch. First moves that share no node are made at once, in one fit."""
    here, readings = Neighbourhood(last.fit), last.setting.readings
    if last.setting.columns.shape[1] > _VARIED * np.count_nonzero(readings.read[P]):
        return np.zeros(len(here.fit.pairs), bool)
    lost, waiting = set[frozenset[int]](), _between_meters(here, _HIGHEST_BARRIER)
    # Around unresolved nodes many moves cost nothing, so longer detours are open as well.
    for barrier, row in waiting:
        if barrier < _HIGHEST_BARRIER / 2 and here.changes[row].nodes & unresolved:
            lost |= _ends(here, here.changes[row])
    for _ in range(_MOST_BATCHES):
        if not (batch := here.apart(waiting)):
            break
        waiting = [each for each in waiting if each not in batch]
        lost |= _lost_after(last, here, batch)
    return np.array([frozenset(pair) in lost for pair in here.fit.pairs.tolist()], bool)


def _between_meters(here: Neighbourhood, below: float) -> list[tuple[float, int]]:
    """Junctions have no names, so two moves between them may lead back to the same tree."""
    return [
        (change, row)
        for change, row in here.ranking(below)
        if max(here.changes[row].one, here.changes[row].other) < here.listed
    ]


def _lost_after(
    last: Round, here: Neighbourhood, batch: list[tuple[float, int]]
) -> set[frozenset[int]]:
    """The branches that some second move leaves out of a wiring as good as the present one."""
    rows = [row for _, row in batch]
    firsts = [here.changes[row] for row in rows]
    fit = regrouped(last.setting, here.fit, firsts, *here.forecast.impedances(rows))
    if (fit := refit(fit, most_steps=3)).cost == np.inf:
        return set()
    there, lost = Neighbourhood(fit), set[frozenset[int]]()
    for gain, row in _between_meters(there, 0):
        second = there.changes[row]
        for (barrier, _), first in zip(batch, firsts, strict=True):
            # The second move must concern the branches that the first has changed.
            shared = {first.one, first.other} & {second.one, second.other}
            if shared and len(first.nodes & second.nodes) > 1 and barrier + gain < MARGIN:
                restored = set(map(frozenset, second.pairs))
                lost |= (_ends(here, first) | _ends(there, second)) - restored
    return lost


def _ends(here: Neighbourhood, change: Regrouping) -> set[frozenset[int]]:
    return set(map(frozenset, here.fit.terms[change.moved, :2].tolist()))
