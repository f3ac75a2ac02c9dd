"""Which branches the data prove, which nodes they leave open, and the error bars."""

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import Climb
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.search.score import MARGIN, score

# An empirical variance needs this many steps to be better than the model's.
LEAST_STEPS_FOR_SCORES = 100


def doubts(here: Surroundings, climb: Climb, labels: Array) -> tuple[Array, dict[int, str]]:
    """For each branch whether it is confident, and the unresolved nodes with the reason.

    A branch is confident if dropping it, exchanging it for another, and every other wiring that
    the search met all score clearly worse, and if its ends can be told from their neighbours.
    """
    fit = here.fit
    pairs, branches = fit.pairs, np.flatnonzero(fit.is_branch)
    unresolved: dict[int, str] = {}
    if not len(pairs):
        return np.zeros(0, bool), unresolved
    margin = MARGIN * here.slope
    significance = here.active.significance[branches]
    weak = significance * here.active.indispensability[branches] < here.price + margin
    short = (significance < margin) & ~weak

    # An exchange that was tried counts through its real score; the expansion is too hopeful.
    rivals = [
        move for move in here.exchanges(margin) + here.slides if move.name not in climb.rejected
    ]
    rivals += [each.move for each in climb.rejected.values() if each.change < MARGIN]
    dropped = np.concatenate([fit.terms[:0], *(move.dropped for move in rivals)])
    rivalled = np.isin(tm.keys(fit.terms[branches]), np.r_[tm.keys(dropped), climb.rivalled])
    keys, best = tm.keys(fit.terms[branches]), score(fit)
    for other_score, other_keys in climb.visited:
        if other_score < best + MARGIN:
            rivalled |= ~np.isin(keys, other_keys)
    layout = fit.model.layout
    degree = np.bincount(pairs.ravel(), minlength=layout.size)
    # Two forks with like voltages can trade several branches at once, which no search tries out.
    alike = layout.distance[*pairs.T] < layout.resolution * here.slope
    twins = alike & (degree[pairs] > 2).all(axis=1)
    short |= twins
    blurred = np.isin(pairs, pairs[short]).any(axis=1)

    for doubtful, wording in (
        (short, "the voltage between it and bus {} is lost in the noise"),
        (weak, "the data barely need its branch to bus {}"),
        (rivalled, "another wiring than its branch to bus {} fits about as well"),
    ):
        for pair in pairs[doubtful]:
            for node, other in (pair, pair[::-1]):
                unresolved.setdefault(int(node), wording.format(labels[other]))
    for pair in pairs[short]:
        for node, other in (pair, pair[::-1]):
            if degree[node] == 1 and layout.idle[node]:
                unresolved[int(node)] = (
                    f"it draws no current, so only its voltage ties it to bus {labels[other]}"
                )
    return ~(weak | short | rivalled | blurred), unresolved


def impedance_deviations(here: Surroundings, scores: Array | None) -> tuple[Array, Array]:
    """Standard deviations of the branches' r and x.

    Args:
        scores: Each step's share of the gradient, as term entries by steps, scaled so that the
            squares add up as for all steps. With it the variance is the sandwich estimate, which
            holds also for noise that is not circular or that varies with the load.
    """
    fit = here.fit
    if not len(fit.pairs):
        return np.zeros(0), np.zeros(0)
    width = fit.model.width
    rows = here.active.covariance[np.repeat(fit.is_branch, width)]
    if scores is None:
        sources = rows @ fit.factor * np.sqrt(fit.dispersion)
        circular = sources
    else:
        sources = rows @ scores
        held = np.repeat(fit.prior_precision(fit.terms) + fit.ridge(fit.terms), width)
        circular = rows * np.sqrt(held)
    to_impedance = -(fit.admittance[:, None] ** -2.0)

    def changes(values: Array) -> Array:
        return to_impedance * (values[::2] + 1j * values[1::2] if width == 2 else values)

    # In these units a covariance C means a variance of C/2 for each real coordinate.
    prior = changes(circular)
    if np.iscomplexobj(rows):
        r_variance = x_variance = (abs(prior) ** 2).sum(axis=1) / 2
    else:
        r_variance, x_variance = (prior.real**2).sum(axis=1) / 2, (prior.imag**2).sum(axis=1) / 2
    if scores is not None:
        measured = changes(sources)
        r_variance = r_variance + (measured.real**2).sum(axis=1)
        x_variance = x_variance + (measured.imag**2).sum(axis=1)
    if not np.iscomplexobj(fit.values):  # the DC model's one impedance is the reactance
        return np.full(len(fit.pairs), np.nan), np.sqrt(r_variance)
    return np.sqrt(r_variance), np.sqrt(x_variance)


def as_estimate(here: Surroundings, climb: Climb, labels: Array, scores: Array | None) -> Estimate:
    fit = here.fit
    confident, unresolved = doubts(here, climb, labels)
    r_std, x_std = impedance_deviations(here, scores)
    ac = np.iscomplexobj(fit.values)
    admittance, shift, shunt = _two_ports(here) if ac else (fit.admittance, None, None)
    return Estimate(
        model="ac" if ac else "dc",
        pairs=fit.pairs,
        admittance=admittance,
        confident=confident,
        r_std=r_std,
        x_std=x_std,
        shift=shift,
        shunt=shunt,
        unresolved=unresolved,
    )


def _two_ports(here: Surroundings) -> tuple[Array, Array, Array]:
    """Admittance, shift and shunts with the same matrix as the branch, skew and shunt terms."""
    fit = here.fit
    shunt = np.zeros(fit.model.layout.size, complex)
    shunt[fit.terms[tm.is_shunt(fit.terms), 0]] = fit.values[tm.is_shunt(fit.terms)]
    admittance, shift = fit.admittance.copy(), np.zeros(len(fit.pairs), complex)
    branch_of = {tuple(pair): row for row, pair in enumerate(fit.pairs.tolist())}
    for term in np.flatnonzero(tm.is_skew(fit.terms)):
        first, second = fit.terms[term, 2:].tolist()
        if (row := branch_of.get((first, second))) is None:
            continue
        angle = -0.5j * np.log(1 + fit.values[term] / admittance[row] + 1e-12)
        admittance[row] *= np.exp(1j * angle)
        deviation = np.sqrt(abs(here.active.blocks[term]).max() * here.slope) / abs(admittance[row])
        shift[row] = angle if abs(angle.imag) > 2 * deviation else angle.real
        shunt[first] += admittance[row] * np.expm1(1j * shift[row])
        shunt[second] += admittance[row] * np.expm1(-1j * shift[row])
    return admittance, shift, shunt
