"""Equilibrium numbers, yield curves, and recovery after bycatch stops.

A strength is a value of Md, the density-dependent mortality that acts at one age. An `Effort` gives
each fleet's F as `directed_f * effort.scaled + bycatch_f * effort.held`.
"""

import dataclasses
import itertools
from typing import Annotated

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike
from pydantic import Field

from experiments.running.jobs import Job
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.single_study import SingleStudy
from operating_models import (
    InputError,
    InstantaneousModel,
    OperatingModel,
    Stock,
    calibrate,
    equilibrium,
    maximum_yield,
    simulate,
)
from operating_models.benchmarks.yields import Effort
from operating_models.checks import naming
from operating_models.readers.files.settings import Distinct, NonNegative, Positive, Settings

_Cases = Annotated[list[NonNegative], Field(min_length=1, max_length=8), Distinct]
_POINTS_ON_A_CURVE = 161


class _BycatchCases(Settings):
    """The bycatch Fs at which something is worked out."""

    bycatch_f: _Cases


class _YieldCurves(_BycatchCases):
    """The settings of the yield curves.

    Attributes:
        survivors: The unfished numbers one age above that of Md, to which R0 is calibrated.
        largest_f: The directed F at which each curve ends.
    """

    survivors: Positive
    largest_f: Positive


class _Stopping(_BycatchCases):
    """Runs at each of some `strengths` of Md, in which bycatch stops after some years."""

    strengths: _Cases
    years_with_bycatch: int = Field(ge=1, le=1000)
    years_without: int = Field(ge=1, le=1000)


class _EquilibriumSettings(Settings):
    """The study's keys. Density-dependent M (Md) acts at `age`, at each of `strengths`."""

    stock: str
    unfished_recruits: Positive
    compensation_ratio: float = Field(gt=1)
    age: int
    bycatch_of_that_age_only: bool = False
    directed_f: NonNegative
    strengths: _Cases
    numbers: _BycatchCases
    yield_curves: _YieldCurves
    stopping: _Stopping


class EquilibriumStudy(SingleStudy):
    """Figures 2 to 4 of Forrest et al. (2013), for any stock with bycatch."""

    schema = _EquilibriumSettings
    has_replicates = False

    def prepare(self, settings: _EquilibriumSettings, inputs: Inputs, origin: str) -> Job:
        """Return the job that computes every table, after checking the stock and the age."""
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
            if not data.stock.is_bycatch.any():
                raise InputError("needs a bycatch fleet")
            effort = Effort.of(data.stock, 0.0, linked=False, fleet_pattern=None)
        with naming(origin, "age"):
            _model(settings, 0).check(data.stock)
        self.about = about_stock(data)
        return Job(
            _equilibrium_tables, (settings, _steady_stock(data.stock, settings), effort, origin), 1
        )


def _model(settings: _EquilibriumSettings, strength: float) -> InstantaneousModel:
    """Return the study's model with this strength of density-dependent mortality."""
    return InstantaneousModel(
        settings.unfished_recruits,
        settings.compensation_ratio,
        density_dependence={settings.age: strength},
    )


def _steady_stock(stock: Stock, settings: _EquilibriumSettings) -> Stock:
    """Return a stock that repeats this one's last year for as long as the runs last.

    With `bycatch_of_that_age_only`, its bycatch fleets take only the age at which Md acts.
    """
    is_that_age = np.array(stock.ages) == settings.age
    fleets = []
    for fleet in stock.fleets:
        fleet = dataclasses.replace(
            jax.tree.map(lambda yearly: yearly[-1:], fleet), first_year=None
        )
        narrowed = fleet.bycatch and settings.bycatch_of_that_age_only
        fleets.append(dataclasses.replace(fleet, selectivity=is_that_age) if narrowed else fleet)
    before_spawning = stock.fishing_before_spawning
    return Stock(
        years=range(1, 1 + settings.stopping.years_with_bycatch + settings.stopping.years_without),
        ages=stock.ages,
        groups=stock.groups,
        recruitment_share=stock.recruitment_share,
        spawning_time=stock.spawning_time,
        fleets=fleets,
        natural_mortality=stock.natural_mortality[-1:],
        weight=stock.weight[-1:],
        maturity=stock.maturity[-1:],
        fecundity=stock.fecundity[-1:],
        fishing_before_spawning=None if before_spawning is None else before_spawning[-1:],
    )


