"""Naming the parameters that the data cannot separate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.interface import Estimator
from estimators.results import Fit
from estimators.smooth.hessians import central_hessian, is_positive_definite
from estimators.smooth.interface import smooth
from operating_models import Observations
from operating_models.checks import checked_number

# A standard error of 10 on the log scale, along the flattest direction allowed.
_LEAST_CURVATURE = 0.01
_NOTABLE = 0.1  # share of the largest movement along a direction
_MOST_NAMED = 5


@dataclass(frozen=True)
class Separability:
    """What the Hessian says of the parameters that are neither fixed nor on a bound.

    Attributes:
        positive_definite: If not, the fit is not a strict minimum and has no standard errors.
        flat: For each direction in which the objective hardly rises, or falls, the parameters
            that move along it, most first.
        correlated: Pairs with a `correlation` beyond the limit. Empty unless positive definite.
    """

    positive_definite: bool
    flat: list[list[str]]
    correlated: pd.DataFrame

    def messages(self) -> list[str]:
        """Return a sentence for each problem, and none if there is no problem."""
        sentences = [] if self.positive_definite else ["The Hessian is not positive definite."]
        for names in self.flat:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            verb = "separate" if len(names) > 1 else "determine"
            sentences.append(f"The data cannot {verb} {', '.join(names[:_MOST_NAMED])}{more}.")
        for pair in self.correlated[:_MOST_NAMED].itertuples():
            sentences.append(
                f"{pair.first} and {pair.second} have a correlation of {pair.correlation:.3f}."
            )
        if len(self.correlated) > _MOST_NAMED:
            sentences.append(
                f"{len(self.correlated) - _MOST_NAMED} more pairs are beyond the limit."
            )
        return sentences


def separability(
    estimator: Estimator, observations: Observations, fitted: Fit, limit: float = 0.95
) -> Separability:
    """Find flat directions of the objective, and pairs of parameters correlated beyond `limit`.

    It accepts a joint-mode fit that did not converge, since a flat direction is often the reason.
    Pairs are among R0, CR, Md and standard deviations: the catch always ties F to stock size.
    """
    estimator = smooth(estimator, "curvature")
    # A Laplace fit measures its curvature only once it has converged.
    estimator.check_fit(observations, fitted, converged=fitted.correction is not None)
    limit = float(checked_number("limit", limit, above=0, below=1))
    hessian, free, _ = central_hessian(estimator, observations, fitted)
    hessian, names = hessian[np.ix_(free, free)], np.array(fitted.names)[free]
    pairs: list[tuple[str, str, float]] = []
    flat, definite = [], False
    if np.isfinite(hessian).all():
        curvatures, directions = np.linalg.eigh(hessian)
        flat = [
            _parameters_along(direction, names)
            for direction in directions[:, curvatures < _LEAST_CURVATURE].T
        ]
        definite = is_positive_definite(hessian)
    if definite:
        covariance = (directions / curvatures) @ directions.T
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        leading = np.isin(names, [*fitted.model.parameters(), *fitted.standard_deviations])
        beyond = np.triu(np.abs(correlation) > limit, 1) & np.outer(leading, leading)
        pairs = [(str(names[i]), str(names[j]), correlation[i, j]) for i, j in np.argwhere(beyond)]
    return Separability(
        definite, flat, pd.DataFrame(pairs, columns=["first", "second", "correlation"])
    )


def _parameters_along(direction: np.ndarray, names: np.ndarray) -> list[str]:
    """Return the names of the parameters that move notably along a direction, most first."""
    movement = np.abs(direction)
    # Leading parameters win ties with the many yearly ones that follow them.
    order = np.argsort(-np.round(movement / movement.max(), 1), kind="stable")
    return names[order[movement[order] > _NOTABLE * movement.max()]].tolist()
