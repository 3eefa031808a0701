"""Choosing a rule's parameters for the most yield under a limit on risk."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from mse.evaluation.comparison import is_within, shares_of, summary, weighted
from mse.evaluation.metrics import RISKS, in_quadrant
from mse.evaluation.worst_year import worst_year
from mse.loop.closed_loop import ClosedLoop
from mse.loop.draws import ReplicateDraws, replicate_draws
from mse.loop.procedure_checks import check_procedure, with_rules_versioned
from mse.loop.running import follow, follow_traced, needed, pilot_starts
from mse.procedures.procedure import Procedure
from operating_models import InputError
from operating_models.checks import checked, checked_count, checked_number, position_of
from operating_models.engine.batching import map_replicates

_GRID, _HALVINGS = 5, 8  # bisection: the values tried first, and the times that its step is halved
_MOST_PARAMETERS = 10
_ROUNDS, _MOST_ITERATIONS = 4, 30  # gradient: the most runs of SLSQP, and the most steps of each
_SMOOTHING = 0.03  # the width, in log SSB, over which being below the limit is smoothed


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
    trials = _Trials(loops, shares_of(list(loops), weights), procedure, tuning, seed)
    (_bisect if tuning.method == "bisection" else _climb)(trials)
    best = trials.best()
    tuned, fresh = trials.tried[best], trials.outcome(best, "fresh")
    if np.isnan(tuned["risk"]):
        raise InputError("the rule gives NaN or a negative catch at every value tried")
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
    """Runs a procedure at each point that a search asks for, and remembers the outcomes.

    A point has each tuned parameter as a share of the way between its bounds.
    """

    def __init__(
        self,
        loops: Mapping[str, ClosedLoop],
        weights: dict[str, float],
        procedure: Procedure,
        tuning: Tuning,
        seed: int,
    ) -> None:
        self.loops = {name: loops[name] for name in weights}
        self.weights, self.procedure, self.tuning, self.seed = weights, procedure, tuning, seed
        self.lower, upper = np.array([*tuning.bounds.values()], float).T
        self.width, self.tried = upper - self.lower, dict[_Point, dict[str, float]]()
        self.batch = self._draw_batch("tuning")
        first = next(iter(loops.values())).years[0]
        last = None if tuning.last_year is None else tuning.last_year + 1 - first
        # The start and stop of the slice of years that count for risk.
        self.counted = (tuning.first_year or first) - first, last

    def named(self, point: _Point | np.ndarray) -> dict[str, float]:
        """Return the value of each parameter at a point."""
        return dict(
            zip(
                self.tuning.bounds,
                map(float, self.lower + self.width * np.asarray(point)),
                strict=True,
            )
        )

    def __call__(self, shares: Iterable[float]) -> tuple[bool, float, float]:
        """Try a point, and return a score that is higher for a better one.

        Any point within the limit beats any beyond it. Of those beyond it, the less risky is
        better. Yield settles the rest.

        Returns:
            A tuple to compare: whether risk is within the limit, minus the risk if it is not, and
            the mean yield. A risk of NaN is worse than any other.
        """
        if (point := tuple(map(float, shares))) not in self.tried:
            self.tried[point] = self.outcome(point, "tuning")
        risk, taken = (self.tried[point][name] for name in ("risk", "yield"))
        within = is_within(risk, self.tuning.allowed)
        return within, 0.0 if within else -round(np.nan_to_num(risk, nan=2.0), 12), taken

    def best(self) -> _Point:
        """Return the point with the highest score of those that have been tried."""
        return max(self.tried, key=self)

    def outcome(self, point: _Point, stream: str) -> dict[str, float]:
        """Return the mean `yield` and the `risk` at a point, each with its `_mc_se`.

        Args:
            stream: "tuning" for the draws that the search uses, or another name for independent
                ones.
        """
        procedure = self.procedure.with_parameters(self.named(point))
        batch, yields, risks = (
            self.batch if stream == "tuning" else self._draw_batch(stream),
            {},
            {},
        )
        for name, loop in self.loops.items():
            run = follow(loop, procedure, batch[name], pilot_starts(loop, procedure, self.seed))
            is_green = self.tuning.green is not None
            is_bad = ~in_quadrant(run) if is_green else run.is_below(self.tuning.limit)
            marks = np.where(np.isnan(run.ssb), np.nan, is_bad)[:, slice(*self.counted)]
            yields[name] = run.landings.mean(axis=1)
            risks[name] = RISKS["risk1" if is_green else self.tuning.risk](marks)
            if is_green:
                if run.lacks_msy.all():
                    raise InputError("green: the true yield has no peak, so there is no Kobe plot")
                risks[name] = np.ma.masked_where(run.lacks_msy, risks[name])
        outcome: dict[str, float] = {}
        for label, values in (("yield", yields), ("risk", risks)):
            mean = summary(worst_year(weighted(values, self.weights)))
            outcome |= {label: mean["value"], f"{label}_mc_se": mean["mc_se"]}
        return outcome

    def smooth(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean yield and the smoothed risks at a point, with their derivatives.

        Returns:
            A vector of the yield and then the risk, which for risk 3 has a value for each year; and
            its derivatives, with a column for each coordinate of the point.
        """
        procedure, by_model = self.procedure.with_parameters(self.named(point)), {}
        for name, loop in self.loops.items():
            problem = _SmoothProblem(
                loop=loop,
                procedure=procedure,
                parameters=tuple(self.tuning.bounds),
                risk=self.tuning.risk,
                limit=self.tuning.limit,
                counted=self.counted,
            )
            batch = needed(self.procedure, self.batch[name])
            by_model[name] = map_replicates(_smoothed_outcomes, problem, batch).mean(axis=0)
        both = weighted(by_model, self.weights)
        return both[:, 0], both[:, 1:] * self.width

    def _draw_batch(self, stream: str) -> dict[str, ReplicateDraws]:
        count = self.tuning.replicates
        return {
            name: replicate_draws(loop, count, self.seed, stream)
            for name, loop in self.loops.items()
        }


