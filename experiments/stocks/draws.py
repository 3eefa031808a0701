"""A fit's parameter draws, as a labelled NetCDF file that studies can take as their truths.

`Draws` are a model, its `[year, fleet]` F and its yearly recruitment multipliers: either one set,
or several along a first axis.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from experiments.storage.arrays import read_netcdf
from experiments.storage.results import load_results
from operating_models import History, InputError, OperatingModel, Stock, StockData
from operating_models.assessed.conditioned import Draws, history_of
from operating_models.readers.files.text import check_size

if TYPE_CHECKING:
    from xarray import Dataset, DataTree

_LARGEST_FILE = 500_000_000  # bytes
_SELECTIVITY = "the selectivity of"
_SAME = 1e-6  # relative
_ESTIMATE = "estimate_"  # before the name of a variable, for the value that it is drawn about


class OtherFitError(InputError):
    """Draws do not belong to the stock that they were read for."""


def population_of(stock: Stock, draw: Draws) -> tuple[OperatingModel, History]:
    """Return the model and history of one draw, with recruitment on the curve afterwards."""
    return draw[0], history_of(stock, draw, None)


def draws_as_arrays(stock: Stock, draws: Draws, estimate: Draws) -> "DataTree":
    """Return the draws as labelled arrays, with the `estimate` that shows which fit they are of."""
    import xarray

    gears = sorted(draws[0].estimated_selectivity)
    drawn = {name: (("draw", *axes), values) for name, (axes, values) in _variables(draws).items()}
    estimated = {_ESTIMATE + name: array for name, array in _variables(estimate).items()}
    axes = {"year": stock.years, "age": stock.ages, "fleet": stock.fleet_names, "gear": gears}
    arrays = xarray.Dataset(
        {name: (axes, np.asarray(values)) for name, (axes, values) in (drawn | estimated).items()},
        {axis: list(labels) for axis, labels in axes.items() if labels},
    )
    for array in arrays.data_vars.values():
        if array.ndim:
            array.encoding.update(zlib=True, complevel=1)
    return xarray.DataTree(arrays)


def read_draws(path: Path, data: StockData) -> Draws:
    """Read the draws saved for this stock, in the form of its own operating model.

    Raises:
        InputError: If they are from another fit, or the stock's estimates have been edited since.
    """
    check_size(path, _LARGEST_FILE)
    assert data.conditioned is not None
    try:
        saved = read_netcdf(path).to_dataset()
        fishing, multipliers = (
            saved.fishing_mortality.to_numpy(),
            saved.recruitment_multipliers.to_numpy(),
        )
        axes = [saved[name].to_numpy().tolist() for name in ("year", "age", "fleet")]
        saved[list(data.conditioned.model.parameters())]  # which must all be there
    except (AttributeError, KeyError, OSError, ValueError) as error:
        raise InputError(f"{path}: is not the draws.nc of this stock's fit: {error}") from None
    if axes != [list(data.stock.years), list(data.stock.ages), list(data.stock.fleet_names)]:
        raise InputError(f"{path}: has other years, ages or fleets than the stock")
    if differences := _differences(_saved_estimate(saved, path.parent, data.stock), data):
        raise OtherFitError(
            f"{path}: these draws are about other estimates than the stock's [operating_model], "
            f"which they would replace: {'; '.join(differences)}. Give the draws of that stock's "
            "own fit, or none, as with truth.draws = false"
        )

    model = jax.tree.map(
        lambda values: np.broadcast_to(values, (len(fishing), *np.shape(values))),
        data.conditioned.model,
    )
    model = model.with_estimates({str(name): saved[name].to_numpy() for name in saved.data_vars})
    if "selectivity" in saved:
        gears, by_gear = saved.gear.to_numpy().tolist(), saved.selectivity.to_numpy().swapaxes(0, 1)
        model = model.with_selectivity(dict(zip(gears, by_gear, strict=True)))
    return model, fishing, multipliers


def _variables(draws: Draws) -> dict[str, tuple[tuple[str, ...], Array | np.ndarray]]:
    """Return each variable of the file by name, as the names of its axes and its values.

    The names leave out any first axis of draws that the values have.
    """
    model, fishing, multipliers = draws
    variables: dict[str, tuple[tuple[str, ...], Array | np.ndarray]] = {
        **{name: ((), values) for name, values in model.parameters().items()},
        "fishing_mortality": (("year", "fleet"), fishing),
        "recruitment_multipliers": (("year",), multipliers),
    }
    if selectivity := model.estimated_selectivity:
        stacked = np.stack([selectivity[gear] for gear in sorted(selectivity)], -4)
        variables["selectivity"] = ("gear", "year", "group", "age"), stacked
    for name, values in model.tables().items():
        axes = values.ndim - (fishing.ndim - 2)  # less any axis of draws
        variables[name] = ("year", "group", "older_age")[-axes:], values
    return variables


def _saved_estimate(saved: "Dataset", folder: Path, stock: Stock) -> dict[str, np.ndarray]:
    """Return the estimates that the draws are about, from their file or the fit's tables."""
    estimate = {
        name.removeprefix(_ESTIMATE): saved[name].to_numpy()
        for name in map(str, saved.data_vars)
        if name.startswith(_ESTIMATE)
    }
    if not estimate:
        return _tabled_estimate(saved, folder, stock)
    if (selectivity := estimate.pop("selectivity", None)) is not None:
        names = [f"{_SELECTIVITY} {gear!r}" for gear in saved.gear.to_numpy().tolist()]
        estimate |= dict(zip(names, selectivity, strict=True))
    return estimate


