"""Choosing a rule's parameters for the most yield under a limit on risk."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mse.evaluation.comparison import is_within, shares_of
from mse.evaluation.metrics import RISKS
from mse.evaluation.trials import Outcomes, Trial, run_trial, smoothed_means, yield_and_risk
from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, replicate_draws
from mse.loop.procedure_checks import check_procedure, with_rules_versioned
from mse.loop.running import pilot_starts
from mse.procedures.procedure import Procedure
from operating_models import InputError
from operating_models.checks import checked, checked_count, checked_number, position_of

_GRID, _HALVINGS = 5, 8  # bisection: the values tried first, and the times that its step is halved
_MOST_PARAMETERS = 10
_ROUNDS, _MOST_ITERATIONS = 4, 30  # gradient: the most runs of SLSQP, and the most steps of each


@dataclass(frozen=True)
class Tuned:
    """A tuned procedure, and how it does.

    Attributes:
        reached: False if no values tried meet the limit. These then have the least risk.
        results: `yield` and `risk` with their `_mc_se`, on the `tuning` draws and on `fresh` ones.
        trials: Every set of values that was tried, with its yield and risk.
        holds: On the fresh draws, risk is within two standard errors of the limit, or below it.
            Both sets of draws add to that error.
    """

    procedure: Procedure
    parameters: dict[str, float]
    reached: bool
    holds: bool
    results: pd.DataFrame
    trials: pd.DataFrame


@dataclass(frozen=True)
class Tuning:
    """What to tune, and to which limit.

    Attributes:
        bounds: The lowest and highest value of each parameter of the rule.
        risk: "risk1", "risk2" or "risk3", of SSB below the loop's Blim, or `limit` of unfished.
        first_year: Risk counts from this year, which matters if the stock starts below the limit.
        method: "bisection" takes one parameter and any procedure. "gradient" takes several, and
            a procedure that fits no assessment and whose catch is continuous in them.
        green: In place of that risk: the least share of years in the green Kobe quadrant, with SSB
            at least and F at most that of MSY. The risk in the results is then the share outside.
        last_year: Risk counts up to this year.
    """

    bounds: Mapping[str, tuple[float, float]]
    max_risk: float = 0.05
    risk: str = "risk3"
    limit: float = 0.2
    first_year: int | None = None
    method: Literal["bisection", "gradient"] = "bisection"
    replicates: int = 500
    green: float | None = None
    last_year: int | None = None

    @property
    def allowed(self) -> float:
        """Return the most risk allowed, which for `green` is the share of years outside it."""
        return self.max_risk if self.green is None else 1 - self.green

    def check(self, loop: ClosedLoop, procedure: Procedure) -> None:
        """Refuse settings that do not suit this loop and procedure, before anything compiles."""
        position_of("risk", self.risk, list(RISKS))
        position_of("method", self.method, ("bisection", "gradient"))
        checked_number("max_risk", self.max_risk, above=0, below=1)
        checked_number("limit", self.limit, above=0, below=1)
        if checked_count("replicates", self.replicates) < 2:
            raise InputError("replicates: tuning needs 2 or more")
        if self.first_year is not None and self.first_year not in loop.years:
            raise InputError("first_year must be a projected year")
        if self.last_year not in (None, *range(self.first_year or loop.years[0], loop.years.stop)):
            raise InputError("last_year must be a projected year, and not before first_year")
        if self.green is not None:
            checked_number("green", self.green, above=0, below=1)
            if self.method != "bisection":
                raise InputError("green: needs the method 'bisection'")
        ends = checked("bounds", [*self.bounds.values()])
        if ends.shape[1:] != (2,) or (ends[:, 0] >= ends[:, 1]).any():
            raise InputError("bounds need a lower and a higher value for each parameter")
        if len(ends) > _MOST_PARAMETERS:
            raise InputError(f"bounds: at most {_MOST_PARAMETERS} parameters can be tuned together")
        if self.method == "bisection" and len(ends) > 1:
            raise InputError("bisection tunes one parameter: use the method 'gradient'")
        if self.method == "gradient" and procedure.is_fitted:
            raise InputError("gradients cannot pass through an assessment: use bisection")
        corners = [
            procedure.with_parameters(dict(zip(self.bounds, map(float, corner), strict=True)))
            for corner in itertools.product(*ends)
        ]
        check_procedure(loop, corners[0], "at its bounds")


def tune(
    loops: ClosedLoop | Mapping[str, ClosedLoop],
    procedure: Procedure,
    tuning: Tuning,
    *,
    weights: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Tuned:
    """Tune a rule for the most mean yield within a risk, in one operating model or a set.

    Its draws are independent of those that `run_procedures` gives for the same seed.
    """
    loops = {"": loops} if isinstance(loops, ClosedLoop) else loops
    for loop in loops.values():
        tuning.check(loop, procedure)
    lowest = {name: float(ends[0]) for name, ends in tuning.bounds.items()}
    procedure = with_rules_versioned(next(iter(loops.values())), procedure.with_parameters(lowest))
    shares = shares_of(list(loops), weights)

    @functools.cache
    def draws_of(model: str, stream: str) -> ReplicateDraws:
        return replicate_draws(loops[model], tuning.replicates, seed, stream)

    def in_model(model: str, trial: Trial) -> Outcomes:
        loop, tried = loops[model], trial.procedure(procedure, tuning)
        starts = None if trial.is_smoothed else pilot_starts(loop, tried, seed)
        return run_trial(loop, tried, tuning, draws_of(model, trial.stream), starts)

    def run(trials: list[Trial]) -> list[dict[str, Outcomes]]:
        return [{model: in_model(model, trial) for model in shares} for trial in trials]

    return search(procedure, tuning, shares, run)


TrialRunner = Callable[[list[Trial]], list[dict[str, Outcomes]]]
"""Gives each trial's outcomes, by operating model."""


