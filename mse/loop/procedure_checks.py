"""Refusing a procedure that does not suit a loop, before anything compiles."""

import uuid

import equinox as eqx
import jax.numpy as jnp

from estimators import Estimator
from estimators.interface import LoopTiming
from mse.loop.closed_loop import ClosedLoop
from mse.loop.rule_data_checks import check_rule_data
from mse.loop.trial import RuleContext, memory_of, rule_contexts, trial_advice
from mse.procedures.ices_rule import ices
from mse.procedures.procedure import Procedure, Proposal, Rule
from mse.procedures.rules import constant_f, index_slope, last_catch, p_star
from mse.procedures.versions import Versioned, version_of
from operating_models import InputError
from operating_models.engine.user_function import errors_attributed_to


def check_procedure(loop: ClosedLoop, procedure: Procedure, label: str) -> None:
    """Refuse a procedure that cannot run in this loop, in a message that starts with `label`.

    Its rules are traced, but not run.
    """
    try:
        _check_timing(loop, procedure)
        _check_ices_terms(loop, procedure)
        of_rule, of_fallback = rule_contexts(loop, procedure)
        _check_rule(of_rule, procedure.rule, "the rule")
        _check_rule(of_fallback, procedure.fallback, "the fallback")
        for name, rule in (("the rule", procedure.rule), ("the fallback", procedure.fallback)):
            with errors_attributed_to(name):
                check_rule_data(loop, procedure, rule)
        memory_of(loop, procedure)
        if procedure.assessment_error is not None:
            procedure.assessment_error.check("the shortcut's error", loop.years)
        elif procedure.is_fitted:
            _check_estimator(loop, procedure.assessment)
            _check_reopening(procedure)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def with_rules_versioned(loop: ClosedLoop, procedure: Procedure) -> Procedure:
    """Return a checked procedure with each of a user's rules marked by a digest of its program.

    A rule that is edited, or whose global variables change, is then compiled again.
    """

    def marked(rule: Rule, context: RuleContext) -> Rule:
        if not rule.is_own:
            return rule
        function = rule.function.function if isinstance(rule.function, Versioned) else rule.function
        afresh = Rule(Versioned(function, uuid.uuid4().hex), **rule.parameters)
        return Rule(
            Versioned(function, version_of(_two_decisions, context, afresh)), **rule.parameters
        )

    rules = tuple(map(marked, (procedure.rule, procedure.fallback), rule_contexts(loop, procedure)))
    return eqx.tree_at(lambda old: (old.rule, old.fallback), procedure, rules)


def _check_timing(loop: ClosedLoop, procedure: Procedure) -> None:
    """Refuse an interval or a lag longer than the loop, and a bycatch cut without bycatch."""
    if procedure.management_lag >= len(loop.years) or procedure.interval > len(loop.years):
        raise InputError(f"its interval or management lag is too long for {len(loop.years)} years")
    if procedure.bycatch_multiplier != 1 and not loop.stock.is_bycatch.any():
        raise InputError("bycatch_multiplier would change nothing, since there is no bycatch fleet")


def _check_ices_terms(loop: ClosedLoop, procedure: Procedure) -> None:
    """Refuse a Btrigger, a survey lag or a short-term forecast that the loop cannot follow."""
    trigger = procedure.rule.parameters.get("btrigger") if procedure.rule.function is ices else None
    if trigger is not None and loop.blim is not None and 0 < trigger < loop.blim:
        raise InputError(f"btrigger, {trigger:g}, is below blim, {loop.blim:g}")
    is_later = procedure.is_fitted and procedure.assessment.uses_later_samples
    if is_later and loop.reporting.least_lag == 0 and not procedure.management_lag:
        raise InputError(
            "a survey with a lag of 0 comes after that year's TAC is set, so needs a "
            "management_lag of 1 or more"
        )
    if (forecast := procedure.forecast) is None:
        return
    if procedure.estimator is None:
        raise InputError("forecast: has no use without an estimator")
    if procedure.is_fitted:
        estimator = procedure.assessment
        if estimator.names_own_quantities or not estimator.example_model().mortalities_add:
            raise InputError(
                f"forecast: needs numbers and F at age, so does not suit {estimator.label}"
            )
        if loop.mean_f_ages is None:
            raise InputError("forecast: needs the loop's mean_f_ages")
        forecast.check(range(loop.stock.years[0], loop.years[0] + 1 - loop.reporting.catch_lag))


def _two_decisions(context: RuleContext, rule: Rule) -> tuple[Proposal, Proposal | None]:
    """Return a rule's advice from made-up information, at a first decision and at a second.

    The second recalls what the first stored. It is None if nothing was stored.
    """
    first = trial_advice(context, rule)
    memory = {name: (jnp.array(True), value) for name, value in first.memory.items()}
    return first, trial_advice(context, rule, memory) if memory else None


_shared_trial = eqx.filter_jit(trial_advice)  # so that like rules of the library are traced once


def _check_rule(context: RuleContext, rule: Rule, name: str) -> None:
    """Trace a rule, and report any error that it raises under its `name`."""
    with errors_attributed_to(name):
        eqx.filter_eval_shape(_two_decisions if rule.is_own else _shared_trial, context, rule)


def _check_reopening(procedure: Procedure) -> None:
    """Refuse a procedure in which one closure of the fishery would last for ever."""
    rule, fallback = procedure.rule.function, procedure.fallback
    stays_shut = fallback.function is index_slope or (
        fallback.function is last_catch and not fallback.parameters["reopen"]
    )
    if procedure.assessment.needs_catch and stays_shut and rule not in (constant_f, p_star):
        raise InputError(
            f"{procedure.assessment.label} fails after a year without catch, so with this fallback "
            "a closure would never end. Give the fallback `last-catch` a `reopen` above 0"
        )


def _check_estimator(loop: ClosedLoop, estimator: Estimator) -> None:
    """Refuse an estimator whose stock or data are not those of the loop."""
    stock, monitoring = estimator.stock, loop.monitoring
    if (stock.years, stock.fleet_names) != (loop.stock.years, loop.stock.fleet_names):
        raise InputError(
            "the estimator's stock needs the loop's fleets, and its historical and projected "
            "years: make the estimator with loop.stock"
        )
    monitoring.check(stock)
    estimator.check_monitoring(
        monitoring, LoopTiming(loop.years, loop.reporting.catch_lag, loop.reporting.age_lags)
    )


def own_versions(procedure: Procedure) -> list[str]:
    """Return the marks that `with_rules_versioned` has put on a user's rules in this procedure."""
    functions = procedure.rule.function, procedure.fallback.function
    return [function.version for function in functions if isinstance(function, Versioned)]