def _equilibrium_tables(
    settings: _EquilibriumSettings, stock: Stock, effort: Effort, origin: str
) -> dict[str, pd.DataFrame]:
    """Return every table of the study, by file name."""
    with naming(origin, "yield_curves.survivors"):
        curves, peaks = _yield_curves(settings, stock, effort)
    with naming(origin, "stopping"):
        stopping = _stopping(settings, stock, effort)
    return {
        "numbers.csv": _numbers(settings, stock, effort),
        "yield_curves.csv": curves,
        "msy.csv": peaks,
        "stopping.csv": stopping,
    }


def _adults(stock: Stock, effort: Effort, numbers: ArrayLike) -> dict[str, np.ndarray]:
    """Return spawners and fish vulnerable to directed F, from `[..., group, age]` numbers."""
    numbers = np.asarray(numbers)
    selected = sum(
        share * fleet.selectivity[0]
        for share, fleet in zip(effort.scaled, stock.fleets, strict=True)
    )
    return {
        "spawners": (numbers * stock.maturity[0]).sum(axis=(-2, -1)),
        "vulnerable": (numbers * selected).sum(axis=(-2, -1)),
    }


def _numbers(settings: _EquilibriumSettings, stock: Stock, effort: Effort) -> pd.DataFrame:
    """Return equilibrium numbers of three young ages and of adults, by Md and bycatch F."""
    rows, first = [], stock.ages.index(settings.age)
    for strength, bycatch_f in itertools.product(settings.strengths, settings.numbers.bycatch_f):
        fishing = settings.directed_f * effort.scaled + bycatch_f * effort.held
        numbers = np.asarray(equilibrium(stock, _model(settings, strength), fishing).numbers)
        young = zip(stock.ages[first : first + 3], numbers.sum(axis=0)[first:], strict=False)
        counts = {
            **{f"age {age}": count for age, count in young},
            **_adults(stock, effort, numbers),
        }
        rows += [(strength, bycatch_f, fish, count) for fish, count in counts.items()]
    return pd.DataFrame(rows, columns=["strength", "bycatch_f", "fish", "numbers"])


def _yield_curves(
    settings: _EquilibriumSettings, stock: Stock, effort: Effort
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the yield curves and their MSY, by Md and bycatch F, with R0 fixed or calibrated."""
    wanted = settings.yield_curves
    directed = np.linspace(0, wanted.largest_f, _POINTS_ON_A_CURVE)
    curves, peaks = [], []
    for scaling, strength in itertools.product(("fixed", "calibrated"), settings.strengths):
        model: OperatingModel = _model(settings, strength)
        if scaling == "calibrated":
            model = calibrate(stock, model, age=settings.age + 1, numbers=wanted.survivors)
        labels = {"scaling": scaling, "strength": strength, "R0": float(model.unfished_recruits)}
        best = maximum_yield(stock, model, wanted.bycatch_f).table()
        peaks.append(pd.DataFrame({**labels, **best}))
        for bycatch_f in wanted.bycatch_f:
            fishing = np.outer(directed, effort.scaled) + bycatch_f * effort.held
            steady = jax.vmap(equilibrium, (None, None, 0))(stock, model, fishing)
            line = {"bycatch_f": bycatch_f, "directed_f": directed, "yield": steady.directed_yield}
            curves.append(pd.DataFrame({**labels, **line}))
    return pd.concat(curves, ignore_index=True), pd.concat(peaks, ignore_index=True)


def _stopping(settings: _EquilibriumSettings, stock: Stock, effort: Effort) -> pd.DataFrame:
    """Return adults by year from an unfished start, as bycatch runs and then stops.

    Each model's R0 is calibrated so that, while bycatch lasts, its equilibrium numbers one age
    above that of Md are those of the model with the largest Md.
    """
    wanted, older = settings.stopping, settings.age + 1
    trawling = np.array(stock.years) <= wanted.years_with_bycatch
    runs = []
    for bycatch_f in wanted.bycatch_f:
        fishing = settings.directed_f * effort.scaled + np.outer(bycatch_f * trawling, effort.held)
        steady = equilibrium(stock, _model(settings, max(wanted.strengths)), fishing[0])
        survivors = float(steady.numbers[:, stock.ages.index(older)].sum())
        if survivors == 0:
            raise InputError(f"the stock collapses at a bycatch F of {bycatch_f:g}")
        for strength in wanted.strengths:
            model = calibrate(
                stock,
                _model(settings, strength),
                age=older,
                numbers=survivors,
                fishing_mortality=fishing[0],
            )
            numbers = simulate(stock, model, fishing_mortality=fishing).numbers
            labels = {
                "bycatch_f": bycatch_f,
                "strength": strength,
                "R0": float(model.unfished_recruits),
            }
            runs.append(
                pd.DataFrame({**labels, "year": stock.years, **_adults(stock, effort, numbers)})
            )
    return pd.concat(runs, ignore_index=True)


STUDY = EquilibriumStudy
