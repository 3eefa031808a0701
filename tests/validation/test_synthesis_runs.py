"""Real Stock Synthesis reports, all the way from the file to a closed loop."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import advise_stock, fit_stock, import_stock, run_study
from operating_models import load_stock
from operating_models.readers.synthesis import age_files
from operating_models.readers.synthesis.model import RunImporter
from operating_models.readers.synthesis.report import SynthesisReport
from tests.support.comparing import assert_same_stock
from tests.support.stocks import shared

pytestmark = pytest.mark.validation
RUNS = [
    *("adriatic_hake", "anglerfish", "goa_cod", "growth_timevary", "indian_ocean_swordfish"),
    *("lingcod_north_2017", "northern_hake", "pacific_hake_2018", "platoons", "r0_covariate"),
    *("simple_3.30.12", "simple_3.30.13", "skipjack", "two_morph_seasons_areas", "vendace"),
    "yellowtail_2017",
]
STUDY = """
format_version = 1
kind = "closed-loop"
replicates = 8
years = 6
stock = {stock!r}
truth.model = "conditioned"
procedures.closed.rule = {{ name = "constant-catch", catch = 0.0 }}
procedures.same.rule.name = "last-catch"
"""


def derived(text, label):
    """From DERIVED_QUANTITIES, which the reader does not use for these."""
    return float(re.search(rf"^ ?{label} (\S+)", text, re.M)[1])


@pytest.mark.parametrize("name", RUNS)
def test_a_run_has_its_ssb_and_gives_advice_and_a_closed_loop(name, tmp_path):
    folder = shared(f"public/ss3_more/{name}")
    text = gzip.decompress((folder / "Report.sso.gz").read_bytes()).decode("latin-1")
    data = import_stock(folder, tmp_path / "stock")
    theirs = [derived(text, f"S[SP]B_{year}") for year in data.stock.years]
    assert_allclose(data.history().ssb, theirs, 1e-4)
    assert_allclose(data.history().catch, data.catch, 5e-3, 1e-6 * data.catch.max().max())
    assert_same_stock(load_stock(tmp_path / "stock"), data)

    advice = advise_stock(folder, spr=0.4)
    assert (advice.advice.ofl > 0).all()
    (tmp_path / "loop.toml").write_text(STUDY.format(stock=str(folder)))
    loop = run_study(tmp_path / "loop.toml", workers=1)
    assert not loop.counts.n_faulty.any()
    first = loop.trajectories.query("year == year.min()").ssb
    assert_allclose(first, advice.projections.ssb.iloc[0], 0.02)


@pytest.mark.parametrize(
    "name", ["adriatic_hake", "simple_3.30.13", "indian_ocean_swordfish", "skipjack"]
)
def test_msy_is_the_run_s_where_that_maximises_yield(name):
    folder = shared(f"public/ss3_more/{name}")
    text = gzip.decompress((folder / "Report.sso.gz").read_bytes()).decode("latin-1")
    ours = advise_stock(folder).benchmarks.set_index("point")["yield"].MSY
    assert_allclose(ours, derived(text, "Ret_Catch_MSY"), 0.01)


@pytest.mark.parametrize("name", ["anglerfish", "lingcod_north_2017", "northern_hake"])
def test_dead_discards_weigh_what_they_do_in_the_run(name):
    importer = RunImporter(SynthesisReport(shared(f"public/ss3_more/{name}/Report.sso.gz")))
    with np.errstate(all="ignore"):
        ours, run = importer.read().history().dead_discards.sum(axis=1), importer.population
    theirs = sum(
        run.catch(gear, "dead", True) - run.catch(gear, "retain", True) for gear in run.fleets
    )
    assert_allclose(ours, theirs, 5e-3, 1e-4 * theirs.max())


def test_the_data_file_and_the_composition_report_give_the_same_ages(monkeypatch):
    folder = shared("public/sedar52/run")
    direct = load_stock(folder)
    monkeypatch.setattr(age_files, "from_data_file", lambda *_: None)
    reported = load_stock(folder)
    assert (direct.files[-1].name, reported.files[-1].name) == ("rsnapper.dat", "CompReport.sso")
    for first, second in zip(direct.compositions, reported.compositions, strict=True):
        assert_allclose(first.proportions, second.proportions, atol=1e-4)
        assert_allclose(first.sample_size, second.sample_size, 1e-3)


def test_a_report_alone_is_monitored_and_assessed_in_a_loop(tmp_path):
    text = STUDY.format(stock=str(shared("public/ss3_more/simple_3.30.13")))
    text += """
estimators.refit = { model = "conventional", recruitment.sd = 0.6 }
procedures.assessed = { estimator = "refit", interval = 3, rule = { name = "constant-f", f = 0.1 } }
"""
    (tmp_path / "loop.toml").write_text(text)
    loop = run_study(tmp_path / "loop.toml", workers=1)
    rows = loop.trajectories.query("procedure == 'assessed'").dropna(subset="estimated_ssb")
    assert len(rows) == 16
    assert abs(np.median(rows.estimated_ssb / rows.ssb) - 1) < 0.25


def test_an_imported_run_can_be_refitted():
    folder = shared("public/ss3/r4ss_simple_3.24")
    results, theirs = fit_stock(folder), load_stock(folder).history().ssb
    assert results.fits.status[0] == "converged"
    gap = np.median(np.abs(results.timeseries.ssb / theirs - 1))
    print(f"\nThe refit's SSB is {gap:.1%} from the run's")
    assert (
        results.timeseries.ssb_lower.iloc[-1] < theirs[-1] < results.timeseries.ssb_upper.iloc[-1]
    )
