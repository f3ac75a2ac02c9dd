"""Follows a grid through a record, and labels its events and the net of each period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_topoid._data.changes import EVENT_COLUMNS, PERIOD_COLUMNS, Changes
from pp_topoid._data.measurements import Measurements
from pp_topoid._identify.recorded_problem import RecordedProblem, is_confident
from pp_topoid._identify.records import (
    Branch,
    Records,
    close_branches,
    flat,
    likeliest,
    open_branches,
    to_open,
)
from pp_topoid._methods.core.history import history
from pp_topoid._methods.review import Event, History, Period
from pp_topoid._network.nets import Net, unsolved_copy
from pp_topoid._network.write_back import write_back
from pp_topoid._progress import advancing

_EVENT_TYPES = {
    **dict.fromkeys(("from_bus", "to_bus"), np.int64),
    **{"confident": bool, "element": "Int64", "ratio": float},
}


def find_changes(net: Net, measurements: Measurements, *, progress: bool = True) -> Changes:
    """Find when branches were switched and taps moved during a record, and each period's grid.

    Args:
        net: The buses, with all, some or none of the branches. Their impedances are trusted, but
            not their states. What is open or out of service is the likeliest to close.
        measurements: Powers and voltages at the buses, in the order of time.
        progress: Show a bar on runs that take more than two seconds.

    Returns:
        The `events`, the `periods` between them, and the grid of each in `nets`.

    Raises:
        InputError: An argument is wrong.
        NotIdentifiableError: The readings determine nothing.
    """
    given = RecordedProblem.of(net, measurements)
    with advancing("find_changes", progress) as (tick, advance):
        found = history(replace(given.problem, tick=tick, advance=advance), given.records.spare())
    return labelled_history(given, found)


def labelled_history(given: RecordedProblem, found: History) -> Changes:
    nets, switched = zip(*(_period_net(given, each) for each in found.periods), strict=True)
    starts = [period.steps[0] for period in found.periods[1:]]
    toggled = {step: switched[n] ^ switched[n + 1] for n, step in enumerate(starts)}
    events = sorted(found.events, key=lambda event: event.step)
    rows = [_event_row(given.records, each, toggled.get(each.step, set())) for each in events]
    table = pd.DataFrame(rows, columns=EVENT_COLUMNS).astype(_EVENT_TYPES)
    # A three-winding transformer changes at two or three pairs of nodes at once.
    repeated = table.duplicated(["step", "change", "element_type", "element"])
    table = table[~(repeated & table.element.notna())].reset_index(drop=True)
    table["step"] = given.steps[table.step.to_numpy(np.int64)]
    ends = (given.steps[[period.steps[end] for period in found.periods]] for end in (0, -1))
    return Changes(
        events=table,
        periods=pd.DataFrame(dict(zip(PERIOD_COLUMNS, ends, strict=True))),
        nets=list(nets),
        notes=[*found.notes, *given.notes],
    )


def _period_net(given: RecordedProblem, period: Period) -> tuple[Net, set[Branch]]:
    """The net, and the recorded branches whose state it changes."""
    records, result = given.records, given.result(period.estimate)
    opened = [each for pair in period.absent for each in to_open(records.route(pair))]
    closed, unrecorded = [], []
    for row in result.branches.itertuples():
        pair = [records.grid.node_of.get(bus, -1) for bus in (row.from_bus, row.to_bus)]
        own = []
        if min(pair) >= 0:
            base_ohm = records.grid.vn_kv[pair[0]] ** 2 / records.grid.sn_mva
            impedance = complex(*np.nan_to_num([row.r_ohm, row.x_ohm])) / base_ohm
            parallel = records.between(pair)
            if any(each in opened for each in parallel):  # some of these circuits go on conducting
                own = likeliest(parallel, impedance)
            else:
                own = records.to_close(pair, impedance)
        closed += own
        unrecorded.append(not own)
    opened, closed = (
        [each for each in opened if each not in closed],
        [e for e in closed if not e.closed],
    )

    net = unsolved_copy(records.net)
    open_branches(net, opened)
    result = replace(result, branches=result.branches[np.array(unrecorded, bool)])
    if any(map(len, (result.branches, result.shunts, result.phases, result.unmetered_loads))):
        net = write_back(net, result)
    close_branches(net, closed)
    return net, {*opened, *closed}


def _event_row(records: Records, event: Event, toggled: set[Branch]) -> tuple[object, ...]:
    """`toggled` are the recorded branches that change their state at this step."""
    branches = [*records.between(event.pair), *flat(records.route(event.pair))]
    if event.change == "tap":
        branches = [each for each in branches if each.table.startswith("trafo") and each.closed]
    else:
        branches = [each for each in branches if each in toggled]
    from_bus, to_bus = records.ends(event.pair, branches)
    is_along = records.grid.node_of.get(from_bus, event.pair[0]) == event.pair[0]
    ratio = event.ratio ** (1 if is_along else -1) if event.change == "tap" else np.nan
    element = branches[0][:2] if branches else (None, None)
    confident = is_confident(event.probability)
    return event.step, event.change, from_bus, to_bus, confident, *element, ratio