def search(
    procedure: Procedure, tuning: Tuning, weights: Mapping[str, float], run: TrialRunner
) -> Tuned:
    """Tune a procedure by the trials that `run` makes. The same outcomes ask for the same ones."""
    trials = _Trials(tuning, weights, run)
    (_bisect if tuning.method == "bisection" else _climb)(trials)
    best = trials.best()
    if np.isnan((tuned := trials.tried[best])["risk"]):
        raise InputError("the rule gives NaN or a negative catch at every value tried")
    fresh = yield_and_risk(run([trials.at(best)._replace(stream="fresh")])[0], weights)
    error = np.hypot(tuned["risk_mc_se"], fresh["risk_mc_se"])
    table = pd.DataFrame([trials.named(point) | outcome for point, outcome in trials.tried.items()])
    return Tuned(
        procedure.with_parameters(trials.named(best)),
        trials.named(best),
        is_within(tuned["risk"], tuning.allowed),
        bool(fresh["risk"] <= tuning.allowed + 2 * error),
        pd.DataFrame([tuned, fresh], pd.Index(["tuning", "fresh"], name="draws")),
        table,
    )


_Point = tuple[float, ...]  # each parameter as a share of the way between its bounds


class _Trials:
    """Has a procedure run at each point that a search asks for, and remembers the outcomes."""

    def __init__(self, tuning: Tuning, weights: Mapping[str, float], run: TrialRunner) -> None:
        self.tuning, self._weights, self._run = tuning, weights, run
        self.lower, upper = np.array([*tuning.bounds.values()], float).T
        self.width, self.tried = upper - self.lower, dict[_Point, dict[str, float]]()

    def at(self, point: _Point | np.ndarray) -> Trial:
        """Return the trial of a point."""
        return Trial(tuple((self.lower + self.width * np.asarray(point)).tolist()))

    def named(self, point: _Point) -> dict[str, float]:
        """Return the value of each parameter at a point."""
        return dict(zip(self.tuning.bounds, self.at(point).values, strict=True))

    def __call__(self, shares: Iterable[float]) -> tuple[bool, float, float]:
        """Try a point, and return a score that is higher for a better one.

        Any point within the limit beats any beyond it. Of those beyond it, the less risky is
        better. Yield settles the rest.

        Returns:
            A tuple to compare: whether risk is within the limit, minus the risk if it is not, and
            the mean yield. A risk of NaN is worse than any other.
        """
        self._try([point := tuple(map(float, shares))])
        risk, taken = (self.tried[point][name] for name in ("risk", "yield"))
        within = is_within(risk, self.tuning.allowed)
        return within, 0.0 if within else -round(np.nan_to_num(risk, nan=2.0), 12), taken

    def best(self, among: Sequence[_Point] = ()) -> _Point:
        """Try any points `among` together, and return the best, or with none the best so far."""
        self._try(among)
        return max(among or self.tried, key=self)

    def smooth(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean yield and the smoothed risks at a point, with their derivatives.

        Returns:
            A vector of the yield and then the risk, which for risk 3 has a value for each year; and
            its derivatives, with a column for each coordinate of the point.
        """
        (by_model,) = self._run([self.at(point)._replace(is_smoothed=True)])
        both = smoothed_means(by_model, self._weights)
        return both[:, 0], both[:, 1:] * self.width

    def _try(self, points: Sequence[_Point]) -> None:
        new = [point for point in points if point not in self.tried]
        for point, by_model in zip(new, self._run([*map(self.at, new)]), strict=True):
            self.tried[point] = yield_and_risk(by_model, self._weights)


def _bisect(trials: _Trials) -> None:
    """Search one parameter by trying a coarse grid, and then halving the step about the best.

    This finds a peak of yield as well as the limit of risk. The outcomes are left in `trials`.
    """
    (best,) = trials.best([(share,) for share in np.linspace(0, 1, _GRID).tolist()])
    step = 1 / (_GRID - 1)
    for _ in range(_HALVINGS):
        # The side that breaks the limit comes first, since the answer usually lies towards it.
        sides = sorted(
            (side for side in (step, -step) if 0 <= best + side <= 1),
            key=lambda side: trials([best + side])[0],
        )
        step /= 2
        better = (best + side / 2 for side in sides if trials([best + side / 2]) > trials([best]))
        best = next(better, best)


def _climb(trials: _Trials) -> None:
    """Search several parameters by SLSQP, for the most yield under a limit on smoothed risk.

    After each round, that limit is moved to bring the true risk to the one allowed. The outcomes
    are left in `trials`.
    """
    from scipy.optimize import minimize

    count, wanted = len(trials.width), trials.tuning.max_risk
    corners = itertools.product((0.25, 0.75), repeat=count)
    point, allowed = np.array(trials.best([(0.5,) * count, *corners])), wanted
    scale = np.nanmax([1e-300, *(outcome["yield"] for outcome in trials.tried.values())])
    known: dict[_Point, tuple[np.ndarray, np.ndarray]] = {}

    def smooth(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := tuple(point := point.clip(0, 1))) not in known:
            known[key] = trials.smooth(point)
        return known[key]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = smooth(point)
        return -values[0] / scale, -slopes[0] / scale

    def spare_risk(point: np.ndarray, allowed: float) -> np.ndarray:
        values, _ = smooth(point)
        return (allowed - values[1:]) / wanted

    def spare_risk_slopes(point: np.ndarray, allowed: float) -> np.ndarray:
        _, slopes = smooth(point)
        return -slopes[1:] / wanted

    for _ in range(_ROUNDS):
        limit = {"type": "ineq", "fun": spare_risk, "jac": spare_risk_slopes, "args": (allowed,)}
        point = minimize(
            loss,
            point,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints=limit,
            options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-5},
        ).x.clip(0, 1)
        trials(point)
        excess = trials.tried[tuple(map(float, point))]["risk"] - wanted
        # Stop if the true risk is NaN, at the limit, or below it by less than one replicate.
        if not abs(excess) > 0 or -1 / trials.tuning.replicates < excess < 0:
            return
        allowed -= excess + 0.5 / trials.tuning.replicates
