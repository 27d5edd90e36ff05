"""A few trial paths, on noise of their own, that tell how to sample a functional well."""

from dataclasses import dataclass

import numpy as np

from ppdesym.solver.means.rare_events import RareEvent, Search
from ppdesym.solver.means.samplers import Functional, KnownMean, evaluate
from ppdesym.solver.paths.draws import Noise, Proposal, Stored, bridged, fill_randomly
from ppdesym.solver.paths.grid import Grid
from ppdesym.solver.paths.model import Model
from ppdesym.solver.paths.noise import RandomStream
from ppdesym.solver.paths.walk import Walk

_PATHS = 64  # enough to see a dominant direction; each is run again for every leading coordinate
_SCREENING_PATHS = 8, 16  # for first looks among many coordinates; fewer could not rule a dominant direction out
# For each round of the search for a rare event; more find rarer ones, at a cost to every flat payoff.
_RARE_PATHS = 2048
_MOST_NUMBERS = 2**23  # of noise held at once: 64 MB
_LEADING = 32  # bridge coordinates that a proposal rotates; the cost for each path grows with their square
_MOST_LEADING = 128  # with more factors than this, rotating would cost more than stepping
_NUDGE = 0.25  # in standard deviations; wide enough to carry some paths across a jump, and narrow enough to be a slope
_DOMINANT_SHARE = 0.6  # of the squared gradient; with less in one direction, weights add more noise than they remove
_WIDTH = 1.4  # a wider proposal flattens the tails more, but its weights vary more in the bulk
_WIDEST = 8.0  # events further out than a few times this have chances too small to matter
_ENOUGH_HITS = 32  # to estimate a direction from; asking for more would scale the noise further from the true law
_FAR = 1e6  # times a path's mean: where g's slope is taken for its slope at infinity


@dataclass(frozen=True)
class Pilot:
    centre: float  # near the mean; subtracting it quietens the weighted estimators
    proposal: Proposal | None
    deterministic: bool  # no path that f or g can feel has any noise
    excursion: float  # the largest departure from `centre` seen, also on widened paths
    events: tuple[RareEvent, ...] = ()
    check: KnownMean | None = None


def run_pilot(model: Model, shared: tuple[Functional, Noise], grid: Grid) -> Pilot:
    return _Trials(model.walk(grid), *shared).run()


