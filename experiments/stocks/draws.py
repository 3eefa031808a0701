"""A fit's parameter draws, as a labelled NetCDF file that studies can take as their truths."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from operating_models import History, InputError, OperatingModel, Stock, StockData, simulate
from operating_models.readers.text import check_size

# Models, F and recruitment multipliers, each with a first axis of draws.
Draws = tuple[OperatingModel, np.ndarray, np.ndarray]
_LARGEST_FILE = 500_000_000


def population_of(stock: Stock, draw: Draws) -> tuple[OperatingModel, History]:
    """The model and history of one draw."""
    model, fishing, multipliers = draw
    return model, simulate(
        stock, model, fishing_mortality=fishing, recruitment_multipliers=multipliers
    )


def draws_tree(stock: Stock, draws: Draws) -> Any:
    """As an `xarray.DataTree`."""
    import xarray

    model, fishing, multipliers = draws
    selectivity = getattr(model, "selectivity", {})
    variables = {
        **{name: ("draw", values) for name, values in model.parameters().items()},
        "fishing_mortality": (("draw", "year", "fleet"), fishing),
        "recruitment_multipliers": (("draw", "year"), multipliers),
    }
    if selectivity:
        variables["selectivity"] = (
            ("draw", "gear", "year", "group", "age"),
            np.stack([*selectivity.values()], 1),
        )
    if (numbers := getattr(model, "initial_numbers", None)) is not None:
        variables["initial_numbers"] = ("draw", "group", "older_age"), numbers
    labels = {
        "year": stock.years,
        "age": stock.ages,
        "fleet": stock.fleet_names,
        "gear": selectivity,
    }
    data = xarray.Dataset(variables, {name: list(part) for name, part in labels.items() if part})
    for name in data.data_vars:
        data[name].encoding["zlib"] = True
    return xarray.DataTree(data)


def read_draws(path: Path, data: StockData) -> Draws:
    """Those saved for this stock, in the form of its own operating model."""
    import xarray

    check_size(path, _LARGEST_FILE)
    assert data.conditioned is not None
    try:
        saved = xarray.load_dataset(path, engine="h5netcdf")
        fishing, multipliers = (
            saved.fishing_mortality.to_numpy(),
            saved.recruitment_multipliers.to_numpy(),
        )
        axes = [saved[name].to_numpy().tolist() for name in ("year", "age", "fleet")]
        values = {name: saved[name].to_numpy() for name in data.conditioned.model.parameters()}
    except (AttributeError, KeyError, OSError, ValueError) as error:
        raise InputError(f"{path}: is not the draws.nc of this stock's fit: {error}") from None
    if axes != [list(data.stock.years), list(data.stock.ages), list(data.stock.fleet_names)]:
        raise InputError(f"{path}: has other years, ages or fleets than the stock")

    model = jax.tree.map(
        lambda part: np.broadcast_to(part, (len(fishing), *np.shape(part))), data.conditioned.model
    )
    changes = {
        "unfished_recruits": values["R0"],
        "compensation_ratio": values.get("CR", model.compensation_ratio),
    }
    if strengths := getattr(model, "density_dependence", None):
        changes["density_dependence"] = {age: values[f"Md{age}"] for age in strengths}
    if "initial_numbers" in saved:
        changes["initial_numbers"] = saved.initial_numbers.to_numpy()
    if "selectivity" in saved:
        changes["selectivity"] = dict(
            zip(
                saved.gear.to_numpy().tolist(),
                saved.selectivity.to_numpy().swapaxes(0, 1),
                strict=True,
            )
        )
    model = eqx.tree_at(
        lambda old: [getattr(old, name) for name in changes],
        model,
        [*changes.values()],
        is_leaf=lambda part: part is None or isinstance(part, dict),
    )
    return model, fishing, multipliers
