"""Every field of a fit and of an import is carried into advice and the loop, or named as left out.

A carried field has a function that returns the value at its source, and then at each destination.
A field that is left out must be named in `docs/background/conditioning.md`. A new field
fails until it is one or the other.
"""

import dataclasses
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mse
from estimators import CatchAtAge, Fit, StockReduction, VirtualPopulation, fit
from estimators.models import settings_class
from estimators.state_space.results import StateSpaceFit
from estimators.stock_reduction.search import StockReductionFit
from experiments import fit_stock, import_stock, load_conditioned
from experiments.commands.advise.settings import AdviceSettings
from experiments.commands.advise.sources import load_source
from experiments.commands.fit.settings import plan_fit
from experiments.kinds.closed_loop.procedures import fitted_settings
from experiments.kinds.closed_loop.schema import ClosedLoopFile
from experiments.loading import load_study
from experiments.studies.inputs import Inputs
from mse.loop.draws import replicate_draws, truth_of
from operating_models import (
    AgeComposition,
    Conditioned,
    ConditionedModel,
    DiscreteModel,
    History,
    Index,
    InstantaneousModel,
    Observations,
    RecruitmentVariation,
    StockData,
    load_stock,
    select,
)
from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import SamplingErrors
from operating_models.dynamics.within_year import Continuous
from operating_models.readers.synthesis.forecast import RunForecast, read_forecast
from tests.support.comparing import assert_same_stock
from tests.support.folders import edit
from tests.support.stocks import shared

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]
LEFT_OUT = (
    (CHECKOUT / "docs/background/conditioning.md")
    .read_text(encoding="utf-8")
    .split("## What is left out")[1]
)


def whole(part):
    return dict.fromkeys(field.name for field in dataclasses.fields(part))


def each(part, reach, *excepted):
    """Entries for all the fields of a part, which `reach` finds at its source and destinations."""
    return {
        name: lambda way, name=name: [getattr(own, name) for own in reach(way)]
        for name in whole(part).keys() - {*excepted}
    }


def future(name):
    return lambda w: [getattr(own, name) for own in (w.fit.history.recruitment, *w.futures)]


def history(name):
    return lambda w: [getattr(own, name) for own in (w.fit.history, w.history, w.loop_history)]


def sampled(series):
    return np.array(series.years)[series.observed].tolist()


def where_sampled(series, values):
    return np.broadcast_to(values, len(series.years))[series.is_sampled]


def remarks(level):
    def reach(w):
        checks = w.results.checks
        own, reported = (
            [text for text in checks.message[checks.level == level] if text not in w.data.warnings],
            getattr(w.study, f"{level}s"),
        )
        carried = [text.removeprefix("From the assessment in ./stock: ") for text in reported]
        return own, list(getattr(w.advice.conditioned, f"{level}s")), carried

    return reach


