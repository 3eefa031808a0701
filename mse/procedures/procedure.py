"""A management procedure: an estimator, a rule, and how its advice is applied."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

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

Memory = dict[str, Array]


class Rule(eqx.Module):
    """A harvest rule with its parameters, as in `Rule("hockey-stick", trigger=0.35)`.

    Args:
        rule: A name, or a function of an `Information` and the `parameters`. It returns the TAC,
            or that and a multiplier of bycatch F, or an `Advice`. JAX must be able to trace it, so
            it chooses with `jax.numpy.where` and not with `if`.
    """

    parameters: dict[str, Any]
    function: Callable[..., Any] = eqx.field(static=True)

    def __init__(self, rule: str | Callable[..., Any], /, **parameters: Any) -> None:
        if isinstance(rule, str):
            position_of("rule", rule, list(RULES))
        self.function = RULES[rule] if isinstance(rule, str) else rule
        own = named_parameters(self.function, 1)
        for name in parameters:
            position_of("parameter", name, list(own))
        values = own | parameters
        if missing := [name for name, value in values.items() if value is inspect.Parameter.empty]:
            raise InputError(f"the rule needs a value for {missing[0]}")
        if self.function in RULES.values():
            values = checked_parameters(values, self.function)
        # As arrays, so that other values need no new compilation.
        self.parameters = {
            name: np.asarray(value) if isinstance(value, float) else value
            for name, value in values.items()
        }

    def __call__(self, seen: Information, bycatch: Any = 1.0) -> Array:
        """The catch limit, and the multiplier of bycatch F: its own, or else `bycatch`."""
        return self.decide(seen, bycatch)[0]

    def decide(self, seen: Information, bycatch: Any = 1.0) -> tuple[Array, dict[str, Array]]:
        """Those two, and whatever it wants to remember."""
        advice, memory = self.outcome(seen, bycatch)
        return advice[:2], memory

    def outcome(self, seen: Information, bycatch: Any = 1.0) -> tuple[Array, dict[str, Array]]:
        """As `decide`, with the share that may be banked or borrowed as a third value."""
        advice, memory, banking = self.function(seen, **self.parameters), {}, 0.0
        if isinstance(advice, Advice):
            banking = banking if advice.banking is None else advice.banking
            memory = {name: jnp.asarray(own, float) for name, own in (advice.memory or {}).items()}
            advice = advice.catch if advice.bycatch_multiplier is None else advice[:2]
        parts = advice if isinstance(advice, tuple) else (advice, bycatch)
        if len(parts) != 2 or any(part is None or jnp.ndim(part) for part in parts):
            raise InputError("must return one catch, or a catch and a multiplier of bycatch F")
        if jnp.asarray(parts[0]).dtype == bool:
            raise InputError("must return a catch, but returns true or false")
        return jnp.stack([jnp.asarray(part, float) for part in (*parts, banking)]), memory

    @property
    def is_own(self) -> bool:
        """Whether it is a user's function."""
        return self.function not in RULES.values()


class PerfectInformation(eqx.Module):
    """In place of an assessment: the true model and numbers, in the year of each decision."""

    error: ClassVar[None] = None


class Shortcut(eqx.Module):
    """In place of an assessment: the true model, and the true numbers times an `error`."""

    error: YearlyError


