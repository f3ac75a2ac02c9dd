"""What is expected of a grid and its meters before the readings are seen. Prices are in nats."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pp_topoid._methods.arrays import Array, pair_list
from pp_topoid._methods.core.model.bridges import Bridges
from pp_topoid._methods.core.model.channels import Kind
from pp_topoid._methods.core.model.likelihood import Model
from pp_topoid._methods.core.model.parameters import Family, Parameters

# Beyond the choice among N² pairs: room for noise that is not quite Gaussian.
_LOOP_MARGIN = 4.0
# Few branches are transformers.
TRANSFORMER_PRICE = 5.0
# Records are right about most branches: dropping one costs this much, and a spare one is closed
# sooner than an unknown one is built. Beyond its own size, an error costs this much per factor e².
_RECORD_MARGIN, _SPARE_SHARE, _RECORD_TAIL = 3.0, 0.5, 3.0
# A negative resistance occurs only in equivalents; a negative reactance is a series capacitor.
_SIGN_PRICES = (14.0, 10.0)
_SCORES = np.linspace(-8, 4, 49)
_SIGN_TABLES = [-np.log(ndtr(_SCORES) + np.exp(-price)) for price in _SIGN_PRICES]
# A usual x over r, and the deviation of x over the size of the impedance.
_USUAL_X, _X_SPREAD = 0.6, 0.3
# The size of a lone fault: a tap or a phase shift, a meter's factor, a shunt over a typical branch.
_FAULT_SIZES = {Family.RATIO: 0.02, Family.SKEW: 0.02, Family.GAIN: 0.3, Family.SHUNT: 0.01}
# A recorded ratio that differs from 1 by less than this is rounding.
_NO_RATIO = 1e-6


class Group(Enum):
    """Values that share a Gaussian prior of mean zero. The data choose its width, even 0."""

    CHARGING = Family.SHUNT, "susceptance"
    LEAKAGE = Family.SHUNT, "conductance"
    VOLTAGE_GAIN = Family.GAIN, "magnitude"
    ANGLE_OFFSET = Family.GAIN, "angle"
    POWER_GAIN = Family.GAIN, "power"
    UNMETERED_LOAD = Family.LOAD, "load"
    MUTUAL = Family.MUTUAL, "mutual"
    ASYMMETRY = Family.ASYMMETRY, "asymmetry"
    EARTHING = Family.EARTHING, "earthing"

    @property
    def family(self) -> Family:
        return self.value[0]


class Record(NamedTuple):
    """A branch as it is recorded, with the logarithm of its ratio at the lower node."""

    impedance: complex
    ratio: complex = 0j
    closed: bool = True


@dataclass(frozen=True, kw_only=True)
class Prior:
    """An impedance is Gaussian around `typical`, and as wide as it is large, but at least `scale`.

    Attributes:
        widths: The variance of each group that has one, in its `unit`.
        least_widths: What is stated of them.
        records: By rising pair of nodes. Such an impedance is expected within `record_spread` of
            its size, with a heavy tail.
        gains: The sensors' errors, as far as they are known already.
        radial: Whether the grid is said to have no loop.
        ties_x: Whether x is expected in proportion to r. Where no reading tells the two apart, a
            free x would grow without bounds, since that amplifies the noise and lowers the cost.
    """

    typical: complex = 1.0
    scale: float = 1.0
    loop_price: float = 0.0
    junction_price: float = 0.0
    widths: Mapping[Group, float] = field(default_factory=dict)
    least_widths: Mapping[Group, float] = field(default_factory=dict)
    records: Mapping[tuple[int, int], Record] = field(default_factory=dict)
    record_spread: float = 0.03
    gains: Array | None = None
    radial: bool = False
    ties_x: bool = False

    def learnt(self, model: Model, parameters: Parameters, measured: Array) -> "Prior":
        """With the size and the kind of grid that a fit shows, from the branches `measured`."""
        layout, prior = model.layout, self
        if len(impedance := parameters.impedance[measured]):
            angle = np.angle(np.sign(impedance).sum()) if not layout.dc else 0.0
            typical = np.median(abs(impedance)) * np.exp(1j * np.clip(angle, 0, np.pi / 2))
            if self.ties_x:
                typical = np.median(abs(impedance.real)) * (1 + 1j * _USUAL_X)
            prior = replace(self, typical=typical, scale=float(abs(typical)))
        junctions = parameters.size - layout.size
        loop_price = (2 * np.log(layout.size) + _LOOP_MARGIN) * (1 + self.radial)
        loops = layout.count_loops(parameters.pairs, parameters.size)
        # A star and a triangle fit alike, so what else the grid shows decides between them.
        meshed = layout.is_transmission or loops > min(layout.few_loops, max(junctions - 1, 0) / 2)
        # A node can be split in about three ways, and the share that is split is learnt.
        junction_price = np.log(3 * layout.size / (junctions + 0.5))
        if meshed and not self.radial:
            # A star across voltage levels needs one transformer less than its triangle.
            has_many_loops = layout.is_transmission or loops > layout.few_loops
            saves = has_many_loops and np.ptp(layout.vn_kv) > 0
            junction_price = loop_price + 2 + TRANSFORMER_PRICE * saves
        return replace(prior, loop_price=loop_price, junction_price=max(junction_price, 1.0))

    def price(self, model: Model, parameters: Parameters) -> float:
        """Of the wiring. Every node is supplied, so each branch beyond a tree's closes a loop."""
        junctions = parameters.size - model.layout.size
        loops = len(parameters.pairs) - junctions
        return float(
            loops * self.loop_price
            + junctions * self.junction_price
            + self.pair_prices(parameters, parameters.pairs).sum()
        )

    def pair_prices(self, parameters: Parameters, pairs: Array) -> Array:
        levels = parameters.vn_kv[pairs]
        prices = TRANSFORMER_PRICE * (levels[:, 0] != levels[:, 1])
        for row, record in self._recorded(pairs):
            prices[row] = (
                -self.loop_price - _RECORD_MARGIN
                if record.closed
                else -_SPARE_SHARE * self.loop_price
            )
        return prices

    def _recorded(self, pairs: Array) -> list[tuple[int, Record]]:
        ordered = pair_list(pairs) if self.records else []
        return [
            (row, self.records[a, b])
            for row, (a, b) in enumerate(ordered)
            if (a, b) in self.records
        ]

    def recorded_impedance(self, parameters: Parameters) -> Array:
        """NaN for branches without a record."""
        impedance = np.full(len(parameters.pairs), np.nan, complex)
        for row, record in self._recorded(parameters.pairs):
            impedance[row] = record.impedance
        return impedance

    def recorded_as_lines(self, parameters: Parameters) -> Array:
        """Branches whose record has no ratio, and whose ends are on one voltage level."""
        plain, levels = np.zeros(len(parameters.pairs), bool), parameters.vn_kv[parameters.pairs]
        for row, record in self._recorded(parameters.pairs):
            plain[row] = abs(record.ratio) < _NO_RATIO and levels[row, 0] == levels[row, 1]
        return plain

    def value_prices(self, parameters: Parameters, r_std: Array, x_std: Array) -> Array:
        """For each branch: of an unphysical sign, or of being far from its record."""
        prices = sign_prices(parameters.impedance, r_std, x_std)
        for row, record in self._recorded(parameters.pairs):
            prices[row] = _RECORD_TAIL * np.log1p(
                abs(parameters.impedance[row] / record.impedance - 1) ** 2
            )
        return prices

    def series_variance(self, impedance: Array) -> Array:
        return self.scale**2 + abs(impedance) ** 2

    @property
    def series_parts(self) -> Array:
        """The shares of `series_variance` that r and x have."""
        return np.array([1.0, _X_SPREAD**2 if self.ties_x else 1.0])

    def series_mean(self, impedance: Array) -> Array:
        """A heavy tail: an impedance far above the typical one is hardly drawn back to it."""
        return impedance + (self.typical - impedance) * self.scale**2 / self.series_variance(
            impedance
        )

    def mean(self, family: Family, model: Model, parameters: Parameters) -> Array:
        """In the order of `ravel`."""
        mean = np.zeros(parameters.values[family].size, complex)
        if family is Family.GAIN and self.gains is not None and len(self.gains) == len(mean):
            return self.gains
        if family is Family.SERIES:
            # A zero-injection node can trade its star for a mesh, down to being cut off, and the
            # readings do not mind. The true grid is the one in which it is most strongly tied.
            lone = np.pad(model.layout.lone, (0, parameters.size - model.layout.size))
            mean = np.where(
                lone[parameters.pairs].any(axis=1),
                self.typical,
                self.series_mean(parameters.impedance),
            )
            if self.ties_x:
                mean = mean.real + 1j * _USUAL_X * abs(parameters.impedance.real)
        for row, record in (
            self._recorded(parameters.pairs) if family in (Family.SERIES, Family.RATIO) else ()
        ):
            rising = parameters.pairs[row, 0] < parameters.pairs[row, 1]
            mean[row] = (
                record.impedance
                if family is Family.SERIES
                else record.ratio * (1 if rising else -1)
            )
        return mean

    def variance(self, family: Family, model: Model, parameters: Parameters) -> Array:
        """Values by real and imaginary part. A value of no variance stays at its mean."""
        values = parameters.values[family].ravel()
        if family is Family.SERIES:
            size = values.real if self.ties_x else values
            variance = self.series_variance(size)[:, None] * self.series_parts
            for row, record in self._recorded(parameters.pairs):
                variance[row] = (
                    abs(self.record_spread * record.impedance) ** 2
                    + abs(values[row] - record.impedance) ** 2
                )
            return variance
        variance = np.zeros((len(values), 2))
        for group, width in self.widths.items():
            if group.family is family:
                variance += width * self.unit(group, model, parameters)
        if (outlying := parameters.outlying[family].ravel()).any():
            wide = self.fault_size(family, model) ** 2 + abs(values[outlying]) ** 2
            parts = self.fault_parts(family, model, parameters)[outlying]
            variance[outlying] = np.where(parts, wide[:, None], variance[outlying])
        return variance

    def fault_parts(self, family: Family, model: Model, parameters: Parameters) -> Array:
        """Values by real and imaginary part: those that may stand out.

        A tap equals two shunts. Unless the branch is recorded, it is left to those on one voltage
        level, and where they are wide enough for it.
        """
        parts = np.ones((parameters.values[family].size, 2), bool)
        if family is Family.RATIO:
            charging = self.widths.get(Group.CHARGING, 0) * self.unit(
                Group.CHARGING, model, parameters
            )
            room = (
                charging[parameters.pairs, 1].min(axis=1, initial=np.inf)
                * abs(parameters.impedance) ** 2
            )
            parts[:, 0] = (room < (0.1 * _FAULT_SIZES[family]) ** 2) | (
                parameters.values[family][:, 0].real != 0
            )
            prices = self.pair_prices(parameters, parameters.pairs)
            parts[:, 0] = (parts[:, 0] & (prices > 0)) | (prices < 0)
            parts[:, 1] = model.channels.has_angle.any()
        elif family is Family.SKEW:
            parts[:, 1] = False
        elif family is Family.GAIN:
            parts[:, 1] = model.channels.has_angle | (model.channels.kind != Kind.VOLTAGE)
        return parts

    def fault_size(self, family: Family, model: Model) -> float:
        if family is Family.LOAD:
            weights = abs(model.load_shape[model.load_shape != 0])
            return float(1 / weights.sum()) if len(weights) else 0.0
        return _FAULT_SIZES.get(family, 0.0) / (self.scale if family is Family.SHUNT else 1)

    def unit(self, group: Group, model: Model, parameters: Parameters) -> Array:
        """Each value's variance at a width of 1, by real and imaginary part."""
        channels, phases = model.channels, model.layout.phases
        is_voltage = channels.kind == Kind.VOLTAGE
        match group:
            case Group.CHARGING | Group.LEAKAGE:
                # In per unit, a given capacitance weighs with the square of the voltage.
                sizes = (parameters.vn_kv / parameters.vn_kv.max()) ** 2
                return np.outer(sizes, [group is Group.LEAKAGE, group is Group.CHARGING])
            case Group.VOLTAGE_GAIN:
                return np.outer(is_voltage, [1.0, 0.0])
            case Group.ANGLE_OFFSET:
                return np.outer(channels.has_angle, [0.0, 1.0])
            case Group.POWER_GAIN:
                return np.outer(~is_voltage, [1.0, not model.layout.dc])
            case Group.UNMETERED_LOAD:
                return np.ones((parameters.size * phases, 2))
            case Group.EARTHING:
                return np.outer(np.ones(parameters.size), [1.0, 0.0])
        # The wires of a line differ in their distances, and so in their reactances.
        sizes = abs(parameters.impedance) ** 2 + (0.1 * self.scale) ** 2
        if group is Group.ASYMMETRY:
            # On the line to a single meter they cannot be told from the impedance itself.
            loads = np.bincount(channels.terminal[~is_voltage] // phases, minlength=parameters.size)
            sizes *= (
                Bridges.of(model.layout, parameters.pairs, parameters.size).sums_beyond(loads) > 2
            )
        return np.outer(
            np.repeat(sizes, parameters.values[group.family].shape[1]), [group is Group.MUTUAL, 1.0]
        )


def sign_prices(impedance: Array, r_std: Array, x_std: Array) -> Array:
    """−log of the probability that r and x are not negative, up to the price of each exception."""
    return np.interp(impedance.real / r_std, _SCORES, _SIGN_TABLES[0]) + np.interp(
        impedance.imag / x_std, _SCORES, _SIGN_TABLES[1]
    )