OF_A_FIT = {
    Fit: {
        "model": lambda w: (w.fit.model.applied_to(w.data.stock), w.advice.conditioned.stock),
        "history": history("ssb"),
        "recruitment_deviations": history("recruits"),
        "standard_deviations": future("sd"),
        **dict.fromkeys(("objective", "components", "parameter_count", "status")),
        **dict.fromkeys(("largest_gradient", "evaluations", "vector", "names", "correction")),
        "roles": None,
        "quantities": lambda w: (
            w.fit.quantities["q_autumn"],
            w.advice.conditioned.monitoring.indices[0].catchability,
        ),
        "message": None,
        "on_bound": remarks("caution"),
    },
    History: each(History, lambda w: (w.fit.history, w.history, w.loop_history)),
    InstantaneousModel: each(
        InstantaneousModel,
        lambda w: (w.fit.model, w.forecast.model, w.loop.simulator.model),
        "selectivity",
        "adult_mortality",
    )
    | {
        "selectivity": history("f_at_age"),
        "adult_mortality": lambda w: (
            w.fit.model.adult_mortality,
            w.forecast.schedule.natural_mortality[-1, 0, -1],
            w.loop.stock.natural_mortality[-1, 0, -1],
        ),
    },
    RecruitmentVariation: {
        "sd": future("sd"),
        "autocorrelation": lambda w: (0.5, *future("autocorrelation")(w)),
        "bias_correction": lambda w: (np.exp(w.futures[0].sd ** 2 / 2), *future("mean")(w)),
    },
    StockData: {
        "stock": lambda w: [own.fecundity[:30] for own in (w.data.stock, w.loop.stock)],
        "catch": lambda w: (w.data.catch.to_numpy(), w.advice.data.catch.to_numpy()),
        "indices": lambda w: (w.data.indices, w.advice.data.indices),
        "compositions": lambda w: (w.data.compositions, w.advice.data.compositions),
        "catch_sd": lambda w: (0.07, w.loop.monitoring.catch_sd, w.refit.catch_sd),
        "assessment": lambda w: (
            w.data.assessment["mean_f_ages"],
            w.advice.data.assessment["mean_f_ages"],
        ),
        "notes": lambda w: (
            w.data.notes,
            w.advice.data.notes,
            w.study.about["notes"][: len(w.data.notes)],
        ),
        "warnings": lambda w: ("Dropped.", w.advice.data.warnings[0], w.study.about["notes"][-8:]),
        "measures": lambda w: (w.data.measures, w.advice.data.measures),
        "unsupported": lambda w: (w.data.unsupported, w.advice.data.unsupported),
        **dict.fromkeys(("files", "format", "conditioned", "tables")),
    },
    Observations: {
        "catch": history("catch"),
        "indices": lambda w: (len(w.data.indices), len(w.monitoring.indices)),
        "compositions": lambda w: (len(w.data.compositions), len(w.monitoring.compositions)),
        "catch_sd": lambda w: (0.07, w.monitoring.catch_sd),
        "records": lambda w: (len(w.data.observations.records), len(w.monitoring.records)),
        **dict.fromkeys(("outside_f", "is_reported")),
    },
    Index: {
        "survey": lambda w: (w.index.survey, w.sampling.survey),
        "first_year": lambda w: (w.index.first_year, w.sampling.years[0]),
        "observed": lambda w: (sampled(w.index), w.sampling.sampled_years),
        "sd": lambda w: (
            np.hypot(w.index.sd, w.fit.standard_deviations["sd_extra_autumn"])[
                w.index.observed
            ].round(3),
            where_sampled(w.sampling, w.sampling.sd),
        ),
        "values": None,
    },
    AgeComposition: {
        "source": lambda w: (w.ages.source, w.ageing.source),
        "first_year": lambda w: (w.ages.first_year, w.ageing.years[0]),
        "first_age": lambda w: (w.ages.ages, w.ageing.ages),
        "observed": lambda w: (sampled(w.ages), w.ageing.sampled_years),
        "sample_size": lambda w: (
            w.ages.sample_size[w.ages.observed],
            where_sampled(w.ageing, w.ageing.sample_size),
        ),
        "proportions": None,
    },
    ConditionedModel: {
        "data": lambda w: (w.advice.conditioned.stock, w.loop.simulator.stock),
        "estimate": history("numbers"),
        "recruitment": future("last_multiplier"),
        "averaged_selectivity": lambda w: (False, w.loop.fishery.averaged_selectivity),
        "monitoring": lambda w: (w.advice.conditioned.monitoring.catch_sd, w.monitoring.catch_sd),
        "draws": lambda w: (w.advice.conditioned.draws, w.drawn.simulator.alternatives),
        "future": lambda w: (None, w.advice.conditioned.future.stock),
        "cautions": remarks("caution"),
        "curve_cautions": lambda w: ((), w.advice.conditioned.curve_cautions),
        "alarms": remarks("alarm"),
        "survival_sd": lambda w: (0.0, np.sum(w.advice.conditioned.survival_sd)),
        "sd_draws": lambda w: ({}, w.drawn.reporting.sd_ratios),
        "later": lambda w: (None, w.loop.process.known_multipliers),
        "reference": lambda w: ("Fmsy", w.advice.conditioned.reference),
        "has_level": lambda w: (True, w.advice.conditioned.has_level),
        "unmonitored": None,
    },
}

