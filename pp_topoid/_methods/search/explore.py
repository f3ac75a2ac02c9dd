"""The whole search: several starts, each with its shunt prior, and the best of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import Climb, thinned, trials_for
from pp_topoid._methods.search.fit import Fit, polished, refit
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.search.outcome import ROUNDING_COST, Outcome, Patch, Walked, is_explained
from pp_topoid._methods.search.score import MARGIN, score
from pp_topoid._methods.search.shunts import shunt_precision, with_shunts

# Residuals, against the noise, of a fit that is about right and of a start that cannot rival it.
_NEAR, _HOPELESS = 3.0, 100.0
_MOST_WALKS = 4
_LEAST_NODES_FOR_PATCHES = 150
_MOST_PATCHES, _TRIALS_PER_PATCH = 5, 150


@dataclass(frozen=True, kw_only=True)
class Explorer:
    """Runs the search.

    Attributes:
        vn_kv: Each node's voltage level; a branch between two levels may have a tap.
        shunts: Whether the model has shunts at all.
        rewire: If false, only values and shunts are fitted.
        walk: A wider search around a fit, for where single moves leave doubts.
        always_walk: Whether single moves may overlook a rival, as when loads move together.
        patch: The suspect part of a large grid, apart from the nodes that are done.
    """

    vn_kv: Array
    tick: Callable[[str], None]
    shunts: bool = True
    rewire: bool = True
    walk: Callable[[Fit], Walked | None] | None = None
    always_walk: bool = False
    patch: Callable[[Fit, Array], Patch | None] | None = None

    def best(self, starts: Iterable[Fit], spare: Iterable[Fit] = ()) -> Outcome:
        """Starts are drawn only until one leads to an answer without doubts.

        The spare ones are drawn if no other fits, or if loops are in doubt although the data are
        good enough to settle most branches.
        """
        outcomes: list[Outcome] = []
        for start in self._promising(starts, spare, outcomes):
            outcomes.append(last := self._widened(self._settle(start)))
            if last.is_final:
                return last
            # A walk has seen the rivals of a tree with few doubts.
            if self.walk and last.fits and last.fit.is_radial and last.certainty > 0.9:
                break
        if not outcomes:
            raise NotIdentifiableError(
                "No grid could be fitted to these readings. Check their units and signs, and "
                "that the loads vary from step to step."
            )
        if len(outcomes) == 1:
            return outcomes[0]
        widest = np.min([each.fit.shunt_precision for each in outcomes], axis=0)
        winner = min(outcomes, key=lambda each: score(refit(with_shunts(each.fit, widest))))
        for other in outcomes:
            if other is not winner:
                rival = winner.climb.note(refit(with_shunts(other.fit, winner.fit.shunt_precision)))
                offset = score(rival) - score(other.fit)
                winner.climb.visited += [
                    (value + offset, keys) for value, keys in other.climb.visited
                ]
        return winner

    def _promising(
        self, starts: Iterable[Fit], spare: Iterable[Fit], outcomes: list[Outcome]
    ) -> Iterator[Fit]:
        """The starts that may beat the `outcomes` so far.

        Once a tree has proved far off, the rest wait too, and then go in the order of their fit.
        """
        waiting: list[Fit] = []
        for group in (starts, spare):
            for start in (self._prepared(each) for each in group if each.cost < np.inf):
                best = min((each.fit.dispersion for each in outcomes), default=np.inf)
                if best < _NEAR and start.dispersion > _HOPELESS:
                    continue
                start = self._straightened(start)
                if start.dispersion > _NEAR and self.walk and (start.is_radial or waiting):
                    waiting.append(start)
                else:
                    yield start
            if any(each.fits and (each.certainty < 0.7 or each.fit.is_radial) for each in outcomes):
                return
        # A mesh has branches to spare, so it is nearer than a tree that fits as well.
        for start in sorted(waiting, key=lambda each: each.dispersion * 10**each.is_radial):
            if not any(each.fits for each in outcomes):
                yield start

    def _straightened(self, start: Fit) -> Fit:
        """A tree after a walk, unless that gains so little that it may only mimic a loop."""
        tree = start
        for _ in range(_MOST_WALKS if start.is_radial else 0):
            if is_explained(tree) or (walked := self._walked(tree)) is None:
                break
            before, tree = tree, min(tree, self._prepared(walked.fit), key=score)
            if tree.dispersion > 0.9 * before.dispersion:
                break
        return tree if tree.dispersion < max(0.2 * start.dispersion, _NEAR) else start

    def _prepared(self, fit: Fit) -> Fit:
        if not self.shunts or np.isfinite(fit.shunt_precision).any():
            return fit
        fit = refit(fit, most_steps=5)
        # Shunts would hide a nearly right start's wrong branches.
        if fit.dispersion < 1.5:
            return fit
        return refit(with_shunts(fit, self._precision(fit)), most_steps=5)

    def _patched(self, fit: Fit) -> Fit:
        done = np.zeros(fit.model.layout.size, bool)
        for _ in range(_MOST_PATCHES):
            if self.patch is None or (patch := self.patch(fit, done)) is None:
                break
            found = (
                Climb(self.tick, min(trials_for(patch.fit), _TRIALS_PER_PATCH)).run(patch.fit).fit
            )
            other = fit
            if len(np.setxor1d(tm.keys(found.terms), tm.keys(patch.fit.terms))):
                # The held terms need to follow only if a gross error had pulled them.
                steps = 3 if fit.dispersion > _NEAR else 0
                other = min(fit, refit(patch.whole(found), most_steps=steps), key=score)
            # Once a gross error has gone, smaller ones show.
            done[patch.centres] = other.dispersion > 0.5 * fit.dispersion
            fit = other
        return fit

    def _settle(self, fit: Fit) -> Outcome:
        if self.rewire and self.patch and fit.model.layout.size >= _LEAST_NODES_FOR_PATCHES:
            fit = self._patched(thinned(fit))
        for _ in range(3):
            climb = Climb(self.tick, trials_for(fit) if self.rewire else 0)
            here = climb.run(fit)
            if not self.shunts or _alike(precision := self._precision(here.fit), here.fit):
                break
            fit = with_shunts(here.fit, precision)
        if here.fit.cost < np.inf and here.fit.point.cost < 0.1 * here.fit.freedom:
            here = Surroundings(self._exact(here.fit))
        return Outcome(here, climb)

    def _walked(self, fit: Fit) -> Walked | None:
        self.tick(f"{len(fit.pairs)} branches")
        return self.walk(fit) if self.walk and self.rewire and fit.cost < np.inf else None

    def _widened(self, outcome: Outcome) -> Outcome:
        for _ in range(_MOST_WALKS):
            settled = outcome.is_final and not self.always_walk
            if settled or (walked := self._walked(outcome.fit)) is None:
                break
            other = min(map(outcome.climb.note, walked.fits), key=score)
            gain = score(outcome.fit) - score(other)
            if gain > 1:
                outcome = self._settle(other)
            elif walked.closer is not None and len(walked.closer.terms) == len(outcome.fit.terms):
                # A tie at the noise assumed may be none at the precision of simulated data.
                closer = self._exact(outcome.climb.note(walked.closer))
                if closer.cost < 0.5 * outcome.fit.cost:
                    outcome, gain = Outcome(Surroundings(closer), outcome.climb), MARGIN
            outcome.climb.rivalled = np.r_[outcome.climb.rivalled, walked.rivalled]
            outcome = replace(outcome)  # its certainty has changed
            if gain < MARGIN:
                break
        return outcome

    def _exact(self, fit: Fit) -> Fit:
        """Data far more exact than the noise assumed need no prior, and deserve more steps."""
        fit = polished(fit)
        if not self.shunts or fit.model.expected_cost < 2 * (len(fit.pairs) + len(self.vn_kv)):
            return fit
        free = polished(with_shunts(fit, np.where(self._possible(fit), 0.0, np.inf)))
        return free if free.cost < 0.1 * fit.cost and fit.cost > ROUNDING_COST else fit

    def _possible(self, fit: Fit) -> Array:
        """Nodes with a branch, new or known: beside the latter may be a line open at one end."""
        group = fit.model.layout.group
        possible = np.bincount(group)[group] > 1
        possible[fit.pairs] = True
        return possible

    def _precision(self, fit: Fit) -> Array:
        if fit.dispersion > _NEAR:  # a prior learnt from a wrong grid would keep it wrong
            return np.where(self._possible(fit), 0.0, np.inf)
        tapped, pairs = np.zeros(len(self.vn_kv), bool), fit.pairs
        tapped[pairs[self.vn_kv[pairs[:, 0]] != self.vn_kv[pairs[:, 1]]]] = True
        return shunt_precision(fit, self._possible(fit), tapped)


def _alike(precision: Array, fit: Fit) -> bool:
    """Whether the new prior would change nothing that matters."""
    old = fit.shunt_precision
    if (np.isfinite(precision) != np.isfinite(old)).any():
        return False
    new, old = precision[np.isfinite(old)], old[np.isfinite(old)]
    return bool(((new <= 4 * old) & (old <= 4 * new)).all())
