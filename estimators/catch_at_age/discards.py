"""The likelihood of recorded dead discards, as in ASAP3: lognormal totals and multinomial ages.

They follow from each fleet's F, selectivity, retention and discard mortality, so they add data but
no parameters.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from estimators.likelihoods import Logged, Terms, counts_likelihood
from operating_models import DiscardAges, Discards, Observations, Stock, Year


def discard_terms(
    stock: Stock, data: Observations, record: Year, fished: Bool[Array, "year fleet"]
) -> Terms:
    """Return the negative log-likelihoods of each fleet's total discards and of their ages.

    It is empty if the data have neither. Ages count only in years that the fleet `fished`.

    Args:
        record: The fitted population, with a first axis of years.
    """
    terms: Terms = {}
    if (totals := data.of_kind(Discards)) is not None:
        residuals = Logged.of(totals.amount, totals.observed).residuals(
            totals.expected(stock, record)
        )
        sd = jnp.where(totals.observed, totals.sd, 1.0)
        names = tuple(f"discards {source}" for source in totals.sources)
        terms[names] = totals.sum_by_source((residuals / sd) ** 2 / 2)
    if (ages := data.of_kind(DiscardAges)) is not None:
        is_used = ages.observed & fished[ages.cells(stock)]
        each = counts_likelihood(
            jnp.where(is_used[:, None], ages.proportions, 0.0)[:, None],
            ages.expected(stock, record)[:, None],
            jnp.where(is_used, ages.sample_size, 0.0)[:, None],
            None,
        )
        terms[tuple(f"discard ages {source}" for source in ages.sources)] = ages.sum_by_source(each)
    return terms
