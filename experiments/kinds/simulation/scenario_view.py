"""One scenario's stored results, arranged for the report."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from experiments.reports.labels import method_of, model_label, study_label, unit_of
from experiments.reports.parts import quoted
from experiments.storage.results import Results
from experiments.studies.evaluation import reference_name
from experiments.studies.schema import ScenarioFile
from operating_models.quantities import DIED_OUT


@dataclass(frozen=True)
class ScenarioView:
    """One scenario's settings and its rows of each table of results.

    Attributes:
        about: What the study noted of its stock, its assumptions and its level of each factor.
        true: The true values of the converged fits, by replicate and quantity.
        estimate: Their estimates, in the same layout.
        shown: How many replicates those are taken from. They are the first ones, or all of them
            unless the run is large.
        status: How often "overfished" and "overfishing" are misjudged, by bycatch F and year.
    """

    name: str
    settings: dict[str, Any]
    about: dict[str, Any]
    summary: pd.DataFrame
    true: pd.DataFrame
    estimate: pd.DataFrame
    shown: int
    fits: pd.DataFrame
    trajectories: pd.DataFrame
    status: pd.DataFrame

    @property
    def converged(self) -> str:
        """How many of its fits converged, in words such as `98 of 100`."""
        return f"{(self.fits.status == 'converged').sum():,} of {len(self.fits):,}"

    @property
    def last_year(self) -> int:
        """The last year of the data."""
        return self.about["last_year"]

    @property
    def horizon(self) -> int:
        """The last year of the projection."""
        return self.last_year + self.settings["projection"]["years"]

    @property
    def bycatch_f(self) -> list[float]:
        """The bycatch Fs at which reference points are found. Plain `msy` is at the first."""
        return self.settings["reference_points"]["bycatch_f"]

    @property
    def label(self) -> str:
        """The scenario's name for readers, with any swept setting written as `key = value`."""
        levels = self.about.get("levels", {})
        swept = [f"{factor} = {level}" for factor, level in levels.items() if _is_swept(factor)]
        named = "/".join(level for factor, level in levels.items() if not _is_swept(factor))
        return ", ".join(filter(None, [named, *swept])) if swept else self.name

    @property
    def mention(self) -> str:
        """The scenario's label as it stands in a sentence, quoted if it is not the plain name."""
        return self.name if self.label == self.name else quoted(self.label)

    @property
    def method(self) -> str:
        """How the scenario's assessment is fitted, such as `joint mode`."""
        return method_of(self.settings["estimator"])

    @property
    def title(self) -> str:
        """A panel's title: the scenario's label, and the models of its truth and of its fit."""
        truth, estimator = (self.settings[side]["model"] for side in ("truth", "estimator"))
        gap = " " if self.label == self.name else "\n"
        return f"{self.label}:{gap}{truth} truth, {model_label(estimator)} fit"

    def assumptions(self, verdict: str) -> list[str]:
        """Return its assessment's assumptions that are "wrong", "true" or "unchecked"."""
        return self.about.get("assumptions", {}).get(verdict, [])

    def has_died(self, quantity: str) -> bool:
        """Return whether the true stock has died out, judging by its median among the replicates.

        `quantity` says when: "ssb_final" for the last year of data, or "ssb_projected".
        """
        true = self.summary.median_true
        return bool(true[quantity] < DIED_OUT * true["ssb_unfished"])

    def bias(self, quantity: str) -> float:
        """Return the median relative error of a quantity."""
        return float(self.summary.median_relative_error[quantity])

    def errors(self, quantity: str) -> pd.Series:
        """Return each converged fit's estimate / truth - 1, where the truth is not zero.

        It is empty if the summary compares none, as for the SSB of a stock that has died out.
        """
        true = self.true[quantity] if self.summary.n_compared[quantity] else 0 * self.true[quantity]
        return (self.estimate[quantity] / true.where(true != 0) - 1).dropna()

    def true_references(self, quantity: str) -> dict[float, float]:
        """Return the median true `bmsy` or `fmsy` at each bycatch F."""
        cases = self.bycatch_f
        return {
            value: self.summary.median_true[reference_name(quantity, cases, case)]
            for case, value in enumerate(cases)
        }


def _is_swept(factor: str) -> bool:
    """Return whether a factor is a sweep, whose name is the key of the setting that it varies."""
    table, dot, _ = factor.partition(".")
    return factor == "stock" or (bool(dot) and table in ScenarioFile.model_fields)


def views_of(results: Results) -> list[ScenarioView]:
    """Return a view of each scenario, in the study's order."""
    views = []
    for name, settings in results.manifest["settings"].items():
        rows = {
            table: getattr(results, table).loc[lambda rows, name=name: rows.scenario == name]
            for table in ("estimates", "summary", "fits", "trajectories", "status")
        }
        summary, estimates = rows.pop("summary").set_index("quantity"), rows.pop("estimates")
        good = estimates[estimates.status == "converged"]
        true, estimate = (
            good.pivot(index="replicate", columns="quantity", values=side).reindex(
                columns=summary.index
            )
            for side in ("true", "estimate")
        )
        about = results.manifest["about"][name]
        shown = estimates.replicate.nunique()
        views.append(ScenarioView(name, settings, about, summary, true, estimate, shown, **rows))
    return views


def label(quantity: str, view: ScenarioView) -> str:
    """Return a quantity's name for readers."""
    return study_label(quantity, view.about, view.horizon)


def in_words(quantity: str, view: ScenarioView) -> str:
    """Return a quantity's name as it stands within a sentence."""
    if quantity == "ssb_projected":
        return f"projected SSB in {view.horizon}"
    name = label(quantity, view)
    is_word = name.split()[0].isalpha() and name.split()[0].istitle() and len(name.split()[0]) > 1
    return name[0].lower() + name[1:] if is_word else name


def parameter_label(quantity: str, view: ScenarioView) -> str:
    """Return a leading parameter's name with its unit."""
    name = "Compensation ratio" if quantity == "CR" else label(quantity, view)
    return f"{name} ({unit})" if (unit := unit_of(quantity, view.about)) else name
