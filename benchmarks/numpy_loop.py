"""Three procedures in vectorised NumPy, for one directed fleet and one bycatch fleet."""

from typing import Any

import jax
import numpy as np

from mse import ClosedLoop
from mse.loop.past import Past

SURVEY, SLOPE_YEARS = "handline", 5
CATCH, F, LIMIT, TRIGGER = 15.0, 0.15, 0.1, 0.4


class NumpyLoop:
    """A conventional truth that spawns on 1 January. Replicates are the last axis."""

    def __init__(self, loop: ClosedLoop) -> None:
        schedule, model = loop.stock.schedule(), loop.simulator.model
        self.dynamics: Any = jax.device_get(model.dynamics(schedule.at(0)))
        self.year = jax.tree.map(lambda part: np.asarray(part)[..., 0, :, None], _ages(schedule))
        self.seen = np.asarray(loop.stock.gear(SURVEY).selectivity[-1, 0])

    def __call__(self, rule: str, pasts: Past) -> dict[str, np.ndarray]:
        """`[replicate, year]` results."""
        mortality, fecundity, (directed, shrimp), (_, counted), (value, _) = self.year
        curve, count = self.dynamics.curve, pasts.multipliers.shape[1]
        numbers = np.vstack([pasts.initial_catch, pasts.state.survivors[:, 0].T])
        index, limit, f = pasts.indices[SURVEY].T.copy(), pasts.initial_catch, pasts.fishing[:, 0]
        time, rows = np.arange(SLOPE_YEARS) - (SLOPE_YEARS - 1) / 2, []
        for year in range(count):
            ssb, known = fecundity[1:, 0] @ numbers[1:], len(index) - count + year
            numbers[0] = curve.alpha * ssb / (1 + curve.beta * ssb)
            if rule == "constant catch":
                limit = np.full_like(ssb, CATCH)
            elif rule == "index slope":
                slope = time @ np.log(index[known - SLOPE_YEARS : known]) / (time @ time)
                limit = limit * np.maximum(1 + slope, 0)
            else:
                rate = F * np.clip(
                    (ssb / self.dynamics.unfished_ssb - LIMIT) / (TRIGGER - LIMIT), 0, 1
                )
                total = mortality + shrimp * pasts.fishing[:, 1] + directed * rate
                limit = rate * np.einsum("ar,ar->r", value * numbers, (1 - np.exp(-total)) / total)
            numbers[0] *= pasts.multipliers[:, year]
            wanted, held = limit * pasts.implementation[:, year, 0], pasts.bycatch[:, year, 1]
            other, worth = mortality + shrimp * held, value * numbers
            while True:  # Newton's method from last year's F
                total = other + directed * f
                survival = np.exp(-total)
                exposure = (1 - survival) / total
                each = np.einsum("ar,ar->r", worth, exposure)
                excess = f * each - wanted
                if np.all((np.abs(excess) <= 1e-10 * wanted) | ((f == 5) & (excess < 0))):
                    break
                bend = np.einsum("ar,ar->r", worth, directed * (survival - exposure) / total)
                f = np.clip(f - excess / (each + f * bend), 0, 5)
            index[known] *= self.seen @ numbers
            rows.append((ssb, f, limit, f * each, held * (counted[:, 0] @ (numbers * exposure))))
            numbers *= survival
            numbers[-2] += numbers[-1]
            numbers[1:] = numbers[:-1]
        names = "ssb", "f", "advised", "catch", "bycatch"
        return dict(zip(names, np.transpose(rows, (1, 2, 0)), strict=True))


def _ages(schedule: Any) -> tuple[Any, ...]:
    last = schedule.at(-1)
    return last.natural_mortality, last.fecundity, last.killed, last.caught, last.yield_value
