"""The likelihood of a grid, with errors in all readings.

The circuit turns the injected currents c into voltages and flows, G c, and each source's balance
into zero. The residual e = effects − G c has the covariance

    C = Σ_effects + G Σ_c Gᵀ + what no meter explains,

and the sources' voltages and unread currents are free in each column. With those eliminated, the
cost is eᵀ C⁻¹ e / 2. Its derivatives are those of G at the most likely true currents. For complete
phasors this is the errors-in-variables form of I = Y V of Yuan et al.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, lapack

from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.core.model.channels import Channels
from pp_topoid._methods.core.model.layout import PHASE_TURNS, Layout
from pp_topoid._methods.core.model.parameters import Family, Parameters
from pp_topoid._methods.core.model.terms import Terms, real_times

# Clarke's transform. A symmetric line does not couple these three modes; the last is the zero one.
_MODES = np.array([[2, -1, -1], [0, 3**0.5, -(3**0.5)], [2**0.5] * 3]) / 6**0.5
# The place of each entry of a symmetric 3 by 3 matrix among its six values.
_ENTRY = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
_MUTUAL_BY_MODE = np.array([-1.0, -1.0, 2.0])
# A direction this much weaker than the others is rounding.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Model:
    """Readings and their noise.

    Attributes:
        columns: Channels by columns: combinations of the steps that have one step's noise.
        variance: Of each channel's own noise.
        crosstalk: Channels by channels: how a voltage's noise enters the currents computed with it.
        disturbances: Channels by independent noises that many channels share, such as the effect
            of an unmetered load.
        load_shape: By channel: the weights that give the metered load over its mean.
    """

    layout: Layout
    channels: Channels
    columns: Array
    variance: Array
    crosstalk: sp.csr_array
    disturbances: Array
    load_shape: Array

    @cached_property
    def balances(self) -> tuple[Array, Array]:
        """The terminal and the direction of each row that balances a source's current."""
        terminals = self.layout.terminals(self.layout.sources).ravel()
        parts = 1 if self.layout.dc else 2
        terminals = np.repeat(terminals, parts)
        return terminals, self.turn(terminals) * 1j ** (np.arange(len(terminals)) % parts)

    @cached_property
    def crosstalk_transposed(self) -> sp.csr_array:
        return sp.csr_array(self.crosstalk.T)

    def turn(self, terminals: Array) -> Array:
        """The direction of the voltage at these terminals, as far as a sensor there tells it."""
        turns = np.tile(PHASE_TURNS[: self.layout.phases], self.layout.size)
        turns[self.channels.terminal] = self.channels.frame
        return turns[terminals]


