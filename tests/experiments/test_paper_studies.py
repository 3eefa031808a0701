"""The studies that redo a paper's tables or figures. `make validate` runs every row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from experiments import init_study, load_results, run_study
from experiments.catalogue import PAPERS
from operating_models import InputError, load_stock
from tests.support.folders import edit
from tests.support.published import disagreements
from tests.support.stocks import shared


@pytest.mark.optimised
def test_sra_rows_reproduce(tmp_path):
    changes = {"intervals.draws": 2000, "projection.map_tac": [0, 3], "index_fits": ["7.3"]}
    run_study("sra-tables", tmp_path, only=["7.3", "7.13", "7.15"], overrides=changes, workers=1)
    results = load_results(tmp_path)
    assert len(results.comparison) == 36
    assert disagreements(results.comparison) == []
    assert results.fits.at_edge.all()
    assert results.recovery.computed[[0, 1, 4]].tolist() == ["2014", "2015", "never"]
    other = results.other_bycatch.set_index(["bycatch", "row"]).R0
    assert_allclose(other["own"], results.fits.R0)
    assert (abs(other["CATCHEM"] / other["own"] - 1) > 1e-3).all()
    misses = results.comparison.query("not agrees")
    assert set(misses.quantity) == {"AIC", "eggs_msy_ratio"}
    assert not misses.note.isin(["", "Unexplained."]).any()
    assert not any(table.isna().any(axis=None) for table in results.tables.values())
    assert "Too few draws" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_bundled_sra_data_equal_the_published_tables():
    folder = shared("published/mcallister_2005")
    for file in ("table6.csv", "table7.csv", "recruitment_residuals.csv"):
        assert pd.read_csv(PAPERS / "mcallister_2005" / "sra-tables" / file).equals(
            pd.read_csv(folder / file)
        )
    bycatch = pd.read_csv(PAPERS / "mcallister_2005/sra-tables/bycatch.csv")
    assert "bycatch_catchem_millions" in bycatch
    assert bycatch.equals(pd.read_csv(folder / "catch.csv")[bycatch.columns])
    at_age, data = pd.read_csv(folder / "at_age.csv"), load_stock("red-snapper-sra")
    for fleet, first in zip(data.stock.fleets, (1988, 1985), strict=False):
        fates = fleet.fates()
        caught, discarded = fates.caught[:, 0], (fates.killed - fates.caught)[:, 0]
        started = np.array(data.stock.years)[:, None] >= first
        assert_allclose(caught, np.tile(at_age[f"sel_{fleet.name}"], (132, 1)))
        assert_allclose(
            discarded, started * at_age[f"sel_{fleet.name}_discard"].to_numpy(), atol=1e-12
        )
    published = pd.read_csv(folder / "indices.csv").set_index(["index", "year"]).value
    read = pd.concat({index.survey: index.table()[index.survey].dropna() for index in data.indices})
    assert read.to_dict() == published.to_dict()


@pytest.mark.parametrize(
    ("study", "file", "old", "new", "message"),
    [
        (
            "sra-tables",
            "sra-tables/table6.csv",
            "1,0,up,0.95",
            "1,0,up,1.5",
            "line 2: steepness must be at most 1",
        ),
        (
            "sra-tables",
            "sra-tables/table7.csv",
            "2,2,down",
            "2,2,dwn",
            "line 3: .*Did you mean 'down'",
        ),
        (
            "sra-tables",
            "study.toml",
            "commercial = 0.51",
            "commercial = 0.6",
            "projection: allocation must sum",
        ),
        ("sra-tables", "red-snapper-sra/indices.csv", "34.63", "-1", "leave the cell empty"),
        (
            "demography",
            "demography/cases.csv",
            "0.75",
            "0.15",
            "line 6: steepness must be above 0.2",
        ),
        (
            "demography",
            "study.toml",
            "shrimp = 1.41",
            "shrmp = 1.41",
            "fishing_mortality: .*each of the fleets",
        ),
        ("equilibrium", "study.toml", "age = 0 ", "age = 15", "age: density_dependence at age 15"),
        (
            "structure",
            "study.toml",
            "steepness = 0.9",
            "steepness = 1.2",
            "truth.steepness: should be less",
        ),
    ],
)
def test_a_fault_is_named_before_anything_compiles(
    study, file, old, new, message, tmp_path, compilations
):
    path = init_study(study, tmp_path)
    edit(tmp_path / file, old, new)
    with pytest.raises(InputError, match=message):
        run_study(path)
    assert compilations == []


def test_demography_matches_the_published_tables(tmp_path):
    results = run_study("demography", tmp_path, replicates=300)
    table = results.comparison.eval("gap = computed - published")
    eggs = table.query("table == 1 and quantity == 'egg_mortality'").gap
    assert len(eggs) == 6
    assert round(eggs.max() - eggs.min(), 2) <= 0.09  # published values are rounded to 0.1
    rates = table.query("quantity == 'growth_rate'").set_index(["table", "case"]).gap.abs()
    largest = rates.groupby(["table", "case"]).max()
    assert largest[1, "no fishing"] < 0.006
    assert largest[1, "both"] < 0.024
    assert largest[2].drop("both").max() < 0.003
    assert results.prior.growth_rate.between(0.1, 0.5).all()
    assert "stand-ins" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_equilibrium_calibrates_r0_and_shows_the_papers_findings(tmp_path):
    results = run_study("equilibrium", tmp_path)
    calibrated = results.msy.query("scaling == 'calibrated'")
    survival = np.exp(-1)
    assert_allclose(calibrated.R0, 11 / (survival - 11 * calibrated.strength * (1 - survival)))
    msy = calibrated.pivot(index="strength", columns="bycatch_f", values="msy")
    assert (msy[1] / msy[0]).is_monotonic_increasing
    assert_allclose(
        results.yield_curves.query("scaling == 'calibrated'")["yield"].max(),
        msy.max(axis=None),
        rtol=1e-3,
    )
    runs = results.stopping.query("bycatch_f == 1").pivot(
        index="year", columns="strength", values="spawners"
    )
    assert_allclose(runs.loc[90], runs.loc[90, 0], rtol=1e-3)
    assert runs.loc[129].is_monotonic_decreasing
