"""Advice from a Stock Synthesis run is at that run's own target, and survives an import."""

import re
import shutil

import pytest
from numpy.testing import assert_allclose

from experiments import advise_stock, import_stock, load_conditioned
from operating_models import InputError, load_stock
from tests.support.folders import edit
from tests.support.stocks import shared
from tests.support.synthesis import Run

SHORT = {"years": 20}


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(shared("public/ss3/r4ss_simple_small"), tmp_path / "run")


def test_without_forecast_ss_the_report_gives_the_target_and_the_error_of_the_ofl(run):
    (run / "forecast.ss").unlink()
    future = load_conditioned(run).future
    value, sd = re.search(r"OFLCatch_2023 (\S+) (\S+)", (run / "Report.sso").read_text()).groups()
    assert future.spr == 0.5
    assert future.yield_cv[2023] == pytest.approx(float(sd) / float(value))


def test_nothing_after_a_forecast_of_0_is_read(run):
    edit(run / "forecast.ss", "-9999 1 1 0", "2023 1 1 900\n-9999 1 1 0")
    text = re.sub(r"(?m)^1( # Forecast:)", r"0\1", (run / "forecast.ss").read_text())
    for kept in (text, text[: text.index("# Forecast:")]):
        (run / "forecast.ss").write_text(kept)
        future = load_conditioned(run).future
        assert (future.spr, future.interim_catch) == (0.5, {})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1 SR_sigmaR", "2 SR_LN(R0)_BLK1add_2004 0.3\n1 SR_sigmaR", "varies with time"),
        ("1 SR_sigmaR", "2 SR_BH_steep_ENV_add 0.1\n1 SR_sigmaR", "varies with time"),
        ("SR_BH_steep", "SR_surv_zfrac", "neither Beverton-Holt, Ricker nor constant"),
    ],
)
def test_a_curve_that_is_not_the_run_s_gives_no_advice(old, new, words, tmp_path):
    edit(path := Run().write(tmp_path / "run"), old, new)
    import_stock(path, tmp_path / "own")
    for source in (path, tmp_path / "own"):
        assert load_stock(source).conditioned is not None
        with pytest.raises(InputError, match=f"no advice or closed loop, since .*{words}"):
            load_conditioned(source)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ofl"), [("goa_cod", 43_779.7), ("pacific_hake_2018", 488_103), ("platoons", 4_539.89)]
)
def test_the_first_ofl_is_the_run_s(name, ofl):
    advice = advise_stock(shared(f"public/ss3_more/{name}"), overrides=SHORT).advice
    assert advice.ofl[0] == pytest.approx(ofl, rel=1e-3)


@pytest.mark.slow
def test_a_run_whose_r0_varies_has_its_own_msy():
    results = advise_stock(shared("public/ss3_more/r0_covariate"), overrides=SHORT)
    assert results.benchmarks.set_index("point")["yield"]["MSY"] == pytest.approx(3_260, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sedar52/run", "ss3_more/goa_cod"])
def test_an_import_gives_the_advice_of_its_run(name, tmp_path):
    import_stock(run := shared(f"public/{name}"), tmp_path)
    own, imported = (advise_stock(path, overrides=SHORT).tables for path in (run, tmp_path))
    for table in ("advice.csv", "status.csv", "benchmarks.csv"):
        assert_allclose(*(part[table].select_dtypes("number") for part in (imported, own)), 1e-6)