SURVIVAL_SD = tuple(0.01 * age for age in range(2, 9))
# A fit passes these on whole, so a new field is carried if the folder keeps it.
SAVED = {
    "recruitment_sd": 0.45,
    "bias_correction": False,
    "autocorrelation": 0.35,
    "averaged_selectivity": True,
    "unreliable_years": 2,
    "cautions": ("Mind.",),
    "curve_cautions": ("Mind.",),
    "alarms": ("Stop.",),
    "errors": SamplingErrors(
        0.11,
        {"autumn": 0.22},
        {"trawl": 0.33},
        {"autumn": 0.44},
        {"autumn": 5.5},
        extra_sd={"autumn": 0.1},
        powers={"autumn": 0.8},
        catchability_by_year={"autumn": np.linspace(1, 2, 30).tolist()},
        catchability_walk={"autumn": 0.05},
        ages_correlations={"trawl": (0.5 * np.eye(8) + 0.5).tolist()},
    ),
    "reference": "F30%",
    "has_level": False,
    "future": StatedFuture(spr=0.35, current_years=3, interim_catch={2025: {"trawl": 900.0}}),
    "survival_sd": SURVIVAL_SD,
}

OF_AN_IMPORT = {
    RunForecast: {
        "data": lambda w: (w.run.data.stock, w.advice.assumptions.options["future"]),
        "yield_cv": lambda w: (w.run.yield_cv.to_numpy(), w.future.yield_cv.to_numpy()),
        "benchmark_pattern": lambda w: (
            w.run.benchmark_pattern,
            w.advice.all_fleets_scaling["fleet_pattern"],
        ),
        "benchmark_shares": lambda w: (
            w.run.benchmark_shares,
            w.advice.all_fleets_scaling["future"].recruitment_share,
        ),
        "harvest_rate": lambda w: (w.run.harvest_rate, w.future.harvest_rate),
        "f_at_spr": lambda w: (0.0915155, w.run.f_at_spr, w.future.f_at_spr),
        "catch": lambda w: (w.run.catch, w.advice.assumptions.options["interim_catch"]),
        "fishing": lambda w: (w.run.fishing, {}),
        "files": lambda w: (True, {*w.run.files} <= {*w.advice.data.files} & {*w.study.files}),
        "warnings": lambda w: (True, {*w.run.warnings} <= {*w.advice.conditioned.cautions}),
    },
    StatedFuture: {
        "stock": lambda w: (w.future.stock.fecundity[-1], w.loop.stock.fecundity[-1]),
        "fleet_pattern": lambda w: (w.future.fleet_pattern, w.loop.fishery.fleet_pattern),
        "bycatch_f": lambda w: (w.future.bycatch_for(30), w.loop.fishery.bycatch_f),
        "interim_catch": lambda w: (
            True,
            "fixes for 2023 are left out" in " ".join(w.study.cautions),
        ),
        "recruitment": lambda w: (np.ones(30), w.loop.process.recruitment_multipliers),
        "unusable": lambda w: ("", w.future.unusable),
        **dict.fromkeys(
            ("interim_f", "benchmark_stock", "benchmark_pattern", "yield_cv", "harvest_rate")
        ),
        **dict.fromkeys(("spr", "f_at_spr", "current_years")),
    },
}
OF_OTHER_FITS = {
    StockReductionFit: whole(Fit) | dict.fromkeys(("at_edge", "least_recruits", "catchability")),
    StateSpaceFit: whole(Fit)
    | dict.fromkeys(("states", "curvature", "curve_on_bound", "last_root", "survival_sd")),
}


def agree(values):
    def same(found, expected):
        if isinstance(expected, str | range | Continuous):
            assert found == expected
        else:
            assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-8, 1e-12)

    source, *destinations = values
    assert destinations
    for found in destinations:
        jax.tree.map(same, found, source)


