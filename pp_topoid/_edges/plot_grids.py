"""The original and the recovered grid, side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd

from pp_topoid._data.result import Result
from pp_topoid._edges.plot_style import BLUE, GREEN, GREY, VERMILION, axes_row, figure_of
from pp_topoid._network.compare import compare
from pp_topoid._network.geodata import Positions, completed_positions, stored_positions
from pp_topoid._network.solver import Net, slack_buses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "found": {"color": GREY, "linewidth": 1.4},
    "missed": {"color": BLUE, "linewidth": 2.6, "linestyle": (0, (3, 1.5))},
    "false": {"color": VERMILION, "linewidth": 2.6, "linestyle": (0, (1, 1))},
}
_MOST_LABELS = 60


def plot_comparison(
    net: Net,
    recovered: Net | Result,
    *,
    axes: "Sequence[Axes] | None" = None,
    bus_labels: bool | None = None,
) -> "Figure":
    """Draw both grids on the same positions: missed branches left, false ones right.

    Positions come from the original's geodata, or from a layout if it has none.

    Args:
        axes: Two matplotlib axes to draw on. The default is a new figure.
        bus_labels: Write the bus indices. The default is to do so up to 60 buses.
    """
    comparison = compare(net, recovered, model="topology")
    branches = comparison.branches
    original, got = branches[branches.status != "false"], branches[branches.status != "missed"]
    graph = nx.from_pandas_edgelist(original, "from_bus", "to_bus")
    graph.add_nodes_from(net.bus.index.intersection(comparison.buses))
    positions = completed_positions(graph, stored_positions(net))
    everything = nx.from_pandas_edgelist(branches, "from_bus", "to_bus")
    everything.add_nodes_from(comparison.buses)
    positions = completed_positions(everything, positions)

    left, right = axes_row(axes, 2, (12, 6))
    labelled = len(positions) <= _MOST_LABELS if bus_labels is None else bus_labels
    discovered = set(comparison.matched_buses.values())
    invented = discovered - set(net.bus.index)
    for ax, table, title, buses, marked in (
        (left, original, "Original", set(positions) - invented, set()),
        (right, got, "Recovered", set(positions), discovered),
    ):
        for status, rows in table.groupby("status", sort=False):
            draw_branches(ax, rows, positions, f"{status} ({len(rows)})", **_STYLES[status])
        marks = {"slack": set(slack_buses(net)), "discovered bus": marked}
        draw_buses(ax, {bus: positions[bus] for bus in buses}, marks, labelled)
        ax.set_title(f"{title}: {len(table)} branches")
        finish(ax, positions)
    return figure_of([left, right])


def draw_branches(
    ax: "Axes", branches: pd.DataFrame, positions: Positions, label: str, **style: Any
) -> None:
    from matplotlib.collections import LineCollection

    ends = zip(branches.from_bus, branches.to_bus, strict=True)
    segments = [(positions[one], positions[other]) for one, other in ends]
    ax.add_collection(LineCollection(segments, label=label, zorder=1, **style))


def draw_buses(
    ax: "Axes", positions: Positions, marks: dict[str, set[int]], labelled: bool
) -> None:
    """All buses as dots; the first set in `marks` as squares, a second one as diamonds."""
    area = float(np.clip(1500 / len(positions), 2, 24))
    x, y = np.transpose(list(positions.values()))
    ax.scatter(x, y, s=area, color="black", zorder=2)
    for (name, buses), marker, colour in zip(marks.items(), "sD", ("black", GREEN), strict=False):
        if points := [positions[bus] for bus in buses if bus in positions]:
            style: dict[str, Any] = {"marker": marker, "color": colour, "label": name}
            x, y = np.transpose(points)
            ax.scatter(x, y, s=2 * area + 20, zorder=3, **style)
    for bus, point in positions.items() if labelled else ():
        ax.annotate(str(bus), tuple(point), (4, 4), textcoords="offset points", fontsize=8)


def finish(ax: "Axes", positions: Positions) -> None:
    """The same frame for every panel, and the legend below it."""
    ax.update_datalim(list(positions.values()))
    ax.margins(0.06)
    ax.autoscale_view()
    ax.set_axis_off()
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
