"""Reading SAM's `model.cfg` and further tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments import fit_stock, import_stock
from operating_models import InputError, load_stock
from operating_models.observation.tags import Tags
from tests.support.comparing import assert_same_stock
from tests.support.plain_sam import NO, SmallStock
from tests.support.state_space import batch_of, planned

UNUSUAL = {
    "missing": [(0, 4, 2), (1, 6, 0)],
    "weights": {(1, 3, 1): 4.0},
    "tags": [(2003, 2005, 2001, 900, 2000, 3, 1)],
    "corFlag": [1],
    "stockRecruitmentModelCode": [1],
}


def test_the_layout_of_stockassessment_org_reads_as_one_folder_does(tmp_path):
    flat = SmallStock(**UNUSUAL).write(tmp_path / "flat" / "cod")
    data = SmallStock(**UNUSUAL).write(tmp_path / "cod" / "data")
    (tmp_path / "cod/conf").mkdir()
    (data / "model.cfg").rename(tmp_path / "cod/conf/model.cfg")
    expected = load_stock(flat).assessment
    assert expected["sam"]["recruitment_model"] == "ricker"
    for path in (tmp_path / "cod", data, data / "cn.dat"):
        assert load_stock(path).assessment == expected


def test_data_cut_at_a_year_have_no_later_recaptures(tmp_path):
    data = load_stock(SmallStock(**UNUSUAL).write(tmp_path / "sam"))
    assert data.until(2005).observations.of_kind(Tags).year == (2005,)
    assert data.until(2004).observations.of_kind(Tags) is None


def test_an_imported_folder_is_the_same_model(tmp_path):
    folder = SmallStock(**UNUSUAL).write(tmp_path / "sam")
    import_stock(folder, tmp_path / "own")
    assert_same_stock(load_stock(tmp_path / "own"), load_stock(folder))
    first, second = batch_of(folder), batch_of(tmp_path / "own")
    assert first.layout.names == second.layout.names
    assert_allclose(first.data.logs, second.data.logs, atol=1e-9)
    assert_allclose(first.layout.design.columns.sd_offset, second.layout.design.columns.sd_offset)
    assert second.data.is_missing.sum() == 2
    assert second.data.recaptures.number.tolist() == [[3]]


def test_without_settings_the_keys_are_sams_defaults(tmp_path):
    folder = SmallStock().write(tmp_path / "sam")
    (folder / "model.cfg").unlink()
    layout = batch_of(folder).layout
    assert layout.design.f_state.tolist() == [0, 1, 2, 3, 3]
    counts = dict(zip(*np.unique(layout.parameters.kinds, return_counts=True), strict=True))
    # Each survey's last two ages share a catchability: 2 in spring, 3 in autumn, and the total's.
    assert counts == {"q": 6, "sd": 4, "sd_f": 1, "sd_process": 2, "rho_f": 1}


@pytest.mark.parametrize(
    ("entry", "values"),
    [
        ("obsLikelihoodFlag", ["ALN", "LN", "LN", "LN"]),
        ("stockWeightModel", [1]),
        ("mortalityModel", [1]),
        ("stockRecruitmentModelCode", [50]),
        ("corFlag", [7]),
        ("keyBiomassTreat", [-1, -1, -1, 3]),
        ("keyLogFsta", [[0, 1, 2, 3, 3], [4, 5, 6, -1, -1], NO, NO]),
        ("anOptionOfALaterVersion", [1]),
    ],
)
def test_an_option_that_is_not_built_is_refused_by_name(tmp_path, entry, values):
    folder = SmallStock(**{entry: values}).write(tmp_path / "sam")
    with pytest.raises(InputError, match=entry):
        fit_stock(folder, tmp_path / "fit", model="state-space")
    import_stock(folder, tmp_path / "own")
    with pytest.raises(InputError, match=entry):
        planned(tmp_path / "own")


def test_options_that_are_switched_off_are_no_obstacle(tmp_path):
    off = {"stockWeightModel": [0], "keyStockWeightMean": ["NA"] * 5, "keyVarLogP": []}
    assert planned(SmallStock(**off).write(tmp_path / "sam"))[0].mean_f_ages == (2, 4)


def test_a_model_that_would_take_a_missing_catch_for_zero_refuses_it(tmp_path):
    folder = SmallStock(missing=[(0, 4, 2)]).write(tmp_path / "sam")
    with pytest.raises(InputError, match="2005"):
        fit_stock(folder, tmp_path / "fit", model="vpa")
