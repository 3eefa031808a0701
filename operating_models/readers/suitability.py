"""Refusing to fit a model that would ignore something which a stock's files state."""

from collections.abc import Collection

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError

# What an index may measure other than abundance, with the words that messages use for each.
MEASURES = {
    "catch": "the catch",
    "landings": "the landings",
    "mean-f": "mean F",
    "fishable-biomass": "the fishable biomass",
}


def check_suited(data: StockData, keys: Collection[str], label: str) -> None:
    """Refuse a model that would misread the stock's files.

    Args:
        keys: The names of the settings that the model accepts. A model with `series` can be told
            what an index measures, and one with `initial_state` takes the settings of an ASAP file.
        label: The model, as a message names it.
    """
    indexed = {index.survey for index in data.indices}
    others = [name for name in data.measures if name in indexed]
    if others and "series" not in keys:
        raise InputError(
            f"index {others[0]!r} measures {MEASURES[data.measures[others[0]]]}, which {label} "
            "would take for SSB. Fit the state-space model, or import the stock and delete that "
            "survey from its stock.toml"
        )
    if data.unsupported and "initial_state" in keys:
        raise InputError(
            f"{label} cannot follow these settings of the file, which would change its result: "
            f"{'; '.join(data.unsupported)}. To fit it without them, import the stock and delete "
            "`unsupported` from its stock.toml"
        )
