"""Reading points off the curves of yield and risk against F."""

import numpy as np
import pandas as pd

from mse.stochastic_points.simulation import Outcomes

_SPAN, _FINE = 0.2, 1000  # of the smoother, and the points at which a peak is sought
_RANGE = 0.95  # of the peak


def curves_of(f: np.ndarray, outcomes: Outcomes, blim: float) -> pd.DataFrame:
    """By F: quantiles over years and replicates together, and the chance of SSB at most Blim."""
    columns = {"f": f}
    for name, values in outcomes._asdict().items():
        rows = np.sort(np.ascontiguousarray(values.reshape(-1, len(f)).T), axis=1)
        for share in (0.05, 0.5, 0.95):
            place = share * (rows.shape[1] - 1)
            low, high = rows[:, int(place)], rows[:, int(np.ceil(place))]
            columns[f"{name}_p{100 * share:02.0f}"] = low + (high - low) * (place % 1)
        columns[f"{name}_mean"] = rows.mean(axis=1)
    return pd.DataFrame(columns | {"risk": np.mean(outcomes.ssb <= blim, axis=(0, 1))})


def f_at_risk(curves: pd.DataFrame, risk: float) -> float:
    """Where risk first passes this. NaN if it never does, or if it does even without fishing."""
    f, risks = curves.f.to_numpy(), curves.risk.to_numpy()
    if not (over := int(np.argmax(risks > risk))):
        return np.nan
    return float(np.interp(risk, risks[over - 1 : over + 1], f[over - 1 : over + 1]))


def msy_range(curves: pd.DataFrame, smoothed: bool = True) -> dict[str, float]:
    """The peak of median landings: its `f` and `yield`, and the `lower` and `upper` F of 95% of it.

    Each is NaN if it lies at the end of the grid.
    """
    f, median = curves.f.to_numpy(), curves.landings_p50.to_numpy()
    fine = np.linspace(f[0], f[-1], _FINE)
    values = loess(f, median, fine) if smoothed else np.interp(fine, f, median)
    near = np.flatnonzero(values >= _RANGE * values.max())
    places = {"f": values.argmax(), "lower": near[0], "upper": near[-1]}
    found = {name: fine[own] if own < _FINE - 1 else np.nan for name, own in places.items()}
    return (
        dict.fromkeys([*found, "yield"], np.nan)
        if np.isnan(found["f"])
        else found | {"yield": values.max()}
    )


def loess(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Local quadratics with tricube weights, through the nearest fifth of the points."""
    gaps = x[None] - at[:, None]
    reach = np.sort(np.abs(gaps), axis=1)[:, max(int(_SPAN * len(x)), 5) - 1, None]
    weights = np.clip(1 - np.abs(gaps / reach) ** 3, 0, None) ** 3
    powers = (gaps / reach)[..., None] ** np.arange(3)
    left = np.swapaxes(powers * weights[..., None], 1, 2)
    return np.linalg.solve(left @ powers, left @ y[:, None])[:, 0, 0]
