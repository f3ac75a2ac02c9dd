"""The most probable values for one wiring, and the evidence for that wiring."""

from collections.abc import Iterable
from dataclasses import replace
from enum import Enum
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, lapack

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.core.fit.effort import Effort
from pp_topoid._methods.core.fit.prior import Prior
from pp_topoid._methods.core.model.bridges import Bridges
from pp_topoid._methods.core.model.likelihood import Model, Point
from pp_topoid._methods.core.model.parameters import Family, Parameters
from pp_topoid._methods.core.model.terms import Terms

# Gains below this many nats are far inside the error bars.
CONVERGED = 0.05
# Below this reduced χ² a wiring is about right.
NEARLY_RIGHT = 3.0
# The share of a diagonal entry that rounding may take from the information.
ROUNDING = 1e-14
# The algebra bears impedances within this factor of the typical one.
_WIDEST_RANGE = 1e6
_MOST_DAMPINGS = 6
_PLAINLY = 0.2


class Step(Enum):
    """What the residuals are most nearly linear in."""

    IMPEDANCE = "on a tree whose voltages are the noisy readings"
    ADMITTANCE = "in a mesh, or where the powers are the noisy readings"
    THEVENIN = "between the two, by what each branch's ends show on their own"


class Fit:
    """Parameters under a model and a prior, with the Gauss-Newton expansion around them.

    The coordinates are the real and imaginary parts that the prior leaves free. Those of the series
    impedances come first.

    Raises:
        LinAlgError: The grid has no unique power flow.
    """

    def __init__(self, model: Model, prior: Prior, parameters: Parameters, effort: Effort) -> None:
        self.model, self.prior, self.effort = model, prior, effort
        self.last_step = Step.THEVENIN
        size = abs(parameters.impedance) + np.finfo(float).tiny
        bounded = np.clip(size, prior.scale / _WIDEST_RANGE, prior.scale * _WIDEST_RANGE)
        impedance = np.where(
            parameters.impedance == 0, bounded, parameters.impedance / size * bounded
        )
        parameters = parameters.with_impedance(impedance)
        self.variance = {
            each: prior.variance(each, model, parameters) for each in parameters.values
        }
        self.means = {each: prior.mean(each, model, parameters) for each in parameters.values}
        held = {
            family: np.where(self.variance[family] > 0, _parts(values), _parts(self.means[family]))
            for family, values in parameters.values.items()
        }
        self.parameters = parameters.with_values(_as_values(held, parameters))
        terminals, channels = parameters.size * model.layout.phases, model.channels
        rows = max(channels.n_effects, len(channels) // 2)
        effort.spend(20 * terminals**3 + 6 * rows**3)
        with np.errstate(all="ignore"):
            self.point = Point(model, self.parameters)

    def changed(
        self,
        parameters: Parameters | None = None,
        *,
        model: Model | None = None,
        prior: Prior | None = None,
    ) -> "Fit":
        fit = Fit(
            model or self.model, prior or self.prior, parameters or self.parameters, self.effort
        )
        fit.last_step = self.last_step
        return fit

    def release(self) -> None:
        """Frees the derivatives of a fit that is kept but no longer worked on."""
        vars(self).pop("_terms", None)
        self.point.release()

    def best_of(self, guesses: Iterable[Parameters], enough: float = -np.inf) -> "Fit | None":
        """The guess of the least cost, or the first whose cost is low `enough`."""
        best = None
        for parameters in guesses:
            try:
                fit = self.changed(parameters)
            except LinAlgError:
                continue
            if best is None or fit.point.cost < best.point.cost:
                best = fit
            if best.point.cost < enough:
                break
        return best

    @property
    def n_branches(self) -> int:
        return len(self.parameters.pairs)

    @cached_property
    def bridges(self) -> Bridges:
        return Bridges.of(self.model.layout, self.parameters.pairs, self.parameters.size)

    @cached_property
    def coordinates(self) -> dict[Family, Array]:
        """For each family, values by parts: the coordinate, or −1 for what is held."""
        result, count = {}, 0
        for family, variance in self.variance.items():
            free = variance > 0
            result[family] = np.where(free, count + np.cumsum(free).reshape(free.shape) - 1, -1)
            count += int(free.sum())
        return result

    def _gathered(self, tables: dict[Family, Array]) -> Array:
        return np.concatenate([tables[each][self.variance[each] > 0] for each in self.variance])

    @cached_property
    def precision(self) -> Array:
        return 1 / self._gathered(self.variance)

    def offset(self, parameters: Parameters) -> Array:
        """The distance of some values from this fit's prior means."""
        values = parameters.values
        return self._gathered(
            {each: _parts(values[each].ravel() - self.means[each]) for each in values}
        )

    @cached_property
    def _terms(self) -> tuple[Terms, Array]:
        """Those of the values that have a coordinate, and which of their parts do."""
        parts, free = [], []
        for family, variance in self.variance.items():
            used = np.flatnonzero(variance.any(axis=1))
            if len(used) or family is Family.SERIES:
                terms = self.point.terms(family)
                parts.append(terms if len(used) == len(terms) else terms.taken(used))
                free.append(variance[used].ravel() > 0)
        return Terms.joined(parts), np.flatnonzero(np.concatenate(free))

    @property
    def n_residuals(self) -> int:
        return self.point.n_equations * self.model.columns.shape[1]

    @cached_property
    def freedom(self) -> float:
        """Residuals that the values have not used up. One with a narrow prior uses about half."""
        used = self.n_branches * (1 if self.model.layout.dc else 2) / 2 + len(self.precision) / 2
        return max(self.n_residuals - used, self.n_residuals / 4, 1)

    @cached_property
    def dispersion(self) -> float:
        """The reduced χ², if it exceeds 1. The noise counts as that much larger."""
        return max(1.0, 2 * self.point.cost / self.freedom)

    @property
    def varying_dispersion(self) -> float:
        """The share of `dispersion` that is not in the mean readings."""
        mean = self.point.residual[:, 0]
        return float(self.dispersion * (1 - mean @ mean / (2 * self.point.cost + 1e-300)))

    @property
    def excess(self) -> float:
        """The part of the tempered cost that the noise does not explain."""
        return self.freedom / 2 * (1 - 1 / self.dispersion)

    @property
    def is_explained(self) -> bool:
        """Whether the noise accounts for the residuals, allowing for its own estimate."""
        return self.dispersion < 1.1 + 4 * np.sqrt(2 / self.freedom)

    def objective(self, other: "Fit") -> float:
        """Of another fit of the same wiring, with the weights of this one."""
        offset = self.offset(other.parameters)
        return float(other.point.cost / self.dispersion + 0.5 * self.precision @ offset**2)

    @cached_property
    def gradient(self) -> Array:
        """Of the log posterior."""
        terms, free = self._terms
        by_data = terms.gradient(self.point.residual)[free] / self.dispersion
        return by_data - self.precision * self.offset(self.parameters)

    @cached_property
    def _information(self) -> Array:
        terms, free = self._terms
        information = terms.information(terms)
        self.effort.spend(6 * len(terms.flow) ** 2 * self._length + len(free) ** 3)
        if len(free) < len(information):
            information = information[free][:, free]
        information /= self.dispersion
        return information

    @property
    def _length(self) -> int:
        """The operations for one entry of the information: its Gram products and its own passes."""
        return sum(self.point.residual.shape) + 200

    @cached_property
    def _metric(self) -> Array:
        """The prior's precision, and a nat for leaving the range in which the expansion holds."""
        metric = self.precision.copy()
        metric[: 2 * self.n_branches] += np.repeat(abs(self.point.loop_admittance) ** 2, 2)
        return metric

    def _factor(self, damping: float = 1.0) -> Array:
        information = self._information
        if not len(information):
            return information
        diagonal = abs(information.diagonal())
        for exponent in range(8):
            loaded = information.copy()
            np.fill_diagonal(
                loaded, diagonal * (1 + ROUNDING * 100**exponent) + damping * self._metric
            )
            factor, failed = lapack.dpotrf(loaded.T, lower=True, clean=True, overwrite_a=True)
            if not failed:
                return factor
        raise LinAlgError("the information is not positive definite")

    @cached_property
    def root(self) -> Array:
        """R, lower triangular, with the posterior covariance RᵀR."""
        factor = self._factor()
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] if len(factor) else factor

    @cached_property
    def whitened_gradient(self) -> Array:
        return self.root @ self.gradient

    @cached_property
    def step(self) -> Array:
        return self.root.T @ self.whitened_gradient

    @cached_property
    def promised(self) -> float:
        return 0.5 * float(self.whitened_gradient @ self.whitened_gradient)

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """Of each branch's resistance and reactance."""
        series = self.root[:, : 2 * self.n_branches]
        deviations = np.sqrt(np.einsum("ij,ij->j", series, series))
        return deviations[::2], deviations[1::2]

    @cached_property
    def measured(self) -> Array:
        """Branches whose impedance the data tell better than the prior does."""
        series = self.root[:, : 2 * self.n_branches].reshape(len(self.root), self.n_branches, 2)
        series = series / np.sqrt(self.prior.series_parts)
        least = np.linalg.eigvalsh(np.einsum("kbi,kbj->bij", series, series))[:, 0]
        told = least < 0.5 * self.prior.series_variance(self.parameters.impedance)
        return told & ~self.is_common

    @cached_property
    def is_common(self) -> Array:
        """Branches whose drop all sensors share, so that it is the free source's.

        What the linearised conversion seems to tell of them is only the last fit's own angle.
        """
        layout, terminal = self.model.layout, self.model.channels.terminal
        if layout.has_balanced_source or layout.metered[layout.sources].any():
            return np.zeros(self.n_branches, bool)
        sensors = np.bincount(terminal // layout.phases, minlength=self.parameters.size)
        return self.bridges.sums_beyond(sensors) == len(terminal)

    def projected(self, terms: Terms) -> tuple[Array, Array]:
        """For further terms: R times their information with the coordinates, and their gradient.

        The gradient is what is left once the coordinates have taken their step.
        """
        own, free = self._terms
        cross = own.information(terms)
        self.effort.spend(
            12 * len(own.flow) * len(terms.flow) * self._length + 4 * len(free) ** 2 * len(terms)
        )
        shared = self.root @ (cross if len(free) == len(cross) else cross[free])
        shared /= self.dispersion
        gradient = terms.gradient(self.point.residual) / self.dispersion
        return shared, gradient - self.whitened_gradient @ shared

    @cached_property
    def value_prices(self) -> Array:
        return self.prior.value_prices(self.parameters, *self.deviations) * ~self.is_common

    @cached_property
    def score(self) -> float:
        """−log of the wiring's probability, by Laplace's approximation. Lower is better."""
        occam = -np.log(self.root.diagonal()).sum() - 0.5 * np.log(self.precision).sum()
        misfit = self.objective(self) + 0.5 * self.n_residuals * np.log(self.dispersion)
        prices = self.prior.price(self.model, self.parameters) + self.value_prices.sum()
        return float(misfit - min(self.promised, 1.0) + occam + prices)

    def stepped(self, step: Array, curvature: Array | float = 0.0) -> Parameters:
        """After a linear step, with δ / (1 − κ δ) for an impedance's δ and its `curvature` κ."""
        padded = np.append(step, 0.0)
        changes = _as_values(
            {each: padded[at] for each, at in self.coordinates.items()}, self.parameters
        )
        changes[Family.SERIES] = curved(changes[Family.SERIES][:, 0], curvature)[:, None]
        values = self.parameters.values
        return replace(
            self.parameters, values={each: values[each] + changes[each] for each in values}
        )

    def curvatures(self) -> dict[Step, Array]:
        """By kind of step; the one that served last comes first."""
        loop, admittance = self.point.loop_admittance, 1 / self.parameters.impedance
        # A branch that is plainly of one kind keeps its own curvature.
        share = loop / admittance
        kinds = {
            Step.THEVENIN: loop,
            Step.ADMITTANCE: np.where(
                (abs(share) < _PLAINLY) & (self.bridges.far >= 0), loop, admittance
            ),
            Step.IMPEDANCE: np.where(abs(1 - share) < _PLAINLY, loop, 0),
        }
        return {self.last_step: kinds[self.last_step]} | kinds

    def _with_impedances_held(self) -> "Fit | None":
        """The residuals are nearly linear in the other values, however far those are off."""
        rest = slice(2 * self.n_branches, None)
        if not len(self.precision[rest]):
            return None
        information = self._information[rest, rest]
        loaded = information + np.diag(
            self.precision[rest] + 100 * ROUNDING * information.diagonal()
        )
        step = np.zeros(len(self.precision))
        step[rest] = np.linalg.solve(loaded, self.gradient[rest])
        return self.best_of([self.stepped(step)])

    def _corrected(self) -> "Fit | None":
        """After a further full step: the first may only have left the floor of a curved valley."""
        try:
            return self.best_of([self.stepped(self.step, self.curvatures()[self.last_step])])
        except LinAlgError:
            return None

    def descended(self, most_dampings: int) -> "Fit | None":
        """After one step, damped as far as needed. None if no step gains."""
        present, step, damping = self.objective(self), self.step, 1.0
        curvatures = self.curvatures()
        for _ in range(most_dampings):
            best, least = None, np.inf
            for kind, curvature in curvatures.items():
                trial = self.best_of([self.stepped(step, curvature)])
                if trial is not None and (value := self.objective(trial)) < least:
                    best, least, trial.last_step = trial, value, kind
                if present - least > 0.5 * self.promised:
                    break
            if least < present:
                return best
            trial = self._with_impedances_held() if damping == 1 else None
            if trial is not None and present - self.objective(trial) > 0.25 * self.promised:
                return trial
            if best is not None and damping == 1 and most_dampings == _MOST_DAMPINGS:
                trial = best._corrected()
                if trial is not None and present - self.objective(trial) > 0.25 * self.promised:
                    return trial
            if best is not None:
                curvatures = {best.last_step: curvatures[best.last_step]}
            # The damping makes the step's relative changes cost a tenth of what it promised.
            damping = max(10 * damping, 0.2 * self.promised / (self._metric @ step**2))
            step = lapack.dpotrs(self._factor(damping), self.gradient, lower=True)[0]
        return None


def curved(step: Array, curvature: Array | float) -> Array:
    denominator = 1 - curvature * step
    # Passing through an open circuit is fine, landing on it is not.
    return step / np.where(abs(denominator) < 1e-3, 1e-3, denominator)


def refit(
    fit: Fit, most_steps: int = 10, *, worth_below: float = np.inf, converged: float = CONVERGED
) -> Fit:
    """Descends to the nearest optimum. Gives up if the score will stay above `worth_below`."""
    for _ in range(most_steps):
        if fit.promised < converged * max(1, fit.n_branches / 100):
            break
        # While the residuals are large, a step's gain also lowers the dispersion.
        share = min(3 * fit.promised / (fit.point.cost / fit.dispersion + 1), 0.999)
        hope = -0.5 * fit.n_residuals * np.log1p(-share) if fit.dispersion > 1 else 0.0
        if share > 0.99:
            # A guess misses the mean readings by far more than the others, and shunts mend that.
            hope += 0.5 * fit.n_residuals * np.log(fit.dispersion / max(fit.varying_dispersion, 1))
        if fit.score - max(hope, 3 * fit.promised) - fit.value_prices.max(initial=0) > worth_below:
            break
        if (better := fit.descended(_MOST_DAMPINGS if worth_below == np.inf else 2)) is None:
            break
        gain, fit = fit.objective(fit) - fit.objective(better), better
        if gain < converged:
            break
    return fit


def _parts(values: Array) -> Array:
    return np.ascontiguousarray(values, complex).view(float).reshape(-1, 2)


def _as_values(parts: dict[Family, Array], like: Parameters) -> dict[Family, Array]:
    return {
        family: np.ascontiguousarray(each).view(complex).reshape(like.values[family].shape)
        for family, each in parts.items()
    }