def _bisect(trials: _Trials) -> None:
    """Search one parameter by trying a coarse grid, and then halving the step about the best.

    This finds a peak of yield as well as the limit of risk. The outcomes are left in `trials`.
    """
    best = max(np.linspace(0, 1, _GRID), key=lambda share: trials([share]))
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
    point, allowed = np.array(max([(0.5,) * count, *corners], key=trials)), wanted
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


class _SmoothProblem(NamedTuple):
    """What every replicate shares when yield and risk are differentiated.

    Attributes:
        parameters: The names of those of the rule that are tuned.
        counted: The start and stop of the slice of years that count for risk.
    """

    loop: ClosedLoop
    procedure: Procedure
    parameters: tuple[str, ...]
    risk: str
    limit: float
    counted: tuple[int, int | None]


def _smoothed_outcomes(
    problem: _SmoothProblem, draws: ReplicateDraws
) -> Float[Array, "outcome column"]:
    """Return one replicate's mean yield and then its risks, each as a value and its derivatives.

    Being below the limit is smoothed to 1 / (1 + (SSB / limit)^(1 / _SMOOTHING)).
    """
    loop, procedure, names, risk, limit, counted = problem

    def outcome(values: Array) -> tuple[Array, Array]:
        def places(old: Procedure) -> list[Array]:
            return [old.rule.parameters[name] for name in names]

        run = follow_traced((loop, eqx.tree_at(places, procedure, list(values))), draws)
        status = run.depletion / limit if run.blim is None else run.ssb / run.blim
        below = jax.nn.sigmoid(-jnp.log(jnp.maximum(status, 1e-12)) / _SMOOTHING)
        both = jnp.append(run.landings.mean(), RISKS[risk](below[None, slice(*counted)]))
        return both, both

    start = jnp.stack([procedure.rule.parameters[name] for name in names])
    slopes, values = jax.jacfwd(outcome, has_aux=True)(start)
    return jnp.column_stack([values, slopes])
