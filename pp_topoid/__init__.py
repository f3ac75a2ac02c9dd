"""Find a power grid's topology and line parameters from measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use: importing pandapower takes seconds, and `--help` should not.
_HOMES = {
    "Comparison": "_network.comparison",
    "InputError": "_errors",
    "Measurements": "_data.measurements",
    "Noise": "_data.noise",
    "NotIdentifiableError": "_errors",
    "Result": "_data.result",
    "TopoidError": "_errors",
    "TopoidWarning": "_errors",
    "compare": "_network.compare",
    "hide": "_network.hide",
    "identify": "_identify.identify",
    "plot_comparison": "_edges.plot_grids",
    "plot_impedances": "_edges.plot_parameters",
    "plot_matrices": "_edges.plot_parameters",
    "simulate": "_network.simulate",
    "sweep": "_edges.studies",
    "fewest_snapshots": "_edges.studies",
    "plot_sweep": "_edges.plot_studies",
    "write_back": "_network.write_back",
    "read_measurements": "_edges.files.reading",
    "save_measurements": "_edges.files.stored",
    "read_net": "_edges.files.nets",
    "from_matpower": "_edges.files.cases",
    "to_matpower": "_edges.files.cases",
    "plot_result": "_edges.plot_grids",
    "write_report": "_edges.report",
    "guaranteed_branches": "_network.guarantees",
    "kron_reduce": "_network.kron",
    "identify_switches": "_identify.switch_states",
    "SwitchResult": "_identify.switch_states",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from pp_topoid._data.measurements import Measurements as Measurements
    from pp_topoid._data.noise import Noise as Noise
    from pp_topoid._data.result import Result as Result
    from pp_topoid._edges.files.cases import from_matpower as from_matpower
    from pp_topoid._edges.files.cases import to_matpower as to_matpower
    from pp_topoid._edges.files.nets import read_net as read_net
    from pp_topoid._edges.files.reading import read_measurements as read_measurements
    from pp_topoid._edges.files.stored import save_measurements as save_measurements
    from pp_topoid._edges.plot_grids import plot_comparison as plot_comparison
    from pp_topoid._edges.plot_grids import plot_result as plot_result
    from pp_topoid._edges.plot_parameters import plot_impedances as plot_impedances
    from pp_topoid._edges.plot_parameters import plot_matrices as plot_matrices
    from pp_topoid._edges.plot_studies import plot_sweep as plot_sweep
    from pp_topoid._edges.report import write_report as write_report
    from pp_topoid._edges.studies import fewest_snapshots as fewest_snapshots
    from pp_topoid._edges.studies import sweep as sweep
    from pp_topoid._errors import InputError as InputError
    from pp_topoid._errors import NotIdentifiableError as NotIdentifiableError
    from pp_topoid._errors import TopoidError as TopoidError
    from pp_topoid._errors import TopoidWarning as TopoidWarning
    from pp_topoid._identify.identify import identify as identify
    from pp_topoid._identify.switch_states import SwitchResult as SwitchResult
    from pp_topoid._identify.switch_states import identify_switches as identify_switches
    from pp_topoid._network.compare import compare as compare
    from pp_topoid._network.comparison import Comparison as Comparison
    from pp_topoid._network.guarantees import guaranteed_branches as guaranteed_branches
    from pp_topoid._network.hide import hide as hide
    from pp_topoid._network.kron import kron_reduce as kron_reduce
    from pp_topoid._network.simulate import simulate as simulate
    from pp_topoid._network.write_back import write_back as write_back


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pp_topoid' has no attribute {name!r}")
    return getattr(import_module(f"pp_topoid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
