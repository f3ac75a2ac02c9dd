"""Which further parameters the data ask for, and how wide their priors are (empirical Bayes).

Free shunts, gains and unmetered loads would take up what the mean readings say, at up to ten times
the error. So each group has a prior whose width maximises the marginal likelihood, and a width of
zero removes it. A single value may stand out from its group: a tap, or a meter's wrong factor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.fit.gauss_newton import ROUNDING, Fit, refit
from pp_topoid._methods.core.fit.prior import TRANSFORMER_PRICE, Group, Prior
from pp_topoid._methods.core.model.noise import FLOOR
from pp_topoid._methods.core.model.parameters import Family
from pp_topoid._methods.core.model.terms import Terms

# Nats by which a group must raise the evidence to come in, and to stay.
_TO_ADD, _TO_KEEP = 4.0, 3.5
# Beyond the choice among its family, a single value pays this much to stand out. It gets some of
# that back to stay, or the expansion's errors would take it in and out in turn.
_OUTLIER_MARGIN, _OUTLIER_REBATE = 7.0, 2.0
# No class of meter is worse, and no line is less regular. More would hide a wrong wiring.
_WIDEST = {
    Group.VOLTAGE_GAIN: 0.02**2,
    Group.ANGLE_OFFSET: 0.02**2,
    Group.POWER_GAIN: 0.03**2,
    Group.MUTUAL: 0.3**2,
    Group.ASYMMETRY: 0.3**2,
}
# A line's charging times its impedance. A hundred kilometres of overhead line have half of this.
_MOST_CHARGING = 0.02
# A width within this factor of the best one is as good.
_CLOSE_ENOUGH = 3.0
# While a fit is far off, new values must explain this share of what is left.
_TELLING_SHARE = 0.2
# At 1 the positive-sequence impedance would vanish.
_LARGEST_MUTUAL_SHARE = 0.85
_MOST_PASSES = 20
# Once the misfit has fallen by this factor, a reduced χ² above this may be a wrong branch that the
# old misfit hid.
_SHARPER_BY, _PLAIN_MISFIT = 5.0, 1.5
_FEW, _MOST_OUTLIERS_AT_ONCE = 5, 24
# Beside a large misfit the evidence is rough. Shunts, which any grid has, then go before faults.
# But a few faults go before a group, which takes up more of anything else that is off.
_SHUNTS_FIRST, _FEW_FAULTS_FIRST = 0.8, 2.0
# The two parts of a voltage sensor's error. Either alone explains little where both are present.
_PHASOR_ERROR = Group.VOLTAGE_GAIN, Group.ANGLE_OFFSET
# The deviations of that error in instrument transformers, from class 0.5 to class 0.1.
_USUAL_GAINS = np.array([2e-3, 1e-3, 5e-4])
# Meters that show one part of it are not calibrated, so they have some of the other too.
_UNCALIBRATED_GAINS = np.geomspace(2e-3, 1e-4, 7)
# A width that lowers the evidence by more nats than this is ruled out.
_RULED_OUT = 3.0


class _Offer(NamedTuple):
    """A common width for some groups."""

    evidence: float
    groups: tuple[Group, ...]
    width: float

    def taken(self, fit: Fit) -> Fit:
        widths = {**fit.prior.widths, **dict.fromkeys(self.groups, self.width)}
        return fit.changed(prior=replace(fit.prior, widths=widths))


class _Spectrum(NamedTuple):
    """The eigenvalues of some groups' information, and the gradient at zero along each axis."""

    groups: tuple[Group, ...]
    information: Array
    pull: Array

    def evidence(self, widths: Array) -> Array:
        """Of each width, against a width of zero."""
        gain = self.pull**2 / (self.information + 1 / widths[:, None])
        return 0.5 * (gain - np.log1p(self.information * widths[:, None])).sum(axis=1)

    def offer(self, prior: Prior) -> _Offer:
        useful = self.information > ROUNDING * self.information.max(initial=0)
        if not useful.any():
            return _Offer(0.0, self.groups, 0.0)
        told = _Spectrum(self.groups, self.information[useful], self.pull[useful])
        finest = 1 / told.information.max()
        widest = max(((told.pull / told.information) ** 2).max(), finest)
        widest = min(widest, _WIDEST.get(self.groups[0], np.inf))
        widths = np.geomspace(min(0.01 * finest, widest), widest, 80)
        evidence = told.evidence(widths)
        # The widest that is about as good guards against a few large values.
        width = float(widths[evidence >= evidence.max() - 0.5][-1])
        width = max(width, prior.least_widths.get(self.groups[0], 0.0))
        return _Offer(float(evidence.max()), self.groups, width)


