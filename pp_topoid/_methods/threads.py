"""How many threads the linear algebra gets."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_LEAST_NODES_FOR_THREADS = 500


def blas_threads_for(size: int) -> AbstractContextManager[Any]:
    """On small matrices the thread pools of NumPy and SciPy only wait for each other."""
    return (
        _controller().limit(limits=1, user_api="blas")
        if size < _LEAST_NODES_FOR_THREADS
        else nullcontext()
    )


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
