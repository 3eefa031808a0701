"""Decision tables, and the data behind a factorial of VPAs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators.vpa.objective import deaths_by_fleet
from estimators.vpa.recorded_data import for_vpa
from experiments import init_study, run_study
from experiments.papers.brooks_turner_2004.cases import from_age, with_mortality
from experiments.stocks.draws import population_of, read_draws
from mse import project
from operating_models import InputError, InstantaneousModel, load_stock, select, simulate
from tests.support.folders import write_tutorial

TABLE = """
format_version = 1
kind = "decision-table"
stock = "red-snapper"
replicates = 8
rebuild_by = 2020
target = 0.47
truth = { model = "conventional", steepness = 0.9, unfished_recruits = 81 }
states = { steady.recruitment.sd = 0, noisy.recruitment.sd = 0.8 }
options = { now.catch = 9, "<b>cut" = { catch = 9, bycatch_multiplier = 0.25 } }
"""
DRAWN = """
format_version = 1
kind = "decision-table"
stock = "./stock"
replicates = 3
rebuild_by = 2027
target = 0.4
states.fit = { model = "conditioned", draws = "draws.nc", recruitment.sd = 0 }
options.low.f = 0.2
"""


def test_a_cell_without_noise_equals_a_projection(tmp_path):
    (tmp_path / "study.toml").write_text(TABLE)
    results = run_study(tmp_path / "study.toml", tmp_path / "out")
    cells, data = results.decisions.set_index(["state", "option"]), load_stock("red-snapper")
    model = InstantaneousModel(81, steepness=0.9)
    history = simulate(data.stock, model, catch=data.catch)
    for option, share in (("now", 1), ("<b>cut", 0.25)):
        bycatch = {"shrimp": share * history.fishing_mortality[-1, 1]}
        path = project(
            data.stock, model, history, 17, catch={"directed": 9}, fishing_mortality=bycatch
        )
        depletion, cell = path.final()["depletion"], cells.loc["steady", option]
        assert_allclose([cell.median_depletion, cell.mean_yield], [depletion, 9], rtol=1e-8)
        assert cell.risk == (share == 1) == (depletion < 0.47)
    last = results.trajectories.iloc[-1]
    assert last.lower < last["median"] < last.upper
    assert "<b>cut" not in (tmp_path / "out/report.html").read_text()
    with pytest.raises(InputError, match=r"options.now.*one of catch and f"):
        run_study(tmp_path / "study.toml", overrides={"options.now.f": 0.1})


def test_a_state_with_a_fit_s_draws_projects_each_in_turn(tmp_path):
    fit = shutil.copytree(Path(__file__).parents[1] / "formats/1/fit", tmp_path / "fit")
    (fit / "table.toml").write_text(DRAWN)
    last = run_study(fit / "table.toml").trajectories.iloc[-1]
    data, ends = load_stock(fit / "stock"), []
    for number in range(3):
        draw = select(read_draws(fit / "draws.nc", data), number)
        population = population_of(data.stock, draw)
        path = project(data.stock, *population, 3, fishing_mortality={"trawl": 0.2})
        ends.append(path.final()["depletion"])
    assert_allclose(
        last[["lower", "median", "upper"]].astype(float), np.quantile(ends, [0.025, 0.5, 0.975])
    )


def test_an_older_age_of_recruitment_leaves_the_older_catches_as_they_were(tmp_path):
    data = with_mortality(for_vpa(load_stock(write_tutorial(tmp_path / "cod"))), {"3": 0.9})
    older = from_age(data, 3)
    assert_allclose(
        deaths_by_fleet(older.stock, older.observations),
        deaths_by_fleet(data.stock, data.observations)[..., 2:],
    )
    assert older.stock.natural_mortality[0, 0, :2].tolist() == [0.9, 0.25]
    assert [index.survey for index in older.indices] == [f"autumn age {a}" for a in range(3, 9)]


@pytest.mark.optimised
def test_vpa_projections_settle_on_their_benchmarks_for_simulated_and_recorded_data(tmp_path):
    study = init_study("vpa-projections", tmp_path / "copy")
    write_tutorial(tmp_path / "copy/cod")
    few = {"recruit_ages": [1], "mortality.low": False, "last_year": 2300}
    own = few | {"stock": "./cod", "simulation": False, "mortality.high.0": False, "tac": 4000}
    for name, overrides in (("simulated", few), ("recorded", own)):
        results = run_study(study, tmp_path / name, replicates=20, overrides=overrides)
        assert (results.benchmarks.n_converged == 20).all()
        last = results.trajectories.query("year == 2300 and projection == 'Fmsy'")
        assert_allclose(last.ssb_over_bmsy, 1, rtol=0.01)
        assert_allclose(last["yield"], results.benchmarks.msy, rtol=0.01)
        estimated, high = results.benchmarks.steepness
        assert high == pytest.approx(estimated, rel=1e-9)
        years = results.recovery.set_index("projection").fmsy_year
        assert (years["Fmsy"] <= results.trajectories.year.min() + 1).all()
        assert (
            f"On {'the ' * (name == 'recorded')}{name} data"
            in (tmp_path / name / "report.html").read_text()
        )
