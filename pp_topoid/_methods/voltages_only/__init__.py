"""Topology from voltages alone.

Deka, Talukdar, Chertkov and Salapaka, "Topology Estimation in Bulk Power Grids: Guarantees on
Exact Recovery". With injections s = H x that fluctuate independently, the inverse covariance of
the voltages x is Hᵀ Σ⁻¹ H. It couples neighbours and two-hop neighbours and no others.
"""

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.voltages_only.graphical import Options, learn
from pp_topoid._methods.voltages_only.root import covariance_root
from pp_topoid._methods.voltages_only.rules import counted_edges

__all__ = ["covariance_root", "neighborhood_counting", "thresholding"]


def thresholding(
    problem: Problem,
    *,
    model: str = "auto",
    estimator: str = "inverse",
    penalty: float | None = None,
    threshold: float | None = None,
    detrend: int | str | None = "auto",
    refine: bool = True,
) -> Estimate:
    """Algorithm 2: a negative coupling is a branch. Exact on grids without triangles.

    Args:
        model: "dc" uses angles, "magnitude" magnitudes, "linear_coupled" both, and "phasor" both
            as one complex number, which also copes with fixed power factors.
        estimator: Of the inverse covariance: "inverse", "graphical_lasso" or "nodewise".
        penalty: The lasso's, on correlations. More gives fewer couplings.
        threshold: The least partial correlation that counts. By default each pair's sampling
            error decides.
        detrend: The steps of a moving mean to subtract; None subtracts the overall mean.
        refine: Test the graph against the voltages' likelihood, and repair it. Without that the
            result is the paper's, and no branch is confident.
    """
    options = Options(model, estimator, penalty, threshold, detrend, refine)
    return learn(problem, lambda negative, significant, ground: negative, options)


def neighborhood_counting(
    problem: Problem,
    *,
    model: str = "auto",
    estimator: str = "inverse",
    penalty: float | None = None,
    threshold: float | None = None,
    detrend: int | str | None = "auto",
    refine: bool = True,
) -> Estimate:
    """Algorithm 1: branches from the pattern of the couplings. Exact if all cycles exceed six.

    The options are those of `thresholding`.
    """
    return learn(problem, _counted, Options(model, estimator, penalty, threshold, detrend, refine))


def _counted(negative: Array, significant: Array, ground: int) -> Array:
    # The slack has no balance that would couple its neighbours, so its branches go by sign.
    model = significant.copy()
    model[ground] = model[:, ground] = False
    edges = counted_edges(model)
    edges[ground] = edges[:, ground] = negative[ground]
    return edges