def choose_priors(fit: Fit, *, cautious: bool = False) -> Fit:
    """The refitted parameters under the priors that suit them.

    With `cautious` the wiring may still be far off, and any freedom would take a little of that.
    """
    before, sharper, may_retune = fit, False, True
    for _ in range(0 if fit.effort.is_overdrawn else _MOST_PASSES):
        retune = [partial(_retuned, fit)] if may_retune else []
        extend = [partial(_extended, fit, cautious, faults=not sharper)]
        # Beside a large misfit, everything that is in use looks needless.
        ways = extend + retune if fit.dispersion > 2 else retune + extend
        if (changed := next(filter(None, (way() for way in ways)), None)) is None:
            break
        fit.release()
        changed = refit(changed, 4)
        if len(changed.precision) == len(fit.precision) and changed.score > fit.score + _TO_ADD:
            if not may_retune:
                break
            may_retune = False  # the expansion misjudges the widths, and would swing between two
            continue
        fit = changed
        if fit.effort.is_overdrawn or (fit.effort.is_spent and fit.dispersion < 2):
            break
        sharper = is_sharper(before, fit)
    return fit


def is_sharper(before: Fit, after: Fit) -> bool:
    """Whether a misfit remains that the last search could not see. The wiring gets the first try
    at it, since unmetered loads and faults would hide a wrong branch for good."""
    varying = min(before.varying_dispersion, after.varying_dispersion)
    return before.dispersion > _SHARPER_BY * after.dispersion and varying > _PLAIN_MISFIT


def with_charging(fit: Fit) -> Fit:
    """If that accounts for most of a large misfit. Any cable has it; it hides no wrong branch.

    Records bring their own, and more would hide a wrong tap.
    """
    if Group.CHARGING in fit.prior.widths or fit.model.layout.dc or fit.prior.records:
        return fit
    terms = fit.point.terms(Family.SHUNT)
    for spectrum in _spectra(fit, [(Group.CHARGING,)], terms, *fit.projected(terms)):
        offer = spectrum.offer(fit.prior)
        is_physical = offer.width**0.5 * fit.prior.scale < _MOST_CHARGING
        if is_physical and offer.evidence > _TO_ADD + 0.5 * fit.excess:
            return refit(offer.taken(fit), 4)
    return fit


def with_usual_gains(fit: Fit) -> Fit:
    """With the gains and offsets that real voltage meters have, unless the readings rule them out.

    Weak readings do not ask for them, since the impedances and the wiring take them up.
    """
    absent = [(each,) for each in _PHASOR_ERROR if each not in fit.prior.widths]
    if not absent or fit.prior.gains is not None or fit.effort.is_spent:
        return fit
    terms, widths = fit.point.terms(Family.GAIN), {}
    usual = _USUAL_GAINS if len(absent) == len(_PHASOR_ERROR) else _UNCALIBRATED_GAINS
    for spectrum in _spectra(fit, absent, terms, *fit.projected(terms)):
        possible = usual[spectrum.evidence(usual**2) > -_RULED_OUT]
        if len(possible):
            widths[spectrum.groups[0]] = float(possible[0] ** 2)
    if not widths:
        return fit
    return refit(fit.changed(prior=replace(fit.prior, widths={**fit.prior.widths, **widths})), 4)


