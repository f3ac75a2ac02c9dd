"""Faults at a node as findings: wrong phases, unmetered loads and faulty meters."""

from functools import partial

import pandas as pd

from pp_topoid._data.tables import PHASES
from pp_topoid._identify.recorded_problem import RecordedProblem, is_confident
from pp_topoid._identify.wording import Finding, enumerated, figure, named, sentence
from pp_topoid._methods.review import Fault
from pp_topoid._network.nets import slack_buses
from pp_topoid._network.phase_loads import move_loads


def bus_findings(given: RecordedProblem, faults: dict[int, Fault]) -> list[Finding]:
    """`faults` are keyed by rank. Those of one kind on the phases of one bus are one finding."""
    groups: dict[tuple[str, int, bool], list[int]] = {}
    for rank, fault in faults.items():
        key = fault.kind, _bus(given, fault), is_confident(fault.probability)
        groups.setdefault(key, []).append(rank)
    findings = []
    for (kind, bus, _), ranks in groups.items():
        own = [faults[rank] for rank in ranks]
        build = {"phase": _phase, "unmetered_load": _unmetered_load}.get(kind, _meter)
        probability = min(each.probability for each in own)
        finding = partial(Finding, rank=ranks[0], kind=kind, bus=bus, probability=probability)
        findings.append(build(given, bus, own, finding))
    return findings


def _bus(given: RecordedProblem, fault: Fault) -> int:
    """Of fused buses, the first that has a meter."""
    if given.columns and fault.column >= 0:
        return int(given.columns[fault.column][0])
    node_of, node = given.records.grid.node_of, fault.nodes[0]
    metered = (bus for bus in given.metered_buses if node_of[bus] == node)
    return next(metered, given.records.label(node))


def _phase(
    given: RecordedProblem, bus: int, faults: list[Fault], finding: partial[Finding]
) -> Finding:
    net = given.records.net
    found = {given.columns[each.column][1]: PHASES[round(each.value.real)] for each in faults}
    labels = [label for own, label in given.columns if own == bus]
    phases = pd.DataFrame(
        {"bus": bus, "recorded": labels, "phase": [found.get(label, label) for label in labels]}
    )
    moves = enumerated(f"“{label}” is on phase {phase}" for label, phase in found.items())
    return finding(
        recorded=", ".join(found),
        found=", ".join(found.values()),
        text=sentence(f"at {named(net, 'bus', bus)}, the meter recorded as {moves}"),
        corrections=[] if bus in slack_buses(net) else [partial(move_loads, phases=phases)],
    )


def _unmetered_load(
    given: RecordedProblem, bus: int, faults: list[Fault], finding: partial[Finding]
) -> Finding:
    net = given.records.net
    power = sum(each.value for each in faults)
    p_mw = power.real * net.sn_mva
    size = f"{figure(abs(p_mw))} MW" if abs(p_mw) >= 1 else f"{figure(1e3 * abs(p_mw))} kW"
    verb = "draws" if p_mw >= 0 else "feeds in"
    return finding(
        recorded=0.0,
        found=p_mw,
        text=sentence(f"{named(net, 'bus', bus)} {verb} {size} on average that no meter reads"),
        new_load=(faults[0].nodes[0], power),
    )


def _meter(
    given: RecordedProblem, bus: int, faults: list[Fault], finding: partial[Finding]
) -> Finding:
    kind, value = faults[0].kind, float(faults[0].value.real)
    meter = f"the meter at {named(given.records.net, 'bus', bus)}"
    if given.columns and (labels := [given.columns[f.column][1] for f in faults if f.column >= 0]):
        meter += f" (phase {enumerated(labels)})"
    if kind == "meter_clock":
        late = f"{_duration(given.steps, abs(value))} {'late' if value > 0 else 'early'}"
        return finding(
            recorded=0.0, found=value, text=sentence(f"the readings of {meter} are {late}")
        )
    reversal = "has its sign reversed: it " if kind == "meter_sign" else ""
    text = f"{meter} {reversal}reads {figure(round(value, 2))} times the true power"
    return finding(recorded=1.0, found=value, text=sentence(text))


def _duration(steps: pd.Index, count: float) -> str:
    text = f"{figure(count)} step{'s' * (count != 1)}"
    if steps.dtype.kind not in "mM":
        return text
    minutes = pd.Series(steps).diff().median() / pd.Timedelta(minutes=1)
    return f"{text} ({figure(count * minutes, 4)} min)"
