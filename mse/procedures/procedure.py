"""A management procedure: an estimator, a rule, and how its advice is applied."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from estimators import Estimator
from mse.errors import YearlyError
from mse.procedures.advice import Advice
from mse.procedures.information import Information
from mse.procedures.rules import READ_RECORDS, RULES, checked_parameters
from mse.procedures.short_term import ShortTermForecast
from operating_models import InputError
from operating_models.checks import checked_count, checked_number, position_of
from operating_models.engine.copying import with_fields
from operating_models.engine.user_function import named_parameters

# The TAC, the multiplier of bycatch F, and the share of the TAC that may be banked or borrowed.
Measures = Float[Array, "3"]
# By name, whether a rule has stored a value yet, and that value.
Stored = dict[str, tuple[Array, Array]]


class Proposal(NamedTuple):
    """What a rule asks for, before its procedure's limits apply.

    Attributes:
        measures: The TAC, the multiplier of bycatch F, and the share that may be banked or
            borrowed.
        memory: The values that it stores for later decisions, by name.
    """

    measures: Measures
    memory: dict[str, Array]


class Ruling(NamedTuple):
    """What a procedure decides.

    Attributes:
        measures: As in a `Proposal`, but within the limits. All zero if they are not usable.
        is_usable: The rule's measures were finite, and none was negative.
        memory: What the next decision can recall. Only the rule that decided has changed it.
    """

    measures: Measures
    is_usable: Bool[Array, ""]
    memory: Stored


class Rule(eqx.Module):
    """A harvest rule with its parameters, as in `Rule("hockey-stick", trigger=0.35)`.

    Args:
        rule: A name, or a function of an `Information` and the `parameters`. It returns the TAC,
            or that and a multiplier of bycatch F, or an `Advice`. JAX must be able to trace it, so
            it chooses with `jax.numpy.where` and not with `if`.
    """

    parameters: dict[str, Any]
    function: Callable[..., Any] = eqx.field(static=True)

    def __init__(self, rule: str | Callable[..., Any], /, **parameters: object) -> None:
        if isinstance(rule, str):
            position_of("rule", rule, list(RULES))
        self.function = RULES[rule] if isinstance(rule, str) else rule
        defaults = named_parameters(self.function, 1)
        for name in parameters:
            position_of("parameter", name, list(defaults))
        values = defaults | parameters
        if missing := [name for name, value in values.items() if value is inspect.Parameter.empty]:
            raise InputError(f"the rule needs a value for {missing[0]}")
        if self.function in RULES.values():
            values = checked_parameters(values, self.function)
        # As arrays, so that other values need no new compilation.
        self.parameters = {
            name: np.asarray(value) if isinstance(value, float) else value
            for name, value in values.items()
        }

    def __call__(self, seen: Information, bycatch: ArrayLike = 1.0) -> Array:
        """Return the TAC, and the multiplier of bycatch F: the rule's, or else `bycatch`."""
        return self.outcome(seen, bycatch).measures[:2]

    def outcome(self, seen: Information, bycatch: ArrayLike = 1.0) -> Proposal:
        """Run the rule, and return its advice in one form, whichever form it gave.

        `bycatch` is the multiplier of bycatch F if the rule gives none.
        """
        advice = self.function(seen, **self.parameters)
        banking: ArrayLike = 0.0
        memory = {}
        if isinstance(advice, Advice):
            banking = banking if advice.banking is None else advice.banking
            for name, value in (advice.memory or {}).items():
                memory[name] = jnp.asarray(value, float)
            advice = advice.catch if advice.bycatch_multiplier is None else advice[:2]
        pair = advice if isinstance(advice, tuple) else (advice, bycatch)
        if len(pair) != 2 or any(value is None or jnp.ndim(value) for value in pair):
            raise InputError("must return one catch, or a catch and a multiplier of bycatch F")
        if jnp.asarray(pair[0]).dtype == bool:
            raise InputError("must return a catch, but returns true or false")
        measures = jnp.stack([jnp.asarray(value, float) for value in (*pair, banking)])
        return Proposal(measures, memory)

    @property
    def is_own(self) -> bool:
        """Whether it is a user's function."""
        return self.function not in RULES.values()