def with_faulty_meters(fit: Fit) -> Fit:
    """With free factors for the few meters that account for most of a large misfit."""
    terms = fit.point.terms(Family.GAIN)
    total, outlying = _standing_out(fit, _singles(fit, Family.GAIN, terms, *fit.projected(terms)))
    if total < 0.5 * fit.excess:
        return fit
    return refit(fit.changed(replace(fit.parameters, outlying=outlying)), 4)


def with_taps_for_faults(fit: Fit) -> Fit:
    """With a ratio on the recorded branches at which other values stand out, if that is better.

    A tap equals two shunts, or the gains of the meters beyond it. Once those have stood out, no
    expansion leads back.
    """
    parameters, outlying = fit.parameters, dict(fit.parameters.outlying)
    if fit.model.layout.dc or fit.model.layout.phases > 1:
        return fit
    nodes = {
        Family.SHUNT: np.arange(parameters.size),
        Family.GAIN: fit.model.channels.terminal,
    }
    faulty = np.concatenate([at[outlying[each].sum(axis=1) > 0] for each, at in nodes.items()])
    taps = ~np.isnan(fit.prior.recorded_impedance(parameters))
    taps &= np.isin(parameters.pairs, faulty).any(axis=1)
    if not taps.any():
        return fit
    for family, at in nodes.items():
        outlying[family] = outlying[family] & ~np.isin(at, parameters.pairs[taps])[:, None]
    outlying[Family.RATIO] = outlying[Family.RATIO] | taps[:, None]
    try:
        tapped = choose_priors(refit(fit.changed(replace(parameters, outlying=outlying))))
    except LinAlgError:
        return fit
    return tapped if _with_outlier_prices(tapped) < _with_outlier_prices(fit) - _TO_ADD else fit


def _with_outlier_prices(fit: Fit) -> float:
    outlying = fit.parameters.outlying.items()
    return fit.score + sum(_outlier_prices(fit, each) @ flags.ravel() for each, flags in outlying)


def with_mutual_share(fit: Fit) -> Fit:
    """After a Gauss-Newton step in the ratio of mutual to loop impedance that branches share."""
    if fit.model.layout.phases == 1 or not fit.n_branches:
        return fit
    each = fit.point.terms(Family.MUTUAL)
    flow = each.flow * np.repeat(fit.parameters.impedance, each.counts)[:, None]
    common = Terms(each.response, flow, np.array([len(flow)]))
    shared, gradient = fit.projected(common)
    information = common.information(common) / fit.dispersion - shared.T @ shared
    change = np.linalg.solve(information + np.eye(2) / _WIDEST[Group.MUTUAL], gradient)
    share = fit.parameters.mutual_share + complex(*change)
    share *= min(1, _LARGEST_MUTUAL_SHARE / abs(share))
    parameters = fit.stepped(fit.step - fit.root.T @ (shared @ change))
    return fit.changed(replace(parameters, mutual_share=share))


def _families(fit: Fit) -> list[Family]:
    if fit.model.layout.dc:
        return [Family.GAIN]
    return [
        each
        for each, values in fit.parameters.values.items()
        if values.size and each is not Family.SERIES
    ]


def _is_sharp(fit: Fit) -> bool:
    channels = fit.model.channels
    return bool(
        channels.has_angle.any() and fit.model.variance[channels.is_voltage].max() < 100 * FLOOR.vm
    )


def _outlier_prices(fit: Fit, family: Family) -> Array:
    """In the order of `ravel`. A new transformer is about as often off its nominal ratio as not."""
    parameters = fit.parameters
    count = parameters.values[family].size
    prices = np.full(count, np.log(max(count, 1)) + _OUTLIER_MARGIN)
    if family is Family.RATIO:
        is_new_transformer = fit.prior.pair_prices(parameters, parameters.pairs) > 0
        may_have_tap = fit.prior.fault_parts(family, fit.model, parameters)[:, 0]
        prices[is_new_transformer & may_have_tap] = _OUTLIER_REBATE
        prices += TRANSFORMER_PRICE * fit.prior.recorded_as_lines(parameters)
    return prices


