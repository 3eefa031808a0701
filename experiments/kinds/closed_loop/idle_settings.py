"""What a closed-loop study's procedures never use, and which of its series end too soon."""

from typing import Any, NamedTuple

from experiments.kinds.closed_loop import schema
from experiments.kinds.closed_loop.procedures import fitted_settings, inheriting, is_fitted
from experiments.kinds.closed_loop.worlds import World
from experiments.studies.idle_settings import IdleSettings, without_effect
from experiments.studies.inputs import Inputs
from experiments.studies.truths import truth_reasons
from mse.loop.reporting import ended_series
from mse.procedures.rules import READ_RECORDS, RULES
from operating_models.readers.files.settings import Reasons, within
from operating_models.readers.shared_tables import variation_reasons

_NO_FIT = "no procedure fits an assessment"
_READ_CATCHES = [name for name, rule in RULES.items() if rule in READ_RECORDS]


class Needs(NamedTuple):
    """What the procedures of a study use, whether or not they are all to be run.

    Attributes:
        estimators: The names of all that are used. `fitted` has those that are assessments.
        indices: Those that a rule of the library names. An `own_rule`, a user's or one that
            reads catches, may read any.
    """

    estimators: list[Any]
    fitted: list[str]
    indices: list[Any]
    own_rule: bool

    @classmethod
    def of(cls, file: schema.File) -> "Needs":
        """From tables that have not been checked yet."""
        every = [inheriting(file, own) for own in file.procedures.values()]
        estimators = [own.get("estimator") for own in every]
        estimators += [
            own["grid"].get("screen") for own in every if isinstance(own.get("grid"), dict)
        ]
        rules = [own.get(key) for own in every for key in ("rule", "fallback")]
        tables = [rule for rule in rules if isinstance(rule, dict)]
        return cls(
            estimators,
            list(dict.fromkeys(str(name) for name in estimators if is_fitted(file, name))),
            [rule["index"] for rule in tables if "index" in rule],
            any(
                ":" in str(rule.get("name")) or rule.get("name") in _READ_CATCHES for rule in tables
            ),
        )

    @property
    def named_data(self) -> bool:
        """Whether the study file itself shows that some monitoring is used."""
        return bool(self.fitted or self.indices)

    @property
    def data(self) -> bool:
        """Whether any may be."""
        return self.named_data or self.own_rule


def idle_settings(
    file: schema.File, worlds: dict[str, World], needs: Needs, inputs: Inputs
) -> list[str]:
    """A sentence for each setting that changes nothing."""
    idle, fitted = (
        IdleSettings(),
        {name: fitted_settings(file, name, "", inputs) for name in needs.fitted},
    )
    for name, world in worlds.items():
        layers = ("", file.inherited), (f"operating_models.{name}.", file.operating_models[name])
        reasons = within("truth", truth_reasons(world.truth))
        reasons |= within("loop", _loop_reasons(world, needs))
        idle.add(layers, reasons | _observation_reasons(world, list(fitted.values()), needs))
        for label, settings in fitted.items():
            layers = (
                ("estimator.", file.estimator),
                (f"estimators.{label}.", file.estimators[label]),
            )
            idle.add(layers, settings.idle(world.loop.monitoring))
    sentences = idle.sentences()
    for name, own in file.estimators.items():
        if name not in needs.estimators:
            sentences.append(without_effect(f"estimators.{name}", "no procedure uses it"))
        elif name not in fitted and "autocorrelation" in own and not own.get("sd"):
            sentences.append(without_effect(f"estimators.{name}.autocorrelation", "its sd is 0"))
    if "limit" in file.performance.model_fields_set and all(
        own.loop.blim for own in worlds.values()
    ):
        sentences.append(without_effect("performance.limit", "risk is of SSB below loop.blim"))
    if "fallback" in file.procedure and not any(needs.estimators):
        sentences.append(without_effect("procedure.fallback", "no procedure has an estimator"))
    if "fail_on_bounds" in file.procedure and not fitted:
        sentences.append(without_effect("procedure.fail_on_bounds", _NO_FIT))
    return sentences


def _loop_reasons(world: World, needs: Needs) -> Reasons:
    loop, reasons = world.settings.loop, Reasons()
    for key in ("implementation", "bycatch_effort", "recruitment"):
        reasons |= within(key, variation_reasons(getattr(loop, key), key == "recruitment"))
    if not (needs.fitted or needs.own_rule):
        reasons |= dict.fromkeys(("catch_lag", "age_lags"), _NO_FIT)
    elif not world.loop.monitoring.compositions:
        reasons["age_lags"] = "there are no age compositions"
    if not needs.own_rule:
        reasons["lengths"] = "no rule reads lengths"
    if not needs.data:
        reasons |= dict.fromkeys(("recorded_data", "correlated"), "no procedure uses data")
    if world.loop.process.survival_sd is None:
        keys = "survival_bias_correction", "survival_after_catch"
        reasons |= dict.fromkeys(keys, "survival does not vary")
    if loop.resample is not None and loop.resample.recruitment is None:
        reasons["resample.smoothing"] = "recruitment is not resampled"
    if not (needs.data and world.loop.monitoring.indices):
        reasons["index_lags"] = "no procedure uses an index"
    return reasons


def _observation_reasons(world: World, fitted: list[Any], needs: Needs) -> Reasons:
    if not needs.data:
        return {"observation": "no procedure uses data"}
    monitoring = world.loop.monitoring
    surveys = [index.survey for index in monitoring.indices]
    if fitted:
        each = [own.unfitted(monitoring, world.loop.stock.fleet_names) for own in fitted]
        reasons = {key: why for key, why in each[0].items() if all(key in own for own in each)}
    else:
        reasons = dict.fromkeys(("ages", "catch_sd", "outside_f"), _NO_FIT)
        reasons |= {f"indices.{survey}": "no procedure uses it" for survey in surveys}
    for survey in surveys:
        if needs.own_rule or survey in needs.indices:
            reasons.pop(f"indices.{survey}", None)
    if needs.own_rule:
        reasons = {
            key: why for key, why in reasons.items() if not key.startswith(("ages", "catch"))
        }
    return within("observation", reasons)


def series_remarks(worlds: dict[str, World], needs: Needs) -> tuple[list[str], list[str]]:
    """Warnings and cautions on the operating models. It is a warning if no index continues."""
    warned: dict[str, list[str]] = {}
    cautioned: dict[str, list[str]] = {}
    for name, world in worlds.items():
        for text in world.cautions:
            cautioned.setdefault(text, []).append(name)
        text, is_blind = ended_series(world.loop.simulator.monitoring, world.loop.years)
        if text and needs.data:
            (warned if is_blind else cautioned).setdefault(text, []).append(name)

    def placed(found: dict[str, list[str]]) -> list[str]:
        return [
            f"Operating model {', '.join(names)}: {text}" if len(names) < len(worlds) else text
            for text, names in found.items()
        ]

    return placed(warned), placed(cautioned)
