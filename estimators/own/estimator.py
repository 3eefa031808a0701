"""A user's function as an estimator."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.interface import Estimator, WarmStart
from estimators.own.answers import answer_of
from estimators.own.population import population_of
from estimators.perceived_stock import PerceivedStock
from estimators.results import Fit
from operating_models import InputError, Observations, Stock, select
from operating_models.engine.batching import map_replicates, replicate_count
from operating_models.engine.user_function import UserFunction
from operating_models.quantities import NEXT_RECRUITS

# The estimates that scale the population which follows from numbers and F at age.
_ANCHORS = "R0", "CR", "ssb_final", "ssb_unfished"


class OwnEstimator(Estimator):
    """Your own assessment, as in `OwnEstimator(stock, my_function, sd=0.2)`.

    Args:
        function: Plain Python, which may call another program. It takes the `Stock`, one
            `Observations` of NumPy arrays and the `parameters`, and returns a dictionary of
            estimates by name. With `numbers` and `f_at_age` among them, by year and age, the other
            quantities follow and the built-in rules work. An exception fails that fit alone.
    """

    stock: Stock
    last: np.ndarray  # the position of the last year with data
    function: UserFunction = eqx.field(static=True)

    label = "a user's own estimator"
    interval_method = "A user's own estimator gives no intervals."
    names_own_quantities = True

    def __init__(
        self, stock: Stock, function: Callable[..., object], /, **parameters: object
    ) -> None:
        try:
            inspect.signature(function).bind_partial(stock, None)
        except TypeError:
            raise InputError("an estimator's function must take a stock and its data") from None
        self.stock, self.last = stock, np.asarray(len(stock.years) - 1)
        self.function = UserFunction.checked(function, parameters, 2)

    @property
    def leading_names(self) -> list[str]:
        """An empty list, since the parameters of a user's function are not known."""
        return []

    def fit_many(self, observations: Observations, start: WarmStart | None = None) -> Fit:
        """Call the function on each data set in turn, and return its answers as a batch of fits."""
        count = replicate_count(observations)
        answers = [
            answer_of(self.function, self.stock, select(observations, row), int(self.last) + 1)
            for row in range(count)
        ]

        def column(name: str) -> np.ndarray:
            """Return one quantity of every fit, with NaN where the function did not give it."""
            return np.array([answer.quantities.get(name, np.nan) for answer in answers])

        arrays = {name: column(name) for name in _ANCHORS} | {"catch": observations.catch}
        for name in ("ssb", "numbers", "f_at_age"):
            arrays[name] = np.stack([getattr(answer, name) for answer in answers])
        model, history = map_replicates(population_of, (self.stock, self.last), arrays)
        quantities = {name: column(name) for answer in answers for name in answer.quantities}
        if np.isfinite(following := arrays["numbers"][:, self.last + 1, :, 0].sum(axis=1)).any():
            quantities.setdefault(NEXT_RECRUITS, np.asarray(following))
        fields: dict[str, Any] = dict(  # noqa: C408
            model=model,
            history=history,
            recruitment_deviations=np.full(history.ssb.shape, np.nan),
            objective=np.full(count, np.nan),
            components={},
            parameter_count=np.zeros(count, int),
            status=np.array([answer.status for answer in answers], np.int32),
            largest_gradient=np.full(count, np.nan),
            evaluations=np.ones(count, int),
            vector=np.zeros((count, 0)),
            on_bound=np.zeros((count, 0), bool),
            names=(),
            quantities=quantities,
            message=np.array([answer.message for answer in answers], str),
        )
        return Fit(**fields)

    def until(self, observations: Observations, last_year: int) -> tuple[Estimator, Observations]:
        """Return an estimator whose function is shown nothing after `last_year`, and its data."""
        last = np.asarray(last_year - self.stock.years[0])
        shorter = eqx.tree_at(lambda old: old.last, self, last)
        return shorter, super().until(observations, last_year)[1]

    def belief(self, fitted: Fit, catch: Array, last: Array) -> PerceivedStock:
        """Return the stock as a harvest rule sees it, with an F of 0 where none was estimated."""
        fishing = jnp.nan_to_num(fitted.history.fishing_mortality)
        known = eqx.tree_at(lambda old: old.history.fishing_mortality, fitted, fishing)
        return super().belief(known, catch, last)._replace(state=fitted.history.final_state)

    def remarks(self) -> list[str]:
        """Return what a report should say of how this estimator's results are read."""
        return [
            "A fit by your own function counts as converged unless it raises an exception, or "
            "returns an impossible value or `converged` as False. Quantities that it does not "
            "return are worked out from its `numbers` and `f_at_age`, if it has those. Recruitment "
            "is then constant at their mean, so FMSY is Fmax, unless it also returns R0 with CR or "
            "steepness."
        ]
