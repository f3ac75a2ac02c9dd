"""The score by which wirings are compared, in nats; lower is better."""

import numpy as np

from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit

# A wiring that scores within this much of the best one explains the data about as well.
MARGIN = 7.0


def price_of_a_branch(size: int) -> float:
    """In nats. Among N² pairs, chance alone gives gains near ln N²; the rest is room for noise
    that is not quite Gaussian or circular."""
    return 1.5 * (2 * np.log(size) + 5)


def score(fit: Fit) -> float:
    """The cost plus a price per branch.

    A capacitive or negative branch also pays what a physical sign would cost, up to one more
    price. Beyond its expected value the cost counts logarithmically, as if the noise were
    refitted, so understated noise does not buy false branches.
    """
    if fit.cost == np.inf:
        return np.inf
    price = price_of_a_branch(fit.model.layout.size)
    total = tempered(fit.cost, fit) + price * np.count_nonzero(~tm.is_shunt(fit.terms))
    # The branch to an idle leaf fits whatever its impedance, so it has used no freedom.
    total -= 0.7 * MARGIN * np.count_nonzero(fit.idle_leaves)
    if (odd := fit.is_branch & ~tm.is_physical(fit.values)).any():
        information = fit.point.own_information(fit.terms[odd])[:, 0, 0].real
        total += np.minimum(information * abs(fit.values[odd]) ** 2, price).sum()
    return float(total)


def tempered(cost: float, fit: Fit) -> float:
    knee = fit.model.expected_cost
    return cost if cost <= knee else knee * (1 + np.log(cost / knee))
