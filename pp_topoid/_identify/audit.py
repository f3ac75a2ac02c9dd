"""Checks a recorded grid against its readings, and corrects a copy of it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_topoid._data.audit import FINDING_COLUMNS, UNCHECKED_COLUMNS, Audit
from pp_topoid._data.measurements import Measurements
from pp_topoid._errors import InputError, check_positive, listed
from pp_topoid._identify.branch_findings import branch_findings
from pp_topoid._identify.bus_findings import bus_findings
from pp_topoid._identify.recorded_problem import RecordedProblem, is_confident
from pp_topoid._identify.records import Branch, Records, flat
from pp_topoid._identify.wording import Finding
from pp_topoid._methods.core.audit import review
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.review import Pair, Review
from pp_topoid._network.grid import Grid
from pp_topoid._network.nets import Net, unsolved_copy
from pp_topoid._network.write_back import write_back
from pp_topoid._network.zero_sequence import ZERO_SEQUENCE_RATIO
from pp_topoid._progress import advancing

_INDEX_COLUMNS = ("element", "bus", "from_bus", "to_bus")
_IDEAL_PU = 1e-9j  # stands for no impedance; `write_back` raises it to what the solver needs


def audit(
    net: Net, measurements: Measurements, *, tolerance_percent: float = 10, progress: bool = True
) -> Audit:
    """Find where the records of a grid, or its meters, are wrong.

    The records count as knowledge: most of them are taken to be right, so far fewer readings
    are needed than `identify` needs.

    Args:
        net: The whole grid as it is recorded, with what is open or out of service.
        measurements: Powers and voltages at the buses, balanced or by phase.
        tolerance_percent: An impedance that is off by less than this is no finding.
        progress: Show a bar on runs that take more than two seconds.

    Returns:
        The `findings`, a corrected `net`, and the branches that stayed `unchecked`.

    Raises:
        InputError: An argument is wrong.
        NotIdentifiableError: The readings can check nothing.
    """
    check_positive("tolerance_percent", tolerance_percent)
    given, tolerance = RecordedProblem.of(net, measurements), tolerance_percent / 100
    if not given.records.graph.number_of_edges():
        raise InputError("The net has no branch to audit; identify finds those of an unknown grid.")
    with advancing("audit", progress) as (tick, advance):
        problem = replace(given.problem, tick=tick, advance=advance)
        found = review(problem, given.records.spare(), tolerance)
    return labelled_review(given, found, tolerance)


def labelled_review(given: RecordedProblem, found: Review, tolerance: float) -> Audit:
    at_buses = {rank: each for rank, each in enumerate(found.faults) if len(each.nodes) == 1}
    between = {rank: each for rank, each in enumerate(found.faults) if rank not in at_buses}
    findings = bus_findings(given, at_buses) + branch_findings(given.records, between, tolerance)
    findings.sort(key=lambda each: (not is_confident(each.probability), each.rank))
    rows = [{**vars(each), "confident": is_confident(each.probability)} for each in findings]
    types = dict.fromkeys(_INDEX_COLUMNS, "Int64") | {"probability": float, "confident": bool}
    net = _corrected(given, [each for each in findings if is_confident(each.probability)])
    return Audit(
        net=net,
        findings=pd.DataFrame(rows, columns=FINDING_COLUMNS, dtype=object).astype(types),
        unchecked=_unchecked(given.records, found.unchecked),
        notes=[*found.notes, *given.notes, *_supply_notes(given.records, net)],
        misfit=float(found.misfit),
    )


def _corrected(given: RecordedProblem, findings: list[Finding]) -> Net:
    net = given.records.net
    branches = dict(each.new_branch for each in findings if each.new_branch)
    loads = dict(each.new_load for each in findings if each.new_load)
    if branches or loads:
        impedance = np.array([each or _IDEAL_PU for each in branches.values()], complex)
        zero = ZERO_SEQUENCE_RATIO * impedance
        estimate = Estimate(
            model="ac",
            pairs=np.array(list(branches), np.int64).reshape(-1, 2),
            admittance=1 / impedance,
            confident=np.ones(len(branches), bool),
            impedance_columns={"r0_ohm": zero.real, "x0_ohm": zero.imag} if given.columns else {},
            unmetered_load=loads,
        )
        net = write_back(net, given.result(estimate))
    else:
        net = unsolved_copy(net)
    for finding in findings:
        for correct in finding.corrections:
            correct(net)
    return net


def _supply_notes(records: Records, corrected: Net) -> list[str]:
    cut_off = np.setdiff1d(Grid.of(corrected).unsupplied_buses(), records.grid.unsupplied_buses())
    if not len(cut_off):
        return []
    return [
        f"Buses {listed(cut_off)} have no supply in the corrected net. If they have one, look for "
        "it among the findings that are not confident."
    ]


def _unchecked(records: Records, reasons: dict[Pair, str]) -> pd.DataFrame:
    found = {each: why for each in records.branches if (why := _out_of_sight(records, each))}
    for pair in records.dead_ends():
        found |= dict.fromkeys(records.between(pair), "no meter lies beyond it")
    for pair, why in reasons.items():
        found |= dict.fromkeys(flat(records.route(pair)) or records.between(pair), why)
    rows = [(each.table, each.element, *each.buses, why) for each, why in found.items()]
    links = records.net.dcline[records.net.dcline.in_service]
    rows += [
        ("dcline", each.Index, each.from_bus, each.to_bus, "it shows only as power at its ends")
        for each in links.itertuples()
    ]
    table = pd.DataFrame(rows, columns=UNCHECKED_COLUMNS)
    table = table.astype(dict.fromkeys(UNCHECKED_COLUMNS[1:4], np.int64))
    element = UNCHECKED_COLUMNS[:2]
    return table.drop_duplicates(element).sort_values(element, ignore_index=True)


def _out_of_sight(records: Records, branch: Branch) -> str | None:
    """Why the estimator does not see this branch at all."""
    if records.joins_nodes(branch):
        return None
    if not all(bus in records.grid.node_of for bus in branch.buses):
        return "one of its buses is out of service"
    if branch.table == "switch" and branch.closed:
        return "its two buses were taken for one; identify_switches checks that it is closed"
    if len(set(records.nodes(branch))) == 1:
        return "closed switches bridge it"
    return "it is out of service, and has no recorded impedance"
