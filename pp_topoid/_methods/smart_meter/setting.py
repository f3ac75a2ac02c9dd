"""One linearisation and one noise level, with the steps compressed for the search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, components, pairs_of
from pp_topoid._methods.likelihood.noise import distances
from pp_topoid._methods.likelihood.signals import Variances
from pp_topoid._methods.placing import Branches, inherited
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.model import Layout
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.model import ANGLE_SPREAD, MeterModel, MeterPoint, references_of
from pp_topoid._methods.smart_meter.patterns import by_cause, patterns_of, strays_of
from pp_topoid._methods.smart_meter.readings import VM, P, Readings
from pp_topoid._methods.smart_meter.states import States

# Without q nothing tells the angle of an impedance, and a free one would inflate q's noise.
_ANGLE_SPREAD_WITHOUT_Q = 0.01
# At one power factor a loose angle would chase what the linearisation leaves.
_ANGLE_SPREAD_IN_STEP = 0.15
_GAIN_PER_NOISE = 0.5
_LOSS_SHARE = 0.05  # of the supply
_FIRST_DISPERSION = 30.0
# A new linearisation lowers the variance of its error at least this much.
_GAIN_PER_ROUND = 30.0


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a search holds fixed.

    Attributes:
        reactive: The variance of q/p around its assumed value, where q is not read.
        hidden: Whether new branches may end at nodes without a voltage reading.
        uses_mean: Whether the mean readings count. Without them shunts hardly show.
        tolerant: Whether patterns that no metered load causes count as noise.
        age: How often the states have been linearised anew at a grid that fits.
        dispersion: That of the last fit. If only the prior holds the angles, it must keep up.
        losses: The variance that ill-known losses add to the sources' powers in any one column.
    """

    problem: Problem
    states: States
    noise: Variances
    reactive: float = 0.15**2
    hidden: bool = False
    uses_mean: bool = False
    tolerant: bool = False
    age: int = 0
    dispersion: float = _FIRST_DISPERSION
    losses: float = 0.0

    @property
    def readings(self) -> Readings:
        return self.states.readings

    @property
    def radial(self) -> bool:
        """Whether only trees are searched. What an unknown q does would pass for loops."""
        return self.hidden or bool(self.readings.assumed.any())

    @property
    def exact(self) -> bool:
        return not any(nz.as_levels(self.states, self.noise))

    @property
    def weighting(self) -> Variances:
        """The noise, or what the linearisation is good for if that is more."""
        floor = nz.FLOOR if self.uses_mean else nz.FLOOR_WITHOUT_MEAN
        early = np.array(nz.FIRST_FLOOR) / _GAIN_PER_ROUND**self.age
        return Variances(*np.max([self.noise, floor, early], axis=0).tolist())

    @cached_property
    def white(self) -> Array:
        """Each row's variance from the meters' noise."""
        return np.array(self.weighting) @ nz.shapes(self.states)

    @cached_property
    def patterns(self) -> Array:
        """The mean, and the patterns in which the rows vary beyond their noise."""
        patterns = patterns_of(self.states, self.white)
        if patterns.shape[1] < 3:
            raise NotIdentifiableError(
                "The readings hardly vary beyond their noise, so any tree fits them. Add steps in "
                "which the loads differ from each other."
            )
        return patterns

    @cached_property
    def columns(self) -> Array:
        patterns = self.patterns
        if self.tolerant:
            patterns = by_cause(patterns, self.white, self.readings)[0]
        return np.ascontiguousarray(patterns[:, 0 if self.uses_mean else 1 :])

    @cached_property
    def strays(self) -> Array:
        return strays_of(self.states, self.white) if self.tolerant else self.patterns[:, :0]

    @cached_property
    def variances(self) -> Array:
        variances = self.white + self.reactive * nz.reactive_shape(self.states, self.columns)
        variances.reshape(3, -1)[P:, self.readings.sources] += self._stray_supply
        return np.where(self.readings.free.ravel(), np.inf, variances)

    @property
    def _stray_supply(self) -> Array:
        """The variance of the sources' powers in any one column, beyond their meters' noise.

        Errors of the meters' gains and of the losses follow the load, so they do not average out.
        """
        share = 0.0 if self.exact else _GAIN_PER_NOISE * self.noise.relative**0.5
        # Until the angles are known, and wherever r and x stay unknown, so do the losses.
        is_rough = self.age == 0 or self.states.in_step
        # A power that is not read must be taken from the balance, however.
        is_needed = np.delete(self.readings.free[P], self.readings.sources).any()
        share += _LOSS_SHARE * (is_rough and not is_needed)
        swings = self.patterns.reshape(3, self.readings.size, -1)[P:, self.readings.sources, 1:]
        return self.losses + share**2 * np.sum(swings**2, axis=(0, 2))

    @cached_property
    def preferred_references(self) -> Array:
        """Against a central node the angles swing least, which suits the linearisation best.

        Only the sources' angles have a meaning from one island to another, should two be joined.
        """
        readings = self.readings
        if len(readings.sources) > 1:
            return readings.sources
        meters = np.flatnonzero(readings.read[VM])
        vm = self.states.values[VM][np.ix_(meters, readings.sample(200))]
        remoteness = np.sqrt(distances(vm - vm.mean(axis=1, keepdims=True))).sum(axis=1)
        return np.r_[meters[np.argmin(remoteness)], readings.sources]

    def layout(self, size: int) -> Layout:
        readings, extra = self.readings, size - self.readings.size
        allowed = self.problem.allowed_pairs()[np.ix_(readings.nodes, readings.nodes)]
        open_ = np.r_[allowed.any(axis=1), np.ones(extra, bool)]
        if not self.hidden:
            open_[: readings.size] &= ~readings.free[VM]
        allowed = np.pad(allowed, (0, extra), constant_values=True) & np.outer(open_, open_)
        np.fill_diagonal(allowed, False)
        group = components(pairs_of(readings.known), size)
        swings = self.patterns[: readings.size, 1:]
        return Layout(
            allowed=allowed,
            distance=np.pad(distances(swings), (0, extra)),
            group=group,
            idle=~np.isin(group, group[np.flatnonzero(~readings.idle)]),
        )

    def fit(self, pairs: Array, admittance: Array, like: Fit | None = None) -> Fit:
        """Nodes beyond those of the readings are junctions. Others keep their shunts of `like`."""
        readings, states = self.readings, self.states
        layout = self.layout(max(readings.size, pairs.max(initial=0) + 1))
        without_q = readings.assumed.sum() > 0.5 * readings.read[P].sum()
        spread = _ANGLE_SPREAD_IN_STEP / self.dispersion**0.5 if states.in_step else ANGLE_SPREAD
        model = MeterModel(
            layout=layout,
            columns=self.columns,
            variances=self.variances,
            strays=self.strays,
            known=readings.known,
            turn=states.turn,
            load=states.load,
            references=references_of(layout.group, pairs, self.preferred_references),
            angle_spread=_ANGLE_SPREAD_WITHOUT_Q if without_q else spread,
        )
        if model.constraints < 1:
            raise NotIdentifiableError(
                "Too many buses lack a voltage or a power reading: what is read obeys no "
                "equation that could test a grid. Add the missing quantities."
            )
        fit = Fit.of_branches(model, pairs, admittance)
        if like is not None:
            count = layout.size if np.array_equal(like.pairs, pairs) else readings.size
            shunt = tm.is_shunt(like.terms) & (like.terms[:, 0] < count)
            fit.shunt_precision[:count] = like.shunt_precision[:count]
            fit = fit.with_terms(
                np.r_[fit.terms, like.terms[shunt]], np.r_[admittance, like.values[shunt]]
            )
        if self.hidden and fit.cost < np.inf:
            voltage = point_of(fit).voltage[:, int(self.uses_mean) :]
            layout.distance[:] = distances(voltage.real)
        return fit

    def refit(self, fit: Fit) -> Fit:
        return self.fit(fit.pairs, fit.admittance, fit)


def point_of(fit: Fit) -> MeterPoint:
    assert isinstance(fit.point, MeterPoint)
    return fit.point


def voltage_levels(setting: Setting, fit: Fit) -> Array:
    """vn_kv of all nodes, the junctions too."""
    levels = setting.problem.vn_kv[setting.readings.nodes]
    if (extra := fit.model.layout.size - len(levels)) == 0:
        return levels
    none = np.zeros(len(fit.pairs))
    branches = Branches(fit.pairs, 1 / fit.admittance, none, none)
    return inherited(branches, np.r_[levels, np.full(extra, np.nan)])