def _members(fit: Fit, groups: tuple[Group, ...]) -> tuple[Array, Array]:
    """The groups' places among their family's parts, and the standard deviations at width 1."""
    unit = sum(fit.prior.unit(each, fit.model, fit.parameters) for each in groups)
    unit = (unit * ~fit.parameters.outlying[groups[0].family].reshape(-1, 1)).ravel()
    return np.flatnonzero(unit), np.sqrt(unit[unit > 0])


def _retuned(fit: Fit) -> Fit | None:
    """With better widths, or without the group or the single values that are not needed."""
    value = fit.offset(fit.parameters) + fit.step
    widths, offers = dict(fit.prior.widths), {}
    for group, width in widths.items():
        places, unit = _members(fit, (group,))
        at = fit.coordinates[group.family].ravel()[places]
        root = fit.root[:, at] / (unit * width**0.5)
        kept, axes = (
            eigh(root.T @ root, check_finite=False, driver="evd") if len(at) else (unit, root[:0])
        )
        # Of the prior's variance, the share `kept` is left along each axis.
        kept = np.clip(kept, ROUNDING, 1) * width
        spectrum = _Spectrum((group,), 1 / kept - 1 / width, value[at] / unit @ axes / kept)
        offers[group] = spectrum.offer(fit.prior)
    optional = [each for each in offers if each not in fit.prior.least_widths]
    # One at a time, since two groups may stand in for each other.
    weakest = min(optional, key=lambda each: offers[each].evidence, default=None)
    if weakest and offers[weakest].evidence < _TO_KEEP:
        del widths[weakest]
        return fit.changed(prior=replace(fit.prior, widths=widths))
    better = {group: each.width for group, each in offers.items() if each.width}
    if any(not 1 / _CLOSE_ENOUGH < better[each] / widths[each] < _CLOSE_ENOUGH for each in better):
        return fit.changed(prior=replace(fit.prior, widths=widths | better))
    return _without_outliers(fit, value)


def _without_outliers(fit: Fit, value: Array) -> Fit | None:
    """Backward elimination, back to the width of each value's group."""
    outlying = {family: flags.copy() for family, flags in fit.parameters.outlying.items()}
    entries = [(family, at) for family, flags in outlying.items() for at in np.flatnonzero(flags)]
    if not entries:
        return None
    plain = replace(
        fit.parameters, outlying={each: flags & False for each, flags in outlying.items()}
    )
    usual = {each: fit.prior.variance(each, fit.model, plain) for each in outlying}
    by_family = {each: _outlier_prices(fit, each) for each in dict(entries)}
    at = np.concatenate([fit.coordinates[family][place] for family, place in entries])
    narrow = np.concatenate([usual[family][place] for family, place in entries])
    wide = np.concatenate([fit.variance[family][place] for family, place in entries])
    prices = np.array([by_family[family][place] for family, place in entries])
    stands_out = wide > narrow
    root, value = fit.root[:, at] * stands_out, value[at] * stands_out
    covariance = root.T @ root + np.diag(np.where(stands_out, narrow, 1))
    wide = 0.5 * np.log(np.where(stands_out, wide, 1)).reshape(-1, 2).sum(axis=1)
    left = np.ones(len(entries), bool)
    while left.any():
        blocks = _diagonal_blocks(covariance)[left]
        evidence = np.full(len(entries), np.inf)
        evidence[left] = _statistic(value.reshape(-1, 2)[left], blocks) - np.maximum(
            wide[left] - 0.5 * np.linalg.slogdet(blocks)[1], 0
        )
        weakest = int(np.argmin(evidence - prices))
        if evidence[weakest] > prices[weakest] - _OUTLIER_REBATE:
            break
        left[weakest] = outlying[entries[weakest][0]].reshape(-1)[entries[weakest][1]] = False
        covariance, value = _eliminated(covariance, value, weakest)
    return None if left.all() else fit.changed(replace(fit.parameters, outlying=outlying))


