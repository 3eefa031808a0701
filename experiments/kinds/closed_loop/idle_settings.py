"""What a closed-loop study's procedures never use, and which of its series end too soon.

A setting is idle if it changes nothing. `Reasons` give, by dotted key, why each would be. A `World`
is one operating model.
"""

from typing import NamedTuple

from estimators.settings import EstimatorSettings
from experiments.kinds.closed_loop import schema
from experiments.kinds.closed_loop.procedures import fitted_settings, inheriting, is_fitted
from experiments.kinds.closed_loop.worlds import World
from experiments.studies.idle_settings import IdleSettings, without_effect
from experiments.studies.inputs import Inputs
from mse.loop.reporting import ended_series
from mse.procedures.rules import READ_RECORDS, RULES
from operating_models.readers.files.settings import Reasons, within
from operating_models.readers.shared_tables import variation_reasons

_NO_FIT = "no procedure fits an assessment"
_READ_CATCHES = [name for name, rule in RULES.items() if rule in READ_RECORDS]


class Needs(NamedTuple):
    """What the procedures of a study use, whether or not they are all to be run.

    Attributes:
        estimators: Whatever the procedures give as an estimator's name, not yet checked.
        fitted: The names of those that are real assessments.
        indices: The indices that a rule of the library names.
        has_open_rule: Some rule may read any data: it is a user's own, or one of the library's that
            reads past catches or lengths.
    """

    estimators: list[object]
    fitted: list[str]
    indices: list[object]
    has_open_rule: bool

    @classmethod
    def of(cls, file: schema.ClosedLoopFile) -> "Needs":
        """Return the needs of a file whose procedures have not been checked yet."""
        procedures = [inheriting(file, table) for table in file.procedures.values()]
        estimators = [table.get("estimator") for table in procedures]
        estimators += [
            table["grid"].get("screen")
            for table in procedures
            if isinstance(table.get("grid"), dict)
        ]
        rules = [table.get(key) for table in procedures for key in ("rule", "fallback")]
        rule_tables = [rule for rule in rules if isinstance(rule, dict)]
        return cls(
            estimators,
            list(dict.fromkeys(str(name) for name in estimators if is_fitted(file, name))),
            [rule["index"] for rule in rule_tables if "index" in rule],
            any(
                ":" in str(rule.get("name")) or rule.get("name") in _READ_CATCHES
                for rule in rule_tables
            ),
        )

    @property
    def surely_uses_data(self) -> bool:
        """Whether a procedure fits an assessment, or has a rule that names an index."""
        return bool(self.fitted or self.indices)

    @property
    def may_use_data(self) -> bool:
        """Whether any monitoring may be used, by an assessment or by a rule."""
        return self.surely_uses_data or self.has_open_rule


def idle_settings(
    file: schema.ClosedLoopFile, worlds: dict[str, World], needs: Needs, inputs: Inputs
) -> list[str]:
    """Return a sentence for each setting of a closed-loop study that changes nothing."""
    idle = IdleSettings()
    fitted = {name: fitted_settings(file, name, "", inputs) for name in needs.fitted}
    for name, world in worlds.items():
        layers = ("", file.inherited), (f"operating_models.{name}.", file.operating_models[name])
        reasons = within("truth", world.truth.idle())
        reasons |= within("loop", _loop_reasons(world, needs))
        idle.add(layers, reasons | _observation_reasons(world, list(fitted.values()), needs))
        for label, settings in fitted.items():
            layers = (
                ("estimator.", file.estimator),
                (f"estimators.{label}.", file.estimators[label]),
            )
            idle.add(layers, settings.idle(world.loop.monitoring))
    sentences = idle.sentences()
    for name, table in file.estimators.items():
        if name not in needs.estimators:
            sentences.append(without_effect(f"estimators.{name}", "no procedure uses it"))
        elif name not in fitted and "autocorrelation" in table and not table.get("sd"):
            sentences.append(without_effect(f"estimators.{name}.autocorrelation", "its sd is 0"))
    all_have_blim = all(world.loop.blim for world in worlds.values())
    if "limit" in file.performance.model_fields_set and all_have_blim:
        sentences.append(without_effect("performance.limit", "risk is of SSB below loop.blim"))
    if "fallback" in file.procedure and not any(needs.estimators):
        sentences.append(without_effect("procedure.fallback", "no procedure has an estimator"))
    if "fail_on_bounds" in file.procedure and not fitted:
        sentences.append(without_effect("procedure.fail_on_bounds", _NO_FIT))
    return sentences