class _Trials:
    def __init__(self, walk: Walk, functional: Functional, noise: Noise) -> None:
        self._walk, self._functional, self._noise, self._draws = walk, functional, noise, 0
        steps, factors = walk.grid.steps, walk.layout.factors
        self._extras = walk.layout.uniforms[walk.model.step_kernel(functional.linear)]
        self._dimensions = steps * factors
        self._leading = min(self._dimensions, max(_LEADING // max(factors, 1), 1) * factors)
        self._most_paths = _MOST_NUMBERS // (steps * (factors + self._extras) + walk.rows)

    def _draw(self, lanes: int) -> tuple[np.ndarray, np.ndarray]:
        self._draws += 1
        coordinates = np.empty((self._dimensions, lanes))
        uniforms = np.empty((self._walk.grid.steps, self._extras, lanes))
        stream = RandomStream((*self._noise.key, self._draws), lanes, self._walk.model.compiled)
        fill_randomly(stream, coordinates, uniforms)
        return coordinates, uniforms

    def _values(self, coordinates: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """These paths never enter an estimate, so one that fails is only passed over."""
        draw = Stored(bridged(self._walk, coordinates), uniforms)
        return self._functional(self._walk, self._walk.start(coordinates.shape[1]), draw)

    def run(self) -> Pilot:
        walk, (coordinates, uniforms) = self._walk, self._draw(_PATHS)
        state = walk.start(_PATHS)
        values = evaluate(self._functional, walk, state, Stored(bridged(walk, coordinates), uniforms))
        relevant = [path for path in walk.layout.paths if path.name in walk.layout.relevant_paths]
        felt = [row for path in relevant for row in range(path.row, path.row + path.size)]
        # Paths can also end alike because nearly all are absorbed, so σ must vanish at the start as well.
        sigma = walk.exposure(np.eye(walk.layout.dimension)) if (state == state[:, :1])[felt].all() else None
        deterministic = sigma is not None and not sigma[:, felt].any()
        usual = float(np.sort(values)[_PATHS // 2])
        departures = np.abs(values - usual)
        excursion = float(departures.max())
        centre = float(values.mean()) if excursion else usual
        if deterministic or walk.is_settled():
            return Pilot(centre, None, deterministic, excursion)
        affordable = 0 < self._leading <= _MOST_LEADING and _PATHS * self._leading <= self._most_paths
        leading, proposal = self._leading if self._noise.sampler == "sobol" and affordable else 0, None
        if (
            leading
            and excursion
            and ((departures / excursion) ** 2).sum() ** 2 >= 3 * ((departures / excursion) ** 4).sum()
        ):
            proposal = self._proposal_from_slopes(coordinates, uniforms, values)
        elif leading:
            proposal, far_excursion = self._proposal_from_rare_events(usual)
            centre, excursion = usual, max(excursion, far_excursion)
        events = Search(walk, self._functional, (*self._noise.key, 0), leading).events(centre)
        return Pilot(centre, proposal, False, excursion, tuple(events), self._known_mean(state))

    def _known_mean(self, final: np.ndarray) -> KnownMean | None:
        """Each path with a known mean is weighted by g's slope far out in it, where a heavy tail would lie."""
        walk, layout = self._walk, self._walk.layout
        drifts_as_compiled = not layout.uses_z or (self._functional.linear and not walk.model.paper)
        if not layout.known_means or not drifts_as_compiled:
            return None
        means = walk.known_means()
        rows = np.flatnonzero(_finite(means))
        # Each row is moved on a few paths, since a barrier may have ended some.
        lanes = max(min(_PATHS, _MOST_NUMBERS // 8 // (walk.rows * max(len(rows), 1))), 1)
        far = np.tile(final[:, :lanes], len(rows))
        far[np.repeat(rows, lanes), np.arange(far.shape[1])] = np.repeat(_FAR * means[rows], lanes)
        moved = walk.terminal(walk.touch(walk.grid.steps, far)).reshape(len(rows), lanes) if len(rows) else 0.0
        slopes = np.zeros(len(means))
        slopes[rows] = np.abs(_finite(moved - walk.terminal(final[:, :lanes]))).mean(axis=-1) / (_FAR * means[rows])
        names = ", ".join(path.name for path in layout.paths if slopes[path.rows].any())
        return KnownMean(slopes, float(slopes @ _finite(means)), names) if names else None

    def _proposal_from_slopes(
        self, coordinates: np.ndarray, uniforms: np.ndarray, values: np.ndarray
    ) -> Proposal | None:
        """Principal directions of the payoff's gradient in the noise, if one of them dominates."""
        count = self._leading
        if count == 1:
            return Proposal(np.ones((1, 1)), (_WIDTH,))

        def principal(paths: int) -> tuple[np.ndarray, np.ndarray]:
            nudged = np.tile(coordinates[:, :paths], count)
            nudged[:count] += np.repeat(_NUDGE * np.eye(count), paths, axis=1)
            moved = self._values(nudged, np.tile(uniforms[..., :paths], count))
            return _principal(_finite(moved.reshape(count, paths) - values[:paths]))

        # Few paths overstate the leading share, so they can rule it out. No share at all means that they saw no slope.
        for paths in _SCREENING_PATHS if count > _LEADING else ():
            if 1 / paths < principal(paths)[0][0] < _DOMINANT_SHARE * 2 / 3:
                return None
        shares, directions = principal(_PATHS)
        return Proposal(directions, (_WIDTH,)) if shares[0] >= _DOMINANT_SHARE else None

    def _proposal_from_rare_events(self, usual: float) -> tuple[Proposal | None, float]:
        """The payoff is flat or rests on few paths. Scale the noise up until it moves: importance sampling."""
        count, lanes = self._leading, min(_RARE_PATHS, self._most_paths)
        for spread in (2.0, 4.0, 8.0, 16.0):
            coordinates, uniforms = self._draw(lanes)
            coordinates[:count] *= spread
            departures = np.abs(_finite(self._values(coordinates, uniforms) - usual))
            if np.count_nonzero(departures) >= _ENOUGH_HITS:
                break
        if not departures.any():
            return None, 0.0
        hits = np.argsort(-departures, kind="stable")[: min(np.count_nonzero(departures), lanes // 16)]
        excursion, proposal = (
            float(np.median(departures[hits])),
            Proposal(_principal(coordinates[:count, hits])[1], (spread,)),
        )
        # The cross-entropy method: match the second moments of the paths that make up the mean.
        for _ in range(3):
            coordinates, uniforms = self._draw(lanes)
            shares = proposal.apply(coordinates) * np.abs(_finite(self._values(coordinates, uniforms) - usual))
            if not shares.any():
                break
            shares /= shares.sum()
            rotation = proposal.rotation
            if shares @ shares < 1 / _ENOUGH_HITS:
                rotation = _principal(coordinates[:count] * np.sqrt(shares))[1]
            width = np.sqrt(shares @ (rotation[:, 0] @ coordinates[:count]) ** 2)
            proposal = Proposal(rotation, (float(np.round(np.clip(width, _WIDTH, _WIDEST), 2)),))
        return proposal, excursion


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _principal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each principal direction's share of the squares, largest first, and the directions as an orthogonal matrix.

    Backends differ in the last bits, and must still get one matrix. So the small, nearly tied directions are put in
    the bridge's own order by a ridge, and the signs are fixed.
    """
    count, largest = len(columns), np.abs(columns).max()
    scaled = columns / largest if largest else columns
    moments = scaled @ scaled.T / max((scaled**2).sum(), 1.0)
    shares, directions = np.linalg.eigh(np.round(moments, 6) + np.diag(1e-3 / np.arange(1, count + 1)))
    signs = np.sign(np.cos(np.arange(count)) @ directions)
    return shares[::-1], np.ascontiguousarray((directions * np.where(signs == 0, 1.0, signs))[:, ::-1])