def _extended(fit: Fit, cautious: bool, *, faults: bool) -> Fit | None:
    """With the group, or the single values, that raise the evidence most."""
    offers: list[_Offer] = []
    singles = []
    for family in _families(fit):
        if not faults and family is Family.LOAD:
            continue
        absent = [each for each in Group if each.family is family and each not in fit.prior.widths]
        # Without angles, conductances take up the errors of the conversion and then keep them up.
        if Group.LEAKAGE in absent and not fit.model.channels.has_angle.any():
            absent.remove(Group.LEAKAGE)
        groups: list[tuple[Group, ...]] = [(each,) for each in absent]
        if set(_PHASOR_ERROR) <= set(absent) and fit.model.channels.has_angle.any():
            groups.append(_PHASOR_ERROR)
        size = fit.prior.fault_size(family, fit.model) * (faults or family is not Family.GAIN)
        # Only exact phasors tell a skew from the gains of two meters.
        if not groups and (not size or (family is Family.SKEW and not _is_sharp(fit))):
            continue
        terms = fit.point.terms(family)
        shared, gradient = fit.projected(terms)
        offers += [each.offer(fit.prior) for each in _spectra(fit, groups, terms, shared, gradient)]
        singles += _singles(fit, family, terms, shared, gradient) if size else []
    singles = sorted(singles, key=lambda each: -each[0])[:_MOST_OUTLIERS_AT_ONCE]
    offer = max(offers, key=lambda each: each.evidence, default=_Offer(0.0, (), 0.0))
    total, outlying = _standing_out(fit, singles)
    is_off = fit.dispersion > 2
    if cautious and is_off and max(total, offer.evidence) < _TELLING_SHARE * fit.excess:
        return None
    added = sum(
        flags.sum() - fit.parameters.outlying[each].sum() for each, flags in outlying.items()
    )
    is_shunt = not fit.prior.records and any(each.family is Family.SHUNT for each in offer.groups)
    handicap = 1.0
    if is_off and is_shunt:
        handicap = _SHUNTS_FIRST
    elif is_off and added <= _FEW:
        handicap = _FEW_FAULTS_FIRST
    if offer.evidence - _TO_ADD > handicap * total:
        return offer.taken(fit)
    return fit.changed(replace(fit.parameters, outlying=outlying)) if total else None


def _spectra(
    fit: Fit, choices: Sequence[tuple[Group, ...]], terms: Terms, shared: Array, gradient: Array
) -> Iterator[_Spectrum]:
    own = terms.information(terms) / fit.dispersion if choices else np.zeros((0, 0))
    for groups in choices:
        places, unit = _members(fit, groups)
        if len(places):
            information = own[np.ix_(places, places)] - shared[:, places].T @ shared[:, places]
            fit.effort.spend(10 * len(places) ** 3)
            powers, axes = eigh(
                information * unit * unit[:, None], check_finite=False, driver="evd"
            )
            powers = powers.clip(0) + 100 * ROUNDING * (own.diagonal()[places] * unit**2) @ axes**2
            yield _Spectrum(groups, powers, gradient[places] * unit @ axes)


