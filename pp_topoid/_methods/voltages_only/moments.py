"""The voltages' covariance, and how a branch enters the linearised power flow."""

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.samples import independent_steps, ridged_inverse
from pp_topoid._methods.voltages_only.voltages import Voltages

# The linearised power flow is trusted to this share of the variance across a bus's stiffest
# branch, and no further than this many steps could tell.
_FLOOR = 1e-2
_MOST_STEPS = 20_000
# One profile alone bends into further directions with up to this share of its variance.
_CURVATURE = 3e-6


class Moments:
    """A variable is a free channel of a node, or its complex voltage if the data are circular.

    Attributes:
        index: Nodes by channels: the variable, or −1 for none.
        node: Each variable's node.
        count: The number of real, independent samples that the covariance is worth.
        has_phase: Whether branch weights are complex, b + jg.
    """

    def __init__(self, voltages: Voltages) -> None:
        self.voltages, self.distances = voltages, voltages.distances()
        self.has_phase = voltages.free.shape[1] == 2
        free, values = voltages.free, voltages.values
        if voltages.circular:
            free, values = free[:, :1], (values @ [1, 1j])[:, :, None]
        self.node, channel = np.nonzero(free)
        self.index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        samples = values[:, free]
        covariance = samples.T @ samples.conj() / len(samples)
        apart = self.distances + np.diag(np.full(len(free), np.inf))
        self.floor = (
            _FLOOR * apart.min(axis=1)[self.node] + 1e-11 * covariance.diagonal().real.max()
        )
        self.covariance = covariance + np.diag(self.floor)
        self.log_det = np.linalg.slogdet(self.covariance)[1]
        # A complex step counts once, not twice: at a fixed power factor it holds one number.
        steps = independent_steps((samples.conj() @ ridged_inverse(self.covariance)).real)
        self.count = 1 / (1 / steps + 1 / _MOST_STEPS)

        # The noise of the held voltages is in every difference.
        held = voltages.held.sum(axis=0)
        self.noise_shapes = [
            np.diag(own) + np.outer(own, own) / held[each]
            for each, own in enumerate(channel == np.arange(free.shape[1])[:, None])
        ]
        self.noise_is_stated = voltages.noise is not None
        if voltages.noise is None:
            least = np.linalg.eigvalsh(self.covariance)[0]
            self.first_noise = np.full(free.shape[1], 0.5 * least)
        else:
            self.first_noise = (
                voltages.noise.sum(keepdims=True) if voltages.circular else voltages.noise
            )

    def sources(self) -> int:
        """How many independent fluctuations stand out of the noise and the rounding."""
        values = np.linalg.eigvalsh(self.covariance - np.diag(self.floor))
        spread = np.sqrt(len(values) / self.count)
        noise = self.first_noise.max() * (1 + spread) ** 2
        if not self.noise_is_stated and len(values) > 5 and spread < 0.7:
            noise = values[0] * ((1 + spread) / (1 - spread)) ** 2
        elif not self.noise_is_stated:
            noise = 0
        return int((values > 1.2 * noise + _CURVATURE * values[-1]).sum())

    def partial_correlations(self) -> Array:
        """Nodes by nodes, of the last channel or the phasor; the ground's by zero row sums."""
        spread = (
            np.eye(len(self.index))[self.node]
            * (self.index[self.node, -1] == np.arange(len(self.node)))[:, None]
        )
        spread[:, self.voltages.ground] = -spread.sum(axis=1)
        couplings = spread.T @ ridged_inverse(self.covariance).real @ spread
        scale = np.sqrt(couplings.diagonal()) + 1e-100
        return couplings / np.outer(scale, scale)

    def noise_matrix(self, levels: Array) -> Array:
        return np.diag(self.floor) + np.tensordot(levels, self.noise_shapes, 1)

    def stamps(self, pairs: Array, weights: Array) -> list[tuple[Array, Array]]:
        """Per channel, two matrices with a column per pair, such that A = Σ rows · dropsᵀ.

        A branch adds w·exp(∓jφ)·(Δ ln|V| + jΔθ) to Q + jP at its ends, φ being its mean angle.
        """
        turn = np.exp(1j * self.voltages.load_angles(pairs)) if self.has_phase else 1.0
        at_ends = np.column_stack([weights / turn, -weights * turn])
        signs = np.tile([1.0, -1.0], (len(pairs), 1))
        if self.index.shape[1] == 1:
            return [(self._columns(pairs, 0, at_ends), self._columns(pairs, 0, signs))]
        return [
            (
                self._columns(pairs, 0, each.real) + self._columns(pairs, 1, each.imag),
                self._columns(pairs, channel, signs),
            )
            for channel, each in enumerate((at_ends, 1j * at_ends))
        ]

    def flow_matrix(self, pairs: Array, weights: Array) -> Array:
        parts = [rows @ sp.csr_array(drops).T for rows, drops in self.stamps(pairs, weights)]
        return np.sum(parts, axis=0)

    def _columns(self, pairs: Array, channel: int, values: Array) -> Array:
        # Held voltages have the index −1, and so land in a spare last row.
        matrix = np.zeros((len(self.node) + 1, len(pairs)), values.dtype)
        matrix[self.index[pairs, channel], np.arange(len(pairs))[:, None]] = values
        return matrix[:-1]