class Procedure(eqx.Module):
    """How catch limits are set.

    Args:
        estimator: `PerfectInformation`, a `Shortcut`, or any estimator of the loop's `stock`, which
            is then fitted for every decision. None suits a rule that needs no estimate.
        interval: Years between decisions.
        management_lag: Years from a decision to the first year that it is for.
        max_increase: The most that one decision can raise the limit, as a share. It does not
            apply after a limit of zero.
        max_decrease: Likewise for a fall.
        max_catch: The highest limit.
        bycatch_multiplier: On bycatch F, from the first year that a decision is for.
        fallback: Decides, without an estimate, when an assessment fails or the estimate lacks a
            benchmark that the rule needs. By default the last limit is kept.
        restarts: Which assessments are also run from other stock sizes, in case they stopped at a
            higher minimum: "all", "none", or the first and last of a "sample" of replicates. If any
            of that sample had, `run_procedures` goes on to all.
        forecast: How the estimate is carried to the year of the TAC. If None, the standing TACs are
            taken, with the last year's biology and recruits from the estimated curve.
        fail_on_bounds: A fit whose R0, K or r stops on a bound that you gave it has failed. On a
            default bound it always has.
    """

    rule: Rule
    estimator: Estimator | PerfectInformation | Shortcut | None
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
        estimator: Estimator | PerfectInformation | Shortcut | None = None,
        *,
        interval: int = 1,
        management_lag: int = 0,
        max_increase: Any = None,
        max_decrease: Any = 1.0,
        max_catch: Any = None,
        bycatch_multiplier: Any = 1.0,
        fallback: Rule | None = None,
        restarts: str = "sample",
        forecast: ShortTermForecast | None = None,
        fail_on_bounds: bool = False,
    ) -> None:
        if not isinstance(rule, Rule) or not isinstance(fallback, Rule | None):
            raise InputError("a rule must be a Rule, as in Rule(my_function, level=0.5)")
        if not (estimator is None or hasattr(estimator, "fit_many") or hasattr(estimator, "error")):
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
        return hasattr(self.estimator, "fit_many")

    @property
    def has_own_rule(self) -> bool:
        """Whether its rule or its fallback is a user's function."""
        return self.rule.is_own or self.fallback.is_own

    @property
    def keeps_logbook(self) -> bool:
        """Whether a rule of its may read catches, ages, lengths or memory."""
        return self.has_own_rule or bool(
            {self.rule.function, self.fallback.function} & READ_RECORDS
        )

    @property
    def knows_truth(self) -> bool:
        """Whether it has perfect information or a shortcut in the place of one."""
        return self.estimator is not None and not self.is_fitted

    @property
    def assessment(self) -> Estimator:
        """Its estimator, if it `is_fitted`."""
        return cast(Estimator, self.estimator)

    @property
    def assessment_error(self) -> YearlyError | None:
        """That of its shortcut, if it has one."""
        return getattr(self.estimator, "error", None) if self.knows_truth else None

    def with_parameters(self, values: Mapping[str, Any]) -> "Procedure":
        """With other values for some of its rule's parameters."""
        rule = Rule(self.rule.function, **{**self.rule.parameters, **values})
        return eqx.tree_at(lambda old: old.rule, self, rule)

    def searching_all(self) -> "Procedure":
        """With every assessment also run from other stock sizes."""
        return with_fields(self, restarts="all")

    def advise(self, seen: Information, failed: Any, standing: Any = 1.0) -> tuple[Array, Array]:
        """The catch limit with the multiplier of bycatch F, and whether the rule's were usable.

        A fallback that gives no multiplier keeps the `standing` one.
        """
        return self.decide(seen, failed, standing)[:2]

    def decide(self, seen: Information, failed: Any, standing: Any) -> tuple[Array, Array, Any]:
        """Those, and the memory afterwards. Only the rule that decided changes that."""
        advice, usable, memory = self.outcome(seen, failed, standing)
        return advice[:2], usable, memory

    def outcome(self, seen: Information, failed: Any, standing: Any) -> tuple[Array, Array, Any]:
        """As `decide`, with the share that may be banked or borrowed as a third value."""
        return self.settled(seen, self.rule.outcome(seen), failed, standing)

    def settled(
        self, seen: Information, proposed: tuple[Array, Memory], failed: Any, standing: Any
    ) -> tuple[Array, Array, Any]:
        """The `outcome`, from what its rule `proposed`."""
        before = {} if seen._records is None else seen._records.memory

        def remembering(advice: Array, new: dict[str, Array]) -> tuple[Array, Any]:
            return advice, before | {name: (jnp.array(True), own) for name, own in new.items()}

        outcome = remembering(*proposed)
        if self.estimator is not None:
            blind = dataclasses.replace(seen, _estimate=None)
            kept = standing / jnp.where(self.bycatch_multiplier > 0, self.bycatch_multiplier, 1.0)
            other = remembering(*self.fallback.outcome(blind, kept))
            outcome = jax.tree.map(lambda *both: jnp.where(failed, *both), other, outcome)
        advice, memory = outcome
        usable = jnp.all(jnp.isfinite(advice) & (advice >= 0))
        last = seen.last_catch
        catch = jnp.maximum(advice[0], (1 - self.max_decrease) * last)
        if self.max_increase is not None:
            catch = jnp.where(last > 0, jnp.minimum(catch, (1 + self.max_increase) * last), catch)
        if self.max_catch is not None:
            catch = jnp.minimum(catch, self.max_catch)
        both = jnp.stack([catch, advice[1] * self.bycatch_multiplier, advice[2]])
        return jnp.where(usable, both, 0.0), usable, memory