def _singles(
    fit: Fit, family: Family, terms: Terms, shared: Array, gradient: Array
) -> list[tuple[float, Family, int, Terms]]:
    """The values that would gain by standing out, each on its own."""
    by_value = shared.reshape(len(shared), len(terms), 2)
    blocks = terms.own_information() / fit.dispersion * (1 + 100 * ROUNDING)
    blocks -= np.einsum("kbi,kbj->bij", by_value, by_value)
    parts = fit.prior.fault_parts(family, fit.model, fit.parameters)
    size = fit.prior.fault_size(family, fit.model)
    evidence = _evidence(
        gradient.reshape(-1, 2) * parts, blocks * parts[:, None] * parts[..., None], size
    )
    evidence -= _outlier_prices(fit, family)
    evidence[fit.parameters.outlying[family].ravel()] = 0
    if family is Family.RATIO:
        # The expansion is too rough to tell a tap from a ratio on the line in series with it.
        lines = fit.prior.recorded_as_lines(fit.parameters)
        evidence[lines & (evidence < 2 * evidence[~lines].max(initial=0))] = 0
    return [
        (evidence[at], family, at, terms.taken(np.array([at])))
        for at in np.argsort(-evidence)[:_MOST_OUTLIERS_AT_ONCE]
        if evidence[at] > 0
    ]


def _standing_out(
    fit: Fit, singles: list[tuple[float, Family, int, Terms]]
) -> tuple[float, dict[Family, Array]]:
    """Forward selection: the evidence that is gained, and the flags."""
    outlying = {family: flags.copy() for family, flags in fit.parameters.outlying.items()}
    if not singles:
        return 0.0, outlying
    terms = Terms.joined([each[3] for each in singles])
    shared, gradient = fit.projected(terms)
    information = terms.information(terms) / fit.dispersion
    information += np.diag(100 * ROUNDING * information.diagonal()) - shared.T @ shared
    parts = np.concatenate(
        [fit.prior.fault_parts(each[1], fit.model, fit.parameters)[each[2]] for each in singles]
    )
    information, gradient = information * np.outer(parts, parts), gradient * parts
    sizes = np.array([fit.prior.fault_size(each[1], fit.model) for each in singles])
    by_family = {family: _outlier_prices(fit, family) for family in {each[1] for each in singles}}
    prices = np.array([by_family[family][at] for _, family, at, _ in singles])
    total, left = 0.0, np.ones(len(singles), bool)
    while left.any():
        evidence = _evidence(gradient.reshape(-1, 2), _diagonal_blocks(information), sizes) - prices
        best = int(np.argmax(np.where(left, evidence, -np.inf)))
        # Gains far below the first are mostly the expansion's own error.
        if evidence[best] <= 1e-3 * total:
            break
        total, left[best] = total + evidence[best], False
        outlying[singles[best][1]].reshape(-1)[singles[best][2]] = True
        information[[2 * best, 2 * best + 1], [2 * best, 2 * best + 1]] += sizes[best] ** -2.0
        information, gradient = _eliminated(information, gradient, best)
    return total, outlying


def _evidence(gradient: Array, blocks: Array, size: Array | float) -> Array:
    """Of a value with a prior of this size, or of its own if that is larger."""
    powers, axes = np.linalg.eigh(blocks)
    powers, pull = powers.clip(0), np.einsum("bi,bij->bj", gradient, axes)
    variance = np.zeros((len(pull), 1)) + np.reshape(size, (-1, 1)) ** 2
    variance += ((pull / (powers + 1 / variance)) ** 2).sum(axis=1, keepdims=True)
    return 0.5 * (pull**2 / (powers + 1 / variance) - np.log1p(powers * variance)).sum(axis=1)


def _statistic(vector: Array, blocks: Array) -> Array:
    return 0.5 * np.einsum("bi,bij,bj->b", vector, np.linalg.pinv(blocks, hermitian=True), vector)


def _diagonal_blocks(matrix: Array) -> Array:
    count = len(matrix) // 2
    return matrix.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count)]


def _eliminated(matrix: Array, vector: Array, value: int) -> tuple[Array, Array]:
    own = slice(2 * value, 2 * value + 2)
    share = matrix[:, own] @ np.linalg.pinv(matrix[own, own], hermitian=True)
    return matrix - share @ matrix[own], vector - share @ vector[own]