def entries(ledger):
    return [
        pytest.param(reach, id=f"{part.__name__}.{name}")
        for part, fields in ledger.items()
        for name, reach in sorted(fields.items())
        if reach
    ]


def loop_of(study):
    return study.jobs(1)[0].arguments[0].loop


@pytest.fixture(scope="module")
def way(tmp_path_factory):
    """The tutorial's stock, from its fit to its advice and the loop of its `mse.toml`."""
    folder, data = tmp_path_factory.mktemp("fit"), load_stock(CHECKOUT / "examples/tutorial")
    data = dataclasses.replace(data, warnings=("Dropped.",))
    settings = {"recruitment.autocorrelation": 0.5, "recruitment.bias_correction": False}
    settings |= {"catch_sd": 0.07, "compensation_ratio.upper": 5, "draws": 10}
    settings["natural_mortality.prior"] = {"median": 0.3, "sd": 0.2}
    settings["catchability.autumn.prior"] = {"median": 0.002, "sd": 1}
    w = SimpleNamespace(data=data, plan=plan_fit(data, "conventional", settings), folder=folder)
    w.results = fit_stock(data, folder, overrides=settings)
    w.fit = fit(w.plan.settings.tuned(w.plan.estimator, data.observations), data.observations)
    w.advice = load_source(folder, AdviceSettings())
    w.history = w.advice.conditioned.history()
    w.forecast = w.advice.assumptions.forecast(w.advice.conditioned.model, w.history)
    w.study = load_study(folder / "mse.toml")
    w.drawn, w.loop = (
        loop_of(w.study),
        loop_of(load_study(folder / "mse.toml", {"truth.draws": False})),
    )
    w.loop_history = select(w.loop.simulator.replicates(1)[0], 0)
    w.futures = (
        w.forecast.recruitment,
        select(replicate_draws(w.loop, 1, 0, "replicates").recruitment, 0),
    )
    file = {key: own for key, own in w.study.scenarios["study"].items() if key != "running"}
    w.refit, w.monitoring = (
        fitted_settings(ClosedLoopFile(**file), "refit", "", Inputs(folder)),
        w.loop.simulator.monitoring,
    )
    w.index, w.sampling = data.indices[0], w.monitoring.indices[0]
    w.ages, w.ageing = data.compositions[1], w.monitoring.compositions[1]
    return w


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """A Stock Synthesis run, with a catch that its forecast fixes."""
    folder = tmp_path_factory.mktemp("import")
    run = shutil.copytree(shared("public/ss3/r4ss_simple_small"), folder / "run")
    edit(run / "forecast.ss", "-9999 1 1 0", "2023 1 1 900\n-9999 1 1 0")
    (folder / "study.toml").write_text(
        'format_version = 1\nkind = "closed-loop"\nstock = "run"\ntruth.model = "conditioned"\n'
        'procedures.same.rule.name = "last-catch"'
    )
    w = SimpleNamespace(
        advice=load_source(run, AdviceSettings()), study=load_study(folder / "study.toml")
    )
    w.run = read_forecast(w.advice.data.files[0], w.advice.data.stock.years[-1])
    w.future, w.loop = w.advice.conditioned.future, loop_of(w.study)
    return w


@pytest.mark.parametrize(
    ("part", "fields"),
    (OF_A_FIT | OF_AN_IMPORT | OF_OTHER_FITS).items(),
    ids=lambda own: getattr(own, "__name__", ""),
)
def test_every_field_is_carried_or_named_as_left_out(part, fields):
    assert fields.keys() == whole(part).keys()
    inherited = whole(Fit) if part in OF_OTHER_FITS else {}
    unnamed = [name for name, reach in fields.items() if not (reach or f"`{name}`" in LEFT_OUT)]
    assert not {*unnamed} - {*inherited}


@pytest.mark.parametrize("reach", entries(OF_A_FIT))
def test_a_field_of_a_fit_arrives_unchanged(way, reach):
    agree(reach(way))


@pytest.mark.parametrize("reach", entries(OF_AN_IMPORT))
def test_a_field_of_an_import_arrives_unchanged(imported, reach):
    agree(reach(imported))