class KnownTruth(eqx.Module):
    """What takes the place of an assessment: the true stock, with any `error` in its numbers."""

    error: eqx.AbstractVar[YearlyError | None]


class PerfectInformation(KnownTruth):
    """In place of an assessment: the true model and numbers, in the year of each decision."""

    error: None = eqx.field(default=None, init=False)


class Shortcut(KnownTruth):
    """In place of an assessment: the true model, and the true numbers times an `error`."""

    error: YearlyError


class Procedure(eqx.Module):
    """How catch limits are set.

    Args:
        estimator: `PerfectInformation`, a `Shortcut`, or any estimator of the loop's `stock`, which
            is then fitted for every decision. None suits a rule that needs no estimate.
        interval: Years between decisions.
        management_lag: Years from a decision to the first year that it is for.
        max_increase: The most that one decision can raise the limit, as a share. It does not apply
            after a limit of zero.
        max_decrease: The most that one decision can lower the limit, as a share.
        max_catch: The highest limit.
        bycatch_multiplier: Multiplies bycatch F, from the first year that a decision is for.
        fallback: Decides, without an estimate, when an assessment fails or the estimate lacks a
            benchmark that the rule needs. By default the last limit is kept.
        restarts: Which assessments are also run from other stock sizes, in case they stopped at a
            local minimum: "all", "none", or the first and last of a "sample" of replicates. If any
            of that sample had stopped at one, `run_procedures` runs again with "all".
        forecast: How the estimate is carried to the year of the TAC. If None, the standing TACs are
            taken, with the last year's biology and recruits from the estimated curve.
        fail_on_bounds: A fit whose R0, K or r stops on a bound that you gave it has failed. On a
            default bound it always has.
    """

    rule: Rule
    estimator: Estimator | KnownTruth | None
    fallback: Rule
    max_increase: Scalar | None
    max_decrease: Scalar
    max_catch: Scalar | None
    bycatch_multiplier: Scalar
    forecast: ShortTermForecast | None
    interval: int = eqx.field(static=True)
    management_lag: int = eqx.field(static=True)
    restarts: str = eqx.field(static=True)
    fail_on_bounds: bool = eqx.field(static=True)

    def __init__(
        self,
        rule: Rule,
        estimator: Estimator | KnownTruth | None = None,
        *,
        interval: int = 1,
        management_lag: int = 0,
        max_increase: ArrayLike | None = None,
        max_decrease: ArrayLike = 1.0,
        max_catch: ArrayLike | None = None,
        bycatch_multiplier: ArrayLike = 1.0,
        fallback: Rule | None = None,
        restarts: str = "sample",
        forecast: ShortTermForecast | None = None,
        fail_on_bounds: bool = False,
    ) -> None:
        if not isinstance(rule, Rule) or not isinstance(fallback, Rule | None):
            raise InputError("a rule must be a Rule, as in Rule(my_function, level=0.5)")
        if not isinstance(estimator, Estimator | KnownTruth | None):
            raise InputError(f"{estimator!r} is not an estimator")
        if not isinstance(management_lag, int) or management_lag < 0:
            raise InputError("management_lag: must be a whole number, 0 or more")
        position_of("restarts", restarts, ("sample", "all", "none"))
        self.restarts, self.forecast, self.fail_on_bounds = restarts, forecast, fail_on_bounds
        self.rule, self.estimator, self.fallback = rule, estimator, fallback or Rule("last-catch")
        self.interval, self.management_lag = checked_count("interval", interval), management_lag
        self.max_increase, self.max_catch = (
            None if value is None else checked_number(name, value, at_least=0)
            for name, value in (("max_increase", max_increase), ("max_catch", max_catch))
        )
        self.max_decrease = checked_number("max_decrease", max_decrease, at_least=0, at_most=1)
        self.bycatch_multiplier = checked_number(
            "bycatch_multiplier", bycatch_multiplier, at_least=0
        )

    @property
    def is_fitted(self) -> bool:
        """Whether it runs a real assessment."""
        return isinstance(self.estimator, Estimator)

    @property
    def has_own_rule(self) -> bool:
        """Whether its rule or its fallback is a user's function."""
        return self.rule.is_own or self.fallback.is_own

    @property
    def keeps_logbook(self) -> bool:
        """Whether the loop must keep past catches, ages, lengths and memory for its rules."""
        return self.has_own_rule or bool(
            {self.rule.function, self.fallback.function} & READ_RECORDS
        )

    @property
    def knows_truth(self) -> bool:
        """Whether perfect information or a shortcut takes the place of an assessment."""
        return isinstance(self.estimator, KnownTruth)

    @property
    def assessment(self) -> Estimator:
        """The estimator that it fits. Only a procedure that `is_fitted` has one."""
        if not isinstance(self.estimator, Estimator):
            raise InputError("the procedure fits no assessment")
        return self.estimator

    @property
    def assessment_error(self) -> YearlyError | None:
        """The error that its shortcut puts on the true numbers, or None if it has no shortcut."""
        return self.estimator.error if isinstance(self.estimator, KnownTruth) else None

    def with_parameters(self, values: Mapping[str, object]) -> "Procedure":
        """Return the procedure with other values for some of its rule's parameters."""
        rule = Rule(self.rule.function, **{**self.rule.parameters, **values})
        return eqx.tree_at(lambda old: old.rule, self, rule)

    def searching_all(self) -> "Procedure":
        """Return the procedure with every assessment also run from other stock sizes."""
        return with_fields(self, restarts="all")

    def settled(
        self,
        seen: Information,
        proposed: tuple[Measures, dict[str, Array]],
        failed: ArrayLike,
        standing: ArrayLike,
    ) -> Ruling:
        """Return the decision: the advice of the rule or of the fallback, within the limits.

        Args:
            proposed: The `outcome` of its rule.
            failed: The assessment failed or lacks a benchmark, so the fallback decides.
            standing: The multiplier of bycatch F in force. A fallback that gives none keeps it.
        """
        before = {} if seen._records is None else seen._records.memory

        def remembering(measures: Measures, new: dict[str, Array]) -> tuple[Measures, Stored]:
            stored = {name: (jnp.array(True), value) for name, value in new.items()}
            return measures, before | stored

        chosen = remembering(*proposed)
        if self.estimator is not None:
            without_estimate = dataclasses.replace(seen, _estimate=None)
            # The procedure's own multiplier is applied below, so is divided out here.
            kept = standing / jnp.where(self.bycatch_multiplier > 0, self.bycatch_multiplier, 1.0)
            fallback = remembering(*self.fallback.outcome(without_estimate, kept))
            chosen = jax.tree.map(lambda *both: jnp.where(failed, *both), fallback, chosen)
        measures, memory = chosen
        is_usable = jnp.all(jnp.isfinite(measures) & (measures >= 0))
        catch = self._within_limits(measures[0], seen.last_catch)
        limited = jnp.stack([catch, measures[1] * self.bycatch_multiplier, measures[2]])
        return Ruling(jnp.where(is_usable, limited, 0.0), is_usable, memory)

    def _within_limits(self, catch: Scalar, last: Scalar) -> Scalar:
        """Return `catch` within the limits on change from the `last` TAC, and the highest TAC."""
        catch = jnp.maximum(catch, (1 - self.max_decrease) * last)
        if self.max_increase is not None:
            catch = jnp.where(last > 0, jnp.minimum(catch, (1 + self.max_increase) * last), catch)
        return catch if self.max_catch is None else jnp.minimum(catch, self.max_catch)