def _tabled_estimate(saved: "Dataset", folder: Path, stock: Stock) -> dict[str, np.ndarray]:
    """Read the estimates from the fit's tables, for a file of draws that does not hold them.

    If those tables cannot be read, it warns and returns nothing to compare.
    """
    try:
        results = load_results(folder)
        estimate = {
            name: results.fits[name].to_numpy()[0]
            for name in map(str, saved)
            if name in results.fits
        }
        estimate["fishing_mortality"] = results.catch.f.to_numpy().reshape(len(stock.years), -1)
        for gear, rows in results.selectivity[results.selectivity.estimated].groupby("gear"):
            blocks = rows.selectivity.to_numpy().reshape(-1, len(stock.groups), len(stock.ages))
            by_year = np.searchsorted(rows.from_year.unique(), stock.years, "right") - 1
            estimate[f"{_SELECTIVITY} {gear!r}"] = blocks[by_year]
    except (InputError, AttributeError, ValueError):
        warnings.warn(
            f"{folder / 'draws.nc'}: does not say which fit it is from, and that fit's tables are "
            "not beside it. Its draws replace the stock's own estimates, unchecked",
            stacklevel=2,
        )
        return {}
    return estimate


def _differences(saved: dict[str, np.ndarray], data: StockData) -> list[str]:
    """Return a phrase for each `saved` estimate that differs from the stock's current one."""
    known, stock = data.conditioned, data.stock
    assert known is not None
    estimate = known.model, known.fishing_mortality, known.recruitment_multipliers
    current = {name: values for name, (_, values) in _variables(estimate).items()}
    current["M"] = known.model.applied_to(stock).adult_mortality
    for name in stock.fleet_names + stock.survey_names:
        current[f"{_SELECTIVITY} {name!r}"] = known.model.applied_to(stock).gear(name).selectivity
    sentences = []
    for name, old in saved.items():
        # A parameter that the stock's model lacks, or a survey that it has lost, replaces nothing.
        if name not in current and (not old.ndim or name.startswith(_SELECTIVITY)):
            continue
        new = current.get(name)
        if new is None or np.shape(new) != np.shape(old) or not np.allclose(new, old, _SAME, 1e-12):
            values = f" is {float(current[name]):.6g}, not {float(old):.6g}" if not old.ndim else ""
            sentences.append(name + (values or " differs"))
    return sentences