def test_the_loop_refits_with_every_setting_of_the_fit(way):
    """But for the sds that the fit estimated, which it is told."""
    sd = float(f"{way.fit.history.recruitment.sd:.3g}")
    told = {"recruitment": way.plan.settings.recruitment.model_copy(update={"sd": sd})}
    told |= {"recruitment_sd": None, "extra_sd": False}
    assert way.refit == way.plan.settings.model_copy(update=told)
    assert "on a bound" in way.advice.conditioned.cautions[0]


def test_each_replicate_of_the_loop_has_the_natural_mortality_of_its_draw(way):
    drawn = way.drawn.simulator.alternatives[0].adult_mortality
    assert np.ptp(drawn) > 0.01
    for number in (0, 3):
        assert_allclose(truth_of(way.drawn, number)[1].natural_mortality, drawn[number])


def test_the_loop_simulates_an_absolute_index_at_its_catchability_in_past_and_future(way):
    level = way.fit.quantities["q_autumn"]
    assert_allclose(way.sampling.catchability, level, 1e-5)
    past = select(replicate_draws(way.loop, 1, 0, "replicates"), 0).indices["autumn"]
    seen = way.plan.estimator.index_fit(way.fit, way.index).abundance
    for errors in (past[: len(seen)] / seen, past[len(seen) :]):
        assert abs(np.log(errors / level).mean()) < 0.25


def test_every_setting_of_an_estimator_can_be_written_in_a_study():
    """So `mse.toml` can pass it on. These few are derived from others, or are for Python alone."""
    derived = {"bias_shares", "has_deviations", "measure_curvature", "oldest"}
    derived |= {"recruitment_multipliers", "max_fishing_mortality", "optimiser"}
    derived |= {"recruitment_information", "uses_stated_errors", "has_unlanded_ages"}
    kinds = {"density-dependent": CatchAtAge, "sra": StockReduction, "vpa": VirtualPopulation}
    for name, kind in kinds.items():
        assert whole(kind).keys() - settings_class(name).model_fields.keys() <= derived


@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_stock_folder_keeps_every_field_of_its_operating_model(way, tmp_path, is_discrete):
    data = load_stock(way.folder / "stock")
    history = {"model", "fishing_mortality", "recruitment_multipliers"}
    assert SAVED.keys() | history == whole(Conditioned).keys()
    # These need data by age, and a state-space fit's tests follow them.
    by_age = ["ages_sd", "index_correlations", "catch_multipliers"]
    assert [name for name, own in vars(SAVED["errors"]).items() if not own] == by_age
    known = dataclasses.replace(data.conditioned, **SAVED)
    if is_discrete:
        model = DiscreteModel(9.0, 7.0, density_dependence_age=1)
        known = dataclasses.replace(known, model=model, averaged_selectivity=False)
    import_stock(saved := dataclasses.replace(data, conditioned=known), tmp_path / "stock")
    assert_same_stock(load_stock(tmp_path / "stock"), saved)

    conditioned = load_conditioned(tmp_path / "stock")
    loop = mse.closed_loop_of(conditioned, 5)
    (index,), (trawl, autumn) = loop.monitoring.indices, loop.monitoring.compositions
    assert (loop.monitoring.catch_sd, index.sd, trawl.variance) == (0.11, 0.22, 0.33)
    assert_allclose(autumn.sample_size, (1 + 0.44 * 80) / 1.44)
    assert (index.catchability, index.power, index.bias.step_sd) == (5.5, 0.8, 0.05)
    assert_allclose(index.bias.known(range(2023, 2026)), [2 - 1 / 29, 2, 2])
    assert_allclose(trawl.root @ trawl.root.T, 0.5 * np.eye(8) + 0.5)
    assert_allclose(loop.process.survival_sd, SURVIVAL_SD)
    assert loop.fishery.averaged_selectivity == known.averaged_selectivity
    assert (loop.simulator.recruitment_multipliers[-3:] == 1).tolist() == [False, True, True]
