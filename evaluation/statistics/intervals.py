"""95% intervals whose unit is the prompt: the samples of one prompt are not independent.

Every function takes one aggregate per prompt, so its cost does not depend on the number of samples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import nan, sqrt

import numpy as np
from scipy import special

TAIL = 0.025
RESAMPLES = 2000
# Past this many prompts, groups of prompts are resampled, which bounds the weight matrix.
MAX_UNITS = 2000
# A relative spread this small is only rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimate:
    """A value, how many things it counts, and its interval: NaN where the data give none."""

    value: float
    n: int
    low: float = nan
    high: float = nan

    def clipped(self, least: float, most: float = np.inf) -> "Estimate":
        value, low, high = np.clip([self.value, self.low, self.high], least, most)
        return Estimate(value, self.n, low, high)

    def root(self) -> "Estimate":
        """The square root of an estimate that noise can push below 0."""
        # A negative estimate is moved up to 0 first, or its interval could be clipped to no width.
        square = replace(self, high=self.high - min(self.value, 0.0)).clipped(0.0)
        return Estimate(sqrt(square.value), self.n, sqrt(square.low), sqrt(square.high))


class Bootstrap:
    """Seeded resampling. The draws depend on the seed and the number of prompts, and on nothing else."""

    def __init__(self, seed: int) -> None:
        self._seed = seed % 2**64
        self._weights: np.ndarray = np.empty((RESAMPLES, 0))

    def ratio(self, top: np.ndarray, bottom: np.ndarray, n: int, upper_tail: float = TAIL) -> Estimate:
        """sum(top) / sum(bottom), with an interval spanning the bootstrap-t and Student intervals.

        The bootstrap allows for skew, and Student's interval keeps it wide enough on few prompts.
        """
        value = float(top.sum() / bottom.sum())
        top, bottom = _units(top), _units(bottom)
        units, residual = len(top), top - value * bottom
        if units < 2 or np.abs(residual).max() <= ROUNDING * np.abs(top).max():
            return Estimate(value, n)
        error = sqrt(residual @ residual) / bottom.sum()

        moments = np.column_stack([residual, bottom, residual**2, residual * bottom, bottom**2])
        r, b, rr, rb, bb = (self._counts(units) @ moments).T
        with np.errstate(divide="ignore", invalid="ignore"):
            moved = r / b
            spread = rr - 2 * moved * rb + moved**2 * bb
            # A resample of equal prompts has no standard error to divide by.
            pivots = (r / np.sqrt(spread))[spread > 1e-9 * rr]
        student = _student(units) * sqrt(units / (units - 1))
        below, above = np.quantile(pivots, [upper_tail, 1 - TAIL]) if len(pivots) else (0.0, 0.0)
        return Estimate(value, n, value - max(above, student) * error, value - min(below, -student) * error)

    def mean(self, values: np.ndarray, upper_tail: float = TAIL) -> Estimate:
        return self.ratio(values, np.ones(len(values)), len(values), upper_tail)

    def of_sums(self, score: Callable[[np.ndarray], float], sums: np.ndarray, n: int) -> Estimate:
        """Any function of the column sums of [prompts, k], with an expanded percentile interval."""
        value, sums = score(sums.sum(axis=0)), _units(sums)
        units = len(sums)
        if units < 2:
            return Estimate(value, n)
        resampled = (self._counts(units) @ sums).astype(sums.dtype)
        # Plain percentiles are too narrow by the ratio of the normal quantile to Student's.
        tail = special.ndtr(-_student(units) * sqrt(units / (units - 1)))
        low, high = np.quantile([score(row) for row in resampled], [tail, 1 - tail])
        if high - low <= ROUNDING * abs(value):
            return Estimate(value, n)
        return Estimate(value, n, min(low, value), max(high, value))

    def _counts(self, units: int) -> np.ndarray:
        """How often each resample draws each unit: [RESAMPLES, units]."""
        if self._weights.shape[1] != units:
            draws = np.random.default_rng(self._seed).integers(units, size=(RESAMPLES, units))
            draws += units * np.arange(RESAMPLES)[:, None]
            self._weights = np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape) * 1.0
        return self._weights


def rate(hits: np.ndarray, trials: np.ndarray, n: int) -> Estimate:
    """sum(hits) / sum(trials), in [0, 1], over `n` texts."""
    value = float(hits.sum() / trials.sum())
    return share(value, (hits - value * trials) / trials.sum(), n, most_trials=max(n, trials.sum()))


def share(value: float, influence: np.ndarray, n: int, most_trials: float = np.inf) -> Estimate:
    """Clopper-Pearson on as many independent trials as would give the variance seen between prompts.

    `influence` is each prompt's part in the error of `value`; its squares sum to the variance under
    resampling of prompts. A bootstrap itself would have no width at 0 and 1.
    """
    prompts = len(influence)
    if prompts < 2:
        return Estimate(value, n)
    trials = float(prompts)
    if np.abs(influence).max() > ROUNDING / prompts:
        variance = influence @ influence * prompts / (prompts - 1)
        trials = min(value * (1 - value) / variance, most_trials)
        trials *= (special.ndtri(1 - TAIL) / _student(prompts)) ** 2
    hits, misses = value * trials, (1 - value) * trials
    low = special.betaincinv(hits, misses + 1, TAIL) if hits > 0 else 0.0
    high = special.betaincinv(hits + 1, misses, 1 - TAIL) if misses > 0 else 1.0
    # A rare kind of prompt may be absent, so claim no more than a perfect record on these prompts would.
    perfect = TAIL ** (1 / prompts)
    return Estimate(value, n, min(low, perfect), max(high, 1 - perfect))


def _student(units: int) -> float:
    return float(special.stdtrit(units - 1, 1 - TAIL))


def _units(values: np.ndarray) -> np.ndarray:
    if len(values) <= MAX_UNITS:
        return values
    return np.add.reduceat(values, np.arange(MAX_UNITS) * len(values) // MAX_UNITS)
