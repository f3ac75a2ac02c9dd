import copy
import functools
import gc
import os

# Tests run in parallel on small matrices, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import joblib
import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a study would take many minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Tests that show a known fault. They run, and `--runxfail` makes them fail. Delete a mended one.
KNOWN_FAULTS = {
    "test_the_gain_of_a_move_back_to_the_best_grid[LINK-OPEN-phasors]": "the gain is underrated",
    "test_the_net_solves_to_the_same_voltages[impedance]": "power gains stand in for the asymmetry",
}


def pytest_collection_modifyitems(items):
    # pandas makes so many small objects that the collector would keep going through all imports.
    gc.freeze()
    gc.set_threshold(50_000)
    # At the end, the longest tests would leave the other workers idle.
    items.sort(key=lambda item: item.path.name not in ("test_notebooks.py", "test_examples.py"))
    for item in items:
        if item.name in KNOWN_FAULTS:
            item.add_marker(
                pytest.mark.xfail(reason=KNOWN_FAULTS[item.name], raises=AssertionError)
            )


@pytest.fixture(autouse=True, scope="session")
def bundled_cases_are_read_once():
    """The manual and the examples load them again and again, at up to a second each."""
    from pandapower.networks import power_system_test_cases as cases

    read = functools.cache(cases.from_json)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            cases, "from_json", lambda *given, **more: copy.deepcopy(read(*given, **more))
        )
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def dask_cluster(monkeypatch):
    """On this machine alone, and joblib's backend for the test."""
    distributed = pytest.importorskip("distributed")
    # Dask would look up its own address by the route to an outside host.
    monkeypatch.setattr("distributed.utils._get_ip", lambda *args, **kwargs: "127.0.0.1")
    local = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        yield cluster
