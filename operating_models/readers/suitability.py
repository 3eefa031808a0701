"""What a stock's files state, and a model would get wrong by passing over."""

from collections.abc import Collection

from operating_models.assessed.stock_data import StockData
from operating_models.checks import InputError

MEASURES = {
    "catch": "the catch",
    "landings": "the landings",
    "mean-f": "mean F",
    "fishable-biomass": "the fishable biomass",
}


def check_suited(data: StockData, keys: Collection[str], label: str) -> None:
    """Refuse a model that would misread the stock's files.

    Args:
        keys: Those of the model's settings. With `series` it can be told what an index follows,
            and with `initial_state` it takes the settings of an ASAP file.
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