class Point:
    """The likelihood at one grid. All but the cost is computed on demand.

    Raises:
        LinAlgError: The grid has no unique power flow.
    """

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.admittance = np.linalg.inv(self._impedance_blocks())
        self._solve_circuit()
        self._eliminate_noise()
        self.residual = self.whitener @ (self.operator @ model.columns)
        self.cost = 0.5 * float(np.vdot(self.residual, self.residual))
        if not np.isfinite(self.cost):
            raise LinAlgError("the cost is not finite")

    def release(self) -> None:
        """Frees what was computed on demand, for a point that is kept but not worked on."""
        for name, member in vars(Point).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _impedance_blocks(self) -> Array:
        values = self.parameters.values
        if self.model.layout.phases == 1:
            return values[Family.SERIES][:, :, None]
        mutual = self.parameters.mutual_share * values[Family.SERIES] + values[Family.MUTUAL]
        even = np.where(
            np.eye(3, dtype=bool), values[Family.SERIES][:, :, None], mutual[:, :, None]
        )
        return even + values[Family.ASYMMETRY][:, _ENTRY]

    @cached_property
    def _first_sides(self) -> tuple[Array, Array]:
        """The factors on a branch's current and on its voltage, at its first node."""
        ratio, skew = (
            self.parameters.ratio[:, None, None],
            np.exp(self.parameters.skew)[:, None, None],
        )
        return skew / ratio.conj(), 1 / (skew * ratio)

    @cached_property
    def matrix(self) -> Array:
        """The admittance matrix over all terminals."""
        layout, parameters = self.model.layout, self.parameters
        size = parameters.size * layout.phases
        matrix = np.diag(np.repeat(parameters.values[Family.SHUNT], layout.phases))
        matrix[: len(layout.known), : len(layout.known)] += layout.known
        if Family.EARTHING in parameters.values:
            # What the earth takes from the neutral returns at the source, not through its phases.
            earthing = np.diag(parameters.values[Family.EARTHING][:, 0])
            earthing[layout.sources[0]] -= earthing.diagonal()
            matrix += np.kron(earthing, np.full((3, 3), 1 / 3))
        ends = layout.terminals(parameters.pairs)
        sides = (np.c_[each.ravel(), -np.ones(len(ends))] for each in self._first_sides)
        stamps = np.einsum("bi,bj,bpq->bipjq", *sides, self.admittance)
        places = ends[:, :, :, None, None] * size + ends[:, None, None]
        np.add.at(matrix.reshape(-1), places.ravel(), stamps.ravel())
        return matrix

    def _solve_circuit(self) -> None:
        """Sets `impedance`, `operator`, and how the rows respond to currents and to sources."""
        model, channels = self.model, self.model.channels
        balanced, balance_direction = model.balances
        self._sources = sources = np.unique(balanced)
        held = self.matrix.copy()
        held[sources] = 0
        held[sources, sources] = abs(self.matrix.diagonal()).max(initial=0) or 1.0
        self.impedance = np.linalg.inv(held)
        self._by_source = self.impedance[:, sources] * held[sources, sources]
        self.impedance[:, sources] = 0

        effects = slice(channels.n_effects)
        gain = 1 + self.parameters.values[Family.GAIN][channels.sensor, 0]
        reading = channels.direction[effects].conj() * gain[effects]

        def rows(voltage: Array) -> Array:
            sensed = channels.observed @ voltage[: channels.observed.shape[1]]
            supplied = self.matrix[balanced] @ voltage
            return np.concatenate(
                [
                    reading[:, None] * sensed[channels.sensor[effects]],
                    balance_direction.conj()[:, None] * supplied,
                ]
            )

        self._by_current, self._rows_by_source = rows(self.impedance), rows(self._by_source)
        self._by_current[
            effects.stop + np.arange(len(balanced)), balanced
        ] = -balance_direction.conj()
        causes = slice(effects.stop, None)
        self._injected = channels.direction[causes] * gain[causes]
        self.operator = np.zeros((len(self._by_current), len(channels)))
        self.operator[effects, effects] = np.eye(effects.stop)
        self.operator[:, causes] = -self._through_causes(self._by_current).real

    def _through_causes(self, by_current: Array) -> Array:
        """From a response to each terminal's current to one to each channel that is a cause."""
        channels = self.model.channels
        causes = slice(channels.n_effects, None)
        response = by_current[:, channels.terminal[channels.sensor[causes]]] * self._injected
        if (unmetered := self.parameters.values[Family.LOAD].ravel()).any():
            drawn = by_current @ (unmetered * self._load_turns)
            response -= np.outer(drawn, self.model.load_shape[causes])
        return response

    @cached_property
    def _load_turns(self) -> Array:
        return np.tile(PHASE_TURNS[: self.model.layout.phases], self.parameters.size)

    @cached_property
    def _free_voltages(self) -> Array:
        """Sources' terminals by unknowns. An island without angle readings needs no reference."""
        model, channels, layout = self.model, self.model.channels, self.model.layout
        along = np.diag(model.turn(self._sources))
        if layout.dc:
            return along
        turns = channels.has_angle.any() * np.ones(len(layout.sources), bool)
        read = channels.terminal[channels.has_angle] // layout.phases
        if len(layout.sources) > 1 and not set(layout.sources.tolist()) <= set(read.tolist()):
            island = layout.islands(self.parameters.pairs, self.parameters.size)
            own = island[layout.sources]
            turns = np.isin(own, island[read])
            turns[np.setdiff1d(np.arange(len(own)), np.unique(own, return_index=True)[1])] = True
        if layout.has_balanced_source:
            along = along.reshape(len(along), -1, layout.phases).sum(axis=2)
        return np.c_[along, 1j * along[:, np.repeat(turns, along.shape[1] // len(turns))]]

    def _eliminate_noise(self) -> None:
        """Sets `whitener`, which leaves independent residuals of unit variance."""
        model = self.model
        self._by_noise = self.operator + (model.crosstalk_transposed @ self.operator.T).T
        spread = np.c_[self._by_noise * np.sqrt(model.variance), self.operator @ model.disturbances]
        covariance = spread @ spread.T
        own = covariance.diagonal()
        np.fill_diagonal(covariance, own * (1 + 1e-13) + 1e-6 * model.variance.min())
        self.factor, failed = lapack.dpotrf(covariance, lower=True, clean=True)
        if failed:
            raise LinAlgError("the residuals' covariance is singular")
        inverse = lapack.dtrtri(self.factor, lower=True)[0]

        terminal, part = model.channels.free.T
        unread = self._by_current[:, terminal] * model.turn(terminal) * 1j**part
        free = inverse @ np.c_[self._rows_by_source @ self._free_voltages, unread].real
        scale = np.linalg.norm(free, axis=0) + np.finfo(float).tiny ** 0.5
        axes, lengths, mixes = thin_svd(free / scale)
        used = lengths > _RANK_TOLERANCE
        along = axes[:, used].T @ inverse
        self.whitener = inverse - axes[:, used] @ along
        self._free_by_residual = (mixes[used].T / lengths[used] / scale[:, None]) @ along
        self.n_equations = len(inverse) - int(used.sum())

    @cached_property
    def whitening(self) -> Array:
        """From the channels to the whitened residuals."""
        return self.whitener @ self.operator

    @cached_property
    def noise_whitening(self) -> Array:
        """The same from each channel's own noise."""
        return self.whitener @ self._by_noise

    @cached_property
    def _causes_by_residual(self) -> Array:
        """The most likely error of each cause."""
        own = self.model.variance[:, None] * (self.noise_whitening.T @ self.whitener)
        return (own + self.model.crosstalk @ own)[self.model.channels.n_effects :]

    @cached_property
    def _voltage_by_cause(self) -> Array:
        return self._through_causes(self.impedance)

    @cached_property
    def _voltage_by_residual(self) -> Array:
        count = self._free_voltages.shape[1]
        sources = self._by_source @ (self._free_voltages @ self._free_by_residual[:count])
        return sources - real_times(self._voltage_by_cause, self._causes_by_residual)

    @cached_property
    def estimator(self) -> Array:
        """Terminals by channels: the most likely voltages, given the readings of a step."""
        estimator = real_times(self._voltage_by_residual, self.operator)
        estimator[:, self.model.channels.n_effects :] += self._voltage_by_cause
        return estimator

    @cached_property
    def voltage(self) -> Array:
        """The most likely true voltages, as nodes by phases by columns."""
        voltage = real_times(self.estimator, self.model.columns)
        return voltage.reshape(self.parameters.size, self.model.layout.phases, -1)

    @cached_property
    def response(self) -> Array:
        """Of the whitened residuals to an injected current, as nodes by phases by rows."""
        response = real_times(self._by_current.T, self.whitener.T)
        return response.reshape(self.parameters.size, self.model.layout.phases, -1)

    def thevenin(self, *, cleaned: bool) -> Array:
        """Nodes by nodes: the impedance that a balanced current meets between them.

        With `cleaned` it is that of the most likely voltages, which a current cannot move where
        the voltage readings are far more exact than the powers.
        """
        phases, size = self.model.layout.phases, self.parameters.size
        matrix = self.impedance
        if cleaned:
            matrix = matrix - 0.5 * self._voltage_by_residual @ self._by_current
        if phases > 1:
            blocks = matrix.reshape(size, phases, size, phases)
            matrix = np.einsum("p,ipjq,q->ij", _MODES[0], blocks, _MODES[0])
            matrix = matrix / self.mode_shares[0]
        return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T

    @cached_property
    def effective_thevenin(self) -> Array:
        return self.thevenin(cleaned=True)

    @cached_property
    def loop_admittance(self) -> Array:
        """κ: a change δ of a branch's impedance acts like the linear step δ / (1 + κ δ)."""
        impedance = self.parameters.impedance
        return (1 - self.effective_thevenin[*self.parameters.pairs.T] / impedance) / impedance

    @cached_property
    def mode_shares(self) -> Array:
        """Each mode's impedance over the loop impedance."""
        if self.model.layout.phases == 1:
            return np.ones(1)
        return 1 + self.parameters.mutual_share * _MUTUAL_BY_MODE

    def in_modes(self, values: Array) -> Array:
        return values if self.model.layout.phases == 1 else _MODES @ values

    @cached_property
    def _branch_phases(self) -> tuple[Array, Array]:
        """The response to a voltage in series with each branch and phase, and the current there."""
        first, second = self.parameters.pairs.T
        by_current, by_voltage = self._first_sides
        times = np.multiply if self.model.layout.phases == 1 else np.matmul
        return (
            times(self.admittance, self.response[first] * by_current - self.response[second]),
            times(self.admittance, self.voltage[first] * by_voltage - self.voltage[second]),
        )

    @cached_property
    def branch_modes(self) -> tuple[Array, Array]:
        """The same by mode."""
        response, flow = map(self.in_modes, self._branch_phases)
        return response, flow

    def series_terms(self, response: Array, flow: Array) -> Terms:
        """The derivatives by the impedance of branches with these modes."""
        return Terms.of(response, flow * self.mode_shares[:, None])

    def terms(self, family: Family) -> Terms:
        """The derivatives by all values of a family, in the order of `ravel`."""
        response, voltage, (series, flow) = self.response, self.voltage, self._branch_phases
        match family:
            case Family.SERIES:
                return self.series_terms(*self.branch_modes)
            case Family.MUTUAL:
                flow = self.in_modes(flow) * _MUTUAL_BY_MODE[:, None]
                return Terms.of(self.in_modes(series), flow)
            case Family.ASYMMETRY:
                rows, columns = np.divmod(np.argsort(_ENTRY.ravel(), kind="stable"), 3)
                each = Terms.of(series[:, rows], flow[:, columns])
                return replace(each, counts=np.tile(np.bincount(_ENTRY.ravel()), len(series)))
            case Family.EARTHING:
                returned = response[self.model.layout.sources[0]] - response
                return Terms.of(self.in_modes(returned)[:, 2:], self.in_modes(voltage)[:, 2:])
            case Family.RATIO | Family.SKEW:
                # The current changes with the conjugate of the ratio, and against a skew.
                first, (by_current, by_voltage) = self.parameters.pairs[:, 0], self._first_sides
                fed = response[first] * by_current * (1 if family is Family.RATIO else -1)
                return Terms.of(
                    np.concatenate([series, fed.conj()], axis=1),
                    np.concatenate([voltage[first] * by_voltage, flow.conj()], axis=1),
                )
            case Family.SHUNT:
                return Terms.of(-response, voltage)
            case Family.LOAD:
                shape = self.model.load_shape @ self._cleaned_columns
                drawn = -self._load_turns[:, None, None] * shape
                return Terms.of(response.reshape(len(drawn), 1, -1), drawn)
            case Family.GAIN:
                return self._gain_terms()

    @cached_property
    def _cleaned_columns(self) -> Array:
        """With the most likely true values of the causes."""
        cleaned = self.model.columns.copy()
        cleaned[self.model.channels.n_effects :] -= self._causes_by_residual @ (
            self.operator @ cleaned
        )
        return cleaned

    def _gain_terms(self) -> Terms:
        channels = self.model.channels
        effects, sensed = channels.n_effects, channels.observed.shape[0]
        readings = np.zeros((len(channels), len(self.whitener)))
        readings[:effects] = self.whitener[:, :effects].T
        response = channels.phasors(readings).conj()
        by_terminal = self.response.reshape(-1, len(self.whitener))
        response[sensed:] = by_terminal[channels.terminal[sensed:]]
        flow = channels.phasors(self._cleaned_columns)
        voltage = self.voltage.reshape(-1, flow.shape[1])
        flow[:sensed] = channels.observed @ voltage[: channels.observed.shape[1]]
        return Terms.of(response[:, None], flow[:, None])
