"""Reading points off the curves of yield and risk against F."""

import numpy as np
import pandas as pd

from mse.stochastic_points.simulation import Outcomes

_SPAN = 0.2  # the share of the points that the smoother uses at each F
_FINE = 1000  # values of F at which a peak is sought
_RANGE = 0.95  # the share of the peak yield that bounds the MSY range
RISK = 0.05  # the chance of SSB at or below Blim that defines Fp.05


def curves_of(f: np.ndarray, outcomes: Outcomes, blim: float) -> pd.DataFrame:
    """Return, by F, each outcome's quantiles and mean, and the chance of SSB at or below `blim`.

    Years and replicates are pooled. The columns are `f`, `risk`, and for each outcome such as SSB,
    `ssb_p05`, `ssb_p50`, `ssb_p95` and `ssb_mean`.
    """
    columns = {"f": f}
    for name, values in outcomes._asdict().items():
        values = np.zeros((1, len(f))) if values is None else values
        rows = np.sort(np.ascontiguousarray(values.reshape(-1, len(f)).T), axis=1)
        for share in (0.05, 0.5, 0.95):
            place = share * (rows.shape[1] - 1)
            low, high = rows[:, int(place)], rows[:, int(np.ceil(place))]
            columns[f"{name}_p{100 * share:02.0f}"] = low + (high - low) * (place % 1)
        columns[f"{name}_mean"] = rows.mean(axis=1)
    return pd.DataFrame(columns | {"risk": np.mean(outcomes.ssb <= blim, axis=(0, 1))})


def f_at_risk(curves: pd.DataFrame, risk: float) -> float:
    """Return the F at which risk first passes this, or NaN if it never does or does even at 0."""
    f, risks = curves.f.to_numpy(), curves.risk.to_numpy()
    if not (over := int(np.argmax(risks > risk))):
        return np.nan
    return float(np.interp(risk, risks[over - 1 : over + 1], f[over - 1 : over + 1]))


def msy_range(curves: pd.DataFrame, smoothed: bool = True) -> dict[str, float]:
    """Return the `f` and `yield` of peak median landings, and the `lower` and `upper` F of 95%.

    Each is NaN if it lies beyond the grid. All are if the peak does, or if there are no landings.
    """
    fine, values = _landings(curves, smoothed)
    near = np.flatnonzero(values >= _RANGE * values.max())
    if not 0 < values.argmax() < _FINE - 1 or not curves.landings_p50.max() > 0:
        return dict.fromkeys(["f", "lower", "upper", "yield"], np.nan)
    places = {"f": values.argmax(), "lower": near[0], "upper": near[-1]}
    rates = {
        name: fine[place] if 0 < place < _FINE - 1 else np.nan for name, place in places.items()
    }
    return rates | {"yield": values.max()}


def lower_end(curves: pd.DataFrame, f: float) -> float:
    """Return the lowest F with 95% of the median landings at this `f`, or NaN if `f` is NaN."""
    fine, values = _landings(curves, smoothed=True)
    is_near = (values >= _RANGE * np.interp(f, fine, values)) & (fine < f)
    return float(fine[is_near.argmax()]) if is_near.any() else f


def _landings(curves: pd.DataFrame, smoothed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return many values of F across the grid, and the median landings at each."""
    f, median = curves.f.to_numpy(), curves.landings_p50.to_numpy()
    fine = np.linspace(f[0], f[-1], _FINE)
    return fine, loess(f, median, fine) if smoothed else np.interp(fine, f, median)


def capped_range(constant: pd.DataFrame, rule: pd.DataFrame) -> dict[str, float]:
    """Return FMSY and its range as `f`, `lower` and `upper`, each no higher than Fp.05.

    A point beyond its own grid is still known to be above any F within that grid. One that cannot
    be placed is NaN. Where FMSY itself is capped, the lower end has 95% of the yield at Fp.05, as
    in eqsim.

    Args:
        constant: The curves at a constant F, which give FMSY and its range.
        rule: The curves under the advice rule, which give Fp.05.
    """
    best, safe = msy_range(constant), f_at_risk(rule, RISK)
    is_always_safe, has_yield = rule.risk.max() <= RISK, constant.landings_p50.max() > 0

    def capped(f: float) -> float:
        if np.isnan(f):
            return safe if has_yield and safe <= constant.f.max() else np.nan
        if is_always_safe:
            return f if f <= rule.f.max() else np.nan
        return float(np.minimum(f, safe))

    f = capped(best["f"])
    lower = best["lower"] if f == best["f"] else lower_end(rule, f)
    return {"f": f, "lower": lower, "upper": capped(best["upper"])}


def loess(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Smooth `y` at the points `at`, by tricube-weighted quadratics through the nearest fifth."""
    gaps = x[None] - at[:, None]
    reach = np.sort(np.abs(gaps), axis=1)[:, max(int(_SPAN * len(x)), 5) - 1, None]
    weights = np.clip(1 - np.abs(gaps / reach) ** 3, 0, None) ** 3
    powers = (gaps / reach)[..., None] ** np.arange(3)
    left = np.swapaxes(powers * weights[..., None], 1, 2)
    return np.linalg.solve(left @ powers, left @ y[:, None])[:, 0, 0]
