"""The sparse least squares of I = Y V, against SciPy and against known admittances."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from pp_topoid._methods.arrays import laplacian
from pp_topoid._methods.row_equations import RowEquations, nonnegative_minimum, physical_minimum


@given(st.integers(1, 30), st.integers(0, 10_000))
def test_the_nonnegative_minimum_is_that_of_scipy(size, seed):
    rng = np.random.default_rng(seed)
    design = (rng.normal(size=(2 * size + 3, size)) + 1) * 10 ** rng.uniform(-3, 3, size)
    target = rng.normal(size=len(design)) + design @ (rng.normal(size=size) / design.std(axis=0))
    for likely in (None, rng.random(size) < 0.5):
        found = nonnegative_minimum(sp.csr_array(design.T @ design), design.T @ target, likely)
        assert (found >= 0).all()
        assert np.linalg.norm(design @ found - target) == pytest.approx(nnls(design, target)[1])


def test_noise_in_the_voltages_shrinks_a_strong_branch_unless_it_is_taken_out():
    rng, steps = np.random.default_rng(0), 20_000
    pairs, true = np.array([[0, 1], [1, 2]]), np.array([1.0, 10.0])
    voltage = np.cumsum(rng.normal(size=(3, steps)) / [[1], [1], [10]], axis=0)
    current = laplacian(pairs, true, 3) @ voltage
    deviation = 0.07  # the short branch's drop is half noise
    noisy = voltage + deviation * rng.normal(size=voltage.shape)
    rows = RowEquations(voltage=noisy, current=current, shunts=False)
    plain, corrected = (
        physical_minimum(*rows.normal_equations(pairs, np.ones(3), noise))
        for noise in (0.0, steps * deviation**2)
    )
    assert plain[1] == pytest.approx(5, rel=0.1)
    assert corrected == pytest.approx(true, rel=0.05)
