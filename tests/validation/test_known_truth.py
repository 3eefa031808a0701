"""The judge of every default: `fit` and `advise`, with no settings, on stocks whose truth is known.

`docs/background/known-truth.md` has the table that this prints.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmse
from tests.support.known_truth import CELLS, write_stock

pytestmark = pytest.mark.validation

# In each cell. A VPA compiles anew for each stock whose survey finds other ages.
STOCKS = {"conventional": 40, "state-space": 40, "vpa": 20, "sra": 40, "production": 40}
# What each model needs that an ordinary stock's files may lack.
FILES = {"sra": {"gives_selectivity": True}}
# A VPA refits for each draw, which is slow. They set only its intervals, and 10 are too few.
FEWER_DRAWS = {("vpa", "short"): {"draws": 100}, ("vpa", "long"): {"draws": 10}}


def judged(folder, model, cell, seed):
    """The errors of one stock's status and OFL, and whether their intervals hold the truth."""
    truth = write_stock(folder / "stock", cell, seed, **FILES.get(model, {}))
    row = dict(zip(("life", "recruitment", "fishing"), cell, strict=True))
    with warnings.catch_warnings(action="ignore"):
        draws = FEWER_DRAWS.get((model, cell[0]))
        fit = jaxmse.fit_stock(folder / "stock", folder / "fit", model=model, overrides=draws)
        status = fit.summary.set_index("quantity").loc["ssb_over_reference"]
        if fit.fits.status[0] != "converged" or np.isnan(status.estimate):
            return row
        points, true_status = fit.reference_points, truth.ssb / truth.bmsy
        row |= {
            "by_proxy": points.point[points.is_reference].item() != "Fmsy",
            "status_error": status.estimate / true_status - 1,
            "status_held": _holds(status.lower, true_status, status.upper, draws),
        }
        if model == "production":
            return row
        first = jaxmse.advise_stock(folder / "fit").advice.iloc[0]
    return row | {
        "ofl_error": first.ofl / truth.ofl - 1,
        "ofl_held": _holds(first.get("ofl_lower"), truth.ofl, first.get("ofl_upper"), draws),
    }


def _holds(lower, truth, upper, draws):
    """An interval that the fit failed to give is a miss, unless it had too few draws."""
    return np.nan if draws == {"draws": 10} else lower <= truth <= upper


def summary_of(rows):
    """By cell: each median error with its Monte Carlo error, and the share that intervals hold."""
    table = pd.DataFrame(rows)
    cells, columns = table.groupby(["life", "recruitment", "fishing"], sort=False), {}
    columns["given"] = cells.status_error.count()
    columns["by_proxy"] = cells.by_proxy.sum()
    for name in (name for name in ("status", "ofl") if f"{name}_error" in table):
        errors = cells[f"{name}_error"]
        columns[name] = errors.median()
        columns[f"{name}_se"] = errors.apply(_error_of_median)
        columns[f"{name}_held"] = cells[f"{name}_held"].apply(lambda held: held.dropna().mean())
    return pd.DataFrame(columns).astype(float)


def _error_of_median(values):
    resampled = np.random.default_rng(0).choice(values.dropna(), (2000, values.count()))
    return np.median(resampled, axis=1).std()


@pytest.mark.parametrize("model", STOCKS)
def test_the_defaults_find_the_status_and_the_ofl_of_ordinary_stocks(model, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.reports.page.write_page", lambda *_: None)  # it takes longest
    rows = [
        judged(tmp_path / f"{'-'.join(cell)}-{seed}", model, cell, seed)
        for cell in CELLS
        for seed in range(STOCKS[model])
    ]
    table = summary_of(rows)
    print(f"\n{model}\n{table.round(3).to_string()}")
    if model not in ("conventional", "state-space"):
        # These cannot be right for every stock, and the manual says where they are not.
        assert table.given.mean() >= STOCKS[model] / 2
        return
    assert table.given.min() >= 0.9 * STOCKS[model]
    for name in ("status", "ofl"):
        assert (table[name].abs() <= 0.1 + 2 * table[f"{name}_se"]).all()
        assert np.average(table[f"{name}_held"], weights=table.given) >= 0.9