def _loop_reasons(world: World, needs: Needs) -> Reasons:
    """Return the reason for each key of an operating model's `[loop]` that would be idle."""
    loop, reasons = world.settings.loop, Reasons()
    for key in ("implementation", "bycatch_effort", "recruitment"):
        reasons |= within(key, variation_reasons(dict(loop)[key], key == "recruitment"))
    if not (needs.fitted or needs.has_open_rule):
        reasons |= dict.fromkeys(("catch_lag", "age_lags"), _NO_FIT)
    elif not world.loop.monitoring.compositions:
        reasons["age_lags"] = "there are no age compositions"
    if not needs.has_open_rule:
        reasons["lengths"] = "no rule reads lengths"
    if not needs.may_use_data:
        reasons |= dict.fromkeys(("recorded_data", "correlated"), "no procedure uses data")
    if world.loop.process.survival_sd is None:
        keys = "survival_bias_correction", "survival_after_catch"
        reasons |= dict.fromkeys(keys, "survival does not vary")
    if loop.resample is not None and loop.resample.recruitment is None:
        reasons["resample.smoothing"] = "recruitment is not resampled"
    if not (needs.may_use_data and world.loop.monitoring.indices):
        reasons["index_lags"] = "no procedure uses an index"
    return reasons


def _observation_reasons(world: World, fitted: list[EstimatorSettings], needs: Needs) -> Reasons:
    """Return the reason for each series of `[observation]` that no procedure would use.

    Args:
        fitted: The settings of each real assessment that a procedure runs.
    """
    if not needs.may_use_data:
        return {"observation": "no procedure uses data"}
    monitoring = world.loop.monitoring
    surveys = [index.survey for index in monitoring.indices]
    if fitted:
        first, *others = (
            model.unfitted(monitoring, world.loop.stock.fleet_names) for model in fitted
        )
        reasons = {key: why for key, why in first.items() if all(key in other for other in others)}
    else:
        reasons = dict.fromkeys(("ages", "catch_sd", "outside_f"), _NO_FIT)
        reasons |= {f"indices.{survey}": "no procedure uses it" for survey in surveys}
    for survey in surveys:
        if needs.has_open_rule or survey in needs.indices:
            reasons.pop(f"indices.{survey}", None)
    if needs.has_open_rule:
        reasons = {
            key: why for key, why in reasons.items() if not key.startswith(("ages", "catch"))
        }
    return within("observation", reasons)


def operating_model_remarks(worlds: dict[str, World], needs: Needs) -> tuple[list[str], list[str]]:
    """Return two lists of sentences on the operating models: warnings, and the report's cautions.

    If procedures use data, series that end before the projected years are a caution, or a warning
    if no index goes on at all. An operating model's other cautions are passed on.
    """
    warned: dict[str, list[str]] = {}
    cautioned: dict[str, list[str]] = {}
    for name, world in worlds.items():
        for text in world.cautions:
            cautioned.setdefault(text, []).append(name)
        text, has_no_new_index = ended_series(world.loop.simulator.monitoring, world.loop.years)
        if text and needs.may_use_data:
            (warned if has_no_new_index else cautioned).setdefault(text, []).append(name)

    def placed(models_by_text: dict[str, list[str]]) -> list[str]:
        """Return each text, after the names of its operating models unless it is true of all."""
        return [
            f"Operating model {', '.join(names)}: {text}" if len(names) < len(worlds) else text
            for text, names in models_by_text.items()
        ]

    return placed(warned), placed(cautioned)
