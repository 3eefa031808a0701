"""P* and rebuilding plans, against a plain projection of each draw with random recruits."""

import numpy as np
import pytest
from scipy.optimize import brentq

from experiments import advise_stock, fit_stock, load_conditioned
from operating_models import select
from operating_models.assessed.conditioned import history_of
from tests.support.folders import write_tutorial

pytestmark = pytest.mark.slow

YEARS, FUTURES, SPR = 10, 50, 0.4  # futures of each draw


class Plain:
    """One draw of the fit, whose stock has one fleet and recruits of age 1."""

    def __init__(self, conditioned, number):
        draw = select(conditioned.draws, number)
        stock = draw[0].applied_to(conditioned.stock)
        history = history_of(conditioned.stock, draw, None)
        self.m, self.eggs, self.weight, self.selectivity = (
            np.asarray(own)[-1, 0]
            for own in (
                stock.natural_mortality,
                stock.fecundity,
                stock.weight,
                stock.fleets[0].selectivity,
            )
        )
        self.time, self.sd = stock.spawning_time, float(conditioned.recruitment.sd)
        self.numbers, self.last_f = np.asarray(history.numbers)[-1, 0], float(draw[1][-1, 0])
        ratio, unfished = float(draw[0].compensation_ratio), self.per_recruit(0.0)
        self.alpha = ratio / unfished
        self.beta = (ratio - 1) / (float(draw[0].unfished_recruits) * unfished)
        self.limit = brentq(lambda f: self.per_recruit(f) / unfished - SPR, 0, 5)

    def ssb(self, numbers, f):
        return numbers * np.exp(-self.time * (self.m + f * self.selectivity)) @ self.eggs

    def per_recruit(self, f):
        survival = np.exp(-self.m - f * self.selectivity)
        numbers = np.append(1.0, np.cumprod(survival[:-1]))
        numbers[-1] /= 1 - survival[-1]
        return self.ssb(numbers, f)

    def steady_ssb(self, f):
        return (self.alpha * self.per_recruit(f) - 1) / self.beta

    def futures(self, f, random):
        """Yield and SSB, as `[year, future]`."""
        numbers, last_f, rows = np.tile(self.numbers, (FUTURES, 1)), self.last_f, []
        for _ in range(YEARS):
            ssb, alive = (
                self.ssb(numbers, last_f),
                numbers * np.exp(-self.m - last_f * self.selectivity),
            )
            luck = random.lognormal(-(self.sd**2) / 2, self.sd, FUTURES)
            recruits = luck * self.alpha * ssb / (1 + self.beta * ssb)
            numbers, last_f = np.column_stack([recruits, alive[:, :-2], alive[:, -2:].sum(1)]), f
            total = self.m + f * self.selectivity
            caught = numbers * f * self.selectivity / total * (1 - np.exp(-total))
            rows.append((caught @ self.weight, self.ssb(numbers, f)))
        return np.swapaxes(rows, 0, 1)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    fit_stock(write_tutorial(folder / "cod"), folder / "fit")
    return folder / "fit"


@pytest.fixture(scope="module")
def draws(fit):
    conditioned = load_conditioned(fit)
    return [Plain(conditioned, number) for number in range(len(conditioned.draws[1]))]


def test_p_star_and_the_interval_of_the_ofl_hold_in_every_year(fit, draws):
    advice = advise_stock(fit, spr=SPR, overrides={"years": YEARS, "draws": 10_000}).advice
    random = np.random.default_rng(0)
    yields = np.hstack([own.futures(own.limit, random)[0] for own in draws]).T
    assert np.mean(yields < advice.abc.to_numpy(), axis=0) == pytest.approx(0.4, abs=0.04)
    is_held = (advice.ofl_lower.to_numpy() < yields) & (yields < advice.ofl_upper.to_numpy())
    assert is_held.mean(axis=0) == pytest.approx(0.95, abs=0.02)


def test_a_plan_rebuilds_in_half_of_the_futures_and_then_the_usual_rule_resumes(fit, draws):
    results = advise_stock(fit, spr=SPR, rebuild_by=2031, overrides={"years": YEARS})
    values, random = results.summary.set_index("quantity").value, np.random.default_rng(0)
    share = values.ssb_target / values.ssb_unfished
    is_rebuilt = [
        own.futures(values.f_rebuild, random)[1][2031 - 2025] >= share * own.steady_ssb(0.0)
        for own in draws
    ]
    assert np.mean(is_rebuilt) == pytest.approx(0.5, abs=0.04)
    f = results.fleets.set_index("year").f
    assert f[2031] == pytest.approx(values.f_rebuild)
    assert f[2031] < f[2032] == pytest.approx(results.benchmarks.directed_f[0])
