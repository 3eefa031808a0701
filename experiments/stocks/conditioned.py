"""Reading an assessed stock, whole, from a fit's folder, a stock folder or Stock Synthesis."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.models import settings_class
from experiments.stocks.draws import OtherFitError, read_draws
from experiments.stocks.migrations import brought_up_to_date
from experiments.storage.results import MANIFEST, Results, load_results
from operating_models import ConditionedModel, InputError, StockData, load_stock
from operating_models.assessed.stated_future import StatedFuture
from operating_models.checks import naming
from operating_models.readers.synthesis.future import is_synthesis, with_forecast

DRAWS, SD_DRAWS = "draws.nc", "sd_draws.csv"
_SAME = 1e-6  # relative


def load_conditioned(path: str | Path) -> ConditionedModel:
    """Read an operating model with all that its assessment found, for advice or a closed loop.

    Args:
        path: The folder of a fit, which brings its draws; a Stock Synthesis run, which brings its
            forecast; or any stock with an `[operating_model]`.

    Raises:
        InputError: If it has no estimated population, or is a fit that did not converge.
    """
    path = Path(path)
    if not (path / MANIFEST).is_file():
        if (data := load_stock(path)).conditioned is None:
            raise InputError(f"{path}: has no estimated population. Run `jaxmse fit` on it first")
        return _with_draws_of_its_fit(data)
    results = load_results(path)
    if results.manifest["kind"] != "fit":
        raise InputError(f"{path}: holds results, but not those of `jaxmse fit`")
    if results.fits.status[0] != "converged":
        raise InputError(f"{path}: that fit did not converge, so it can give no advice")
    with naming(str(path), "that fit can give no advice, and be no study's truth"):
        model = results.manifest["settings"]["fit"]["estimator"]["model"]
        settings_class(model).estimator.require("operating model")
        if doubts := results.manifest["about"]["fit"].get("doubts"):
            raise InputError(" ".join(doubts))
    return _with_draws_of_its_fit(load_stock(path / "stock"))


def _with_draws_of_its_fit(data: StockData) -> ConditionedModel:
    """Return the stock's operating model, with the draws of any fit in whose folder it lies."""
    if (results := _fit_around(data)) is None or DRAWS not in results.tables:
        return conditioned_of(data, None)
    try:
        return conditioned_of(data, data.files[0].resolve().parent.with_name(DRAWS))
    except OtherFitError:
        return conditioned_of(data, None, "They are not about the stock's present estimates")


def conditioned_of(
    data: StockData, draws: Path | None, remedy: str = "", *, forecast: bool = True
) -> ConditionedModel:
    """Return the operating model of a stock that has been read, with any file of `draws`.

    Args:
        remedy: A sentence, without its full stop, to end the caution that a fit's draws are not
            used. It says why, or what to do.
        forecast: Whether the work needs the assessment's future, as advice and closed loops do.

    Raises:
        InputError: If that future is needed, and the operating model cannot stand for it.
    """
    cautions = []
    if data.conditioned is not None and (results := _fit_around(data)) is not None:
        data = brought_up_to_date(data, results)
        cautions = _departures_from_fit(data, results, draws, remedy)
    if forecast and is_synthesis(data):
        data = with_forecast(data)
    drawn, sds = None, None
    if draws is not None:
        data, sds = _with_files_of_draws(data, draws)
        drawn = read_draws(draws, data) if data.conditioned else None
    conditioned = ConditionedModel.of(data, drawn)
    if forecast and (reason := conditioned.future.unusable):
        raise InputError(
            f"{data.stock.name}: its operating model can give no advice or closed loop, since "
            f"{reason}. Use `jaxmse fit` on it, and start from that fit"
        )
    if not forecast and (is_synthesis(data) or conditioned.future.stock is not None):
        conditioned = dataclasses.replace(conditioned, future=StatedFuture())
        cautions.append(
            "Any forecast of the run is left out, so its last year's schedules and bycatch repeat."
        )
    return dataclasses.replace(
        conditioned, cautions=(*cautions, *conditioned.cautions), sd_draws=sds
    )


def _departures_from_fit(
    data: StockData, results: Results, draws: Path | None, remedy: str
) -> list[str]:
    """Return a caution if the fit's draws go unused, and one if the stock no longer matches it."""
    cautions = []
    if draws is None and DRAWS in results.tables:
        cautions.append(
            "The fit's parameter draws are not used, so its estimates are taken as exact. "
            f"{remedy}."
        )
    if not has_ssb(results, data.history().ssb):
        cautions.append(
            "The stock no longer gives the SSB of the fit that wrote it, so it has been "
            "edited, or is from another fit. These results are of the stock as it now is."
        )
    return cautions


def _with_files_of_draws(data: StockData, draws: Path) -> tuple[StockData, pd.DataFrame | None]:
    """Return the stock with the draws among its input files, and any table of each draw's sds."""
    files, sds = [draws], None
    if draws.with_name(SD_DRAWS).is_file() and draws.with_name(MANIFEST).is_file():
        files.append(draws.with_name(SD_DRAWS))
        sds = load_results(draws.parent).tables.get(SD_DRAWS)
    return dataclasses.replace(data, files=(*data.files, *files)), sds


def without_interim(conditioned: ConditionedModel) -> ConditionedModel:
    """Return the model with no catches settled in advance, and a caution on any that were."""
    future = conditioned.future
    if not (years := sorted({*future.interim_catch, *future.interim_f})):
        return conditioned
    text = (
        f"The catches that its forecast fixes for {', '.join(map(str, years))} are left out, since "
        "this study manages those years itself."
    )
    future = dataclasses.replace(future, interim_catch={}, interim_f={})
    return dataclasses.replace(conditioned, future=future, cautions=(*conditioned.cautions, text))


def fitted_settings_of(data: StockData) -> dict[str, Any]:
    """Return the estimator's settings in the fit that wrote this stock, without the defaults."""
    if (results := _fit_around(data)) is None:
        raise InputError("needs the `stock` folder of a fit, with that fit's results around it")
    saved = results.manifest["settings"]["fit"]["estimator"]
    if ":" in saved["model"]:
        raise InputError("cannot find a user's own function again, so name it")
    settings = settings_class(saved["model"]).model_validate(saved)
    given = settings.model_dump(exclude_defaults=True) | {"model": saved["model"]}
    if (known := data.conditioned) is not None:
        given |= settings.carried_from(known)
    if data.assessment.get("curve") == "constant":  # the fit may have given up its first curve
        given |= {"curve": "constant", "compensation_ratio": None}
    return {key: value for key, value in given.items() if value is not None}


def _fit_around(data: StockData) -> Results | None:
    """Return the results of the fit in whose folder the stock lies, or None."""
    if not data.files or (folder := data.files[0].resolve().parent).name != "stock":
        return None
    try:
        results = load_results(folder.parent)
    except InputError:
        return None
    return results if results.manifest["kind"] == "fit" else None


def has_ssb(results: Results, ssb: ArrayLike) -> bool:
    """Return whether a saved fit has this SSB in every year."""
    saved = results.timeseries.ssb.to_numpy()
    return np.shape(ssb) == saved.shape and np.allclose(np.asarray(ssb), saved, _SAME, 0)
