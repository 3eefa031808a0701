"""Refusing a truth that cannot have had the stock's history, before anything is fitted to it."""

import numpy as np

from operating_models import History, InputError, OperatingModel, Simulator, Stock, simulate
from operating_models.engine.accelerators import on_cpu
from operating_models.engine.activity import activity
from operating_models.engine.compiling import without_optimisation
from operating_models.quantities import DIED_OUT

_IF_MEANT = "If that is meant, set the truth's allow_collapse = true"


@activity("checking the truth")
@without_optimisation()
@on_cpu()
def check_no_collapse(
    simulator: Simulator, effort: np.ndarray | float = 1.0, model: OperatingModel | None = None
) -> None:
    """Refuse a stock that cannot supply its catches, or dies out, when recruitment is steady.

    A simulator that is given F, and no catches, is not checked.

    Args:
        effort: Multiplies the `[year, fleet]` F that takes the catches.
        model: The model with which to find that F, if not the simulator's own.
    """
    if simulator.catch is None:
        return
    stock, cap = simulator.stock, simulator.max_fishing_mortality
    fished = simulator.model if model is None else model
    history = simulate(stock, fished, catch=simulator.catch, max_fishing_mortality=cap)
    if model is not None or np.any(effort != 1):
        check_history(stock, history)
        fishing = np.asarray(history.fishing_mortality) * effort
        history = simulate(stock, simulator.model, fishing_mortality=fishing)
    check_history(stock, history)


def check_history(stock: Stock, history: History) -> None:
    """Refuse a history with a catch that was not taken, or in which the stock dies out."""
    shortfall, catch, ssb = map(np.asarray, (history.shortfall, history.catch, history.ssb))
    dead = np.array(stock.years)[ssb < DIED_OUT * ssb[0]]
    if len(short := np.argwhere(shortfall > 0)):
        row, fleet = short[0]
        taken = catch[row, fleet] / (catch[row, fleet] + shortfall[row, fleet])
        fate = f", and the stock dies out in {dead[0]}" if len(dead) else ""
        raise InputError(
            "cannot supply the recorded catches, even without recruitment variation. In "
            f"{stock.years[row]}, {stock.fleet_names[fleet]!r} gets only {taken:.1%} of its catch "
            f"at the largest F allowed{fate}. Raise unfished_recruits, or weaken any density "
            f"dependence. {_IF_MEANT}"
        )
    if len(dead):
        raise InputError(
            f"dies out in {dead[0]} even without recruitment variation, as fishing takes its SSB "
            f"below {DIED_OUT:.1%} of unfished. {_IF_MEANT}"
        )
