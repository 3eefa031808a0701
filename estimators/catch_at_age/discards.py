"""The likelihood of recorded dead discards, as in ASAP3: lognormal totals and multinomial ages.

They follow from each fleet's F, selectivity, retention and discard mortality, so they add data but
no parameters.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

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
        terms |= discard_total_terms(totals, totals.expected(stock, record))
    if (ages := data.of_kind(DiscardAges)) is not None:
        terms |= discard_age_terms(stock, ages, ages.expected(stock, record), fished)
    return terms


def discard_total_terms(totals: Discards, expected: Float[Array, " record"]) -> Terms:
    """Return the lognormal term of each fleet's total discards."""
    residuals = Logged.of(totals.amount, totals.observed).residuals(expected)
    sd = jnp.where(totals.observed, totals.sd, 1.0)
    names = tuple(f"discards {source}" for source in totals.sources)
    return {names: totals.sum_by_source((residuals / sd) ** 2 / 2)}


def discard_age_terms(
    stock: Stock,
    ages: DiscardAges,
    expected: Float[Array, "record age"],
    fished: Bool[Array, "year fleet"],
) -> Terms:
    """Return the multinomial term of the ages of each fleet's discards."""
    is_used = ages.observed & fished[ages.cells(stock)]
    each = counts_likelihood(
        jnp.where(is_used[:, None], ages.proportions, 0.0)[:, None],
        expected[:, None],
        jnp.where(is_used, ages.sample_size, 0.0)[:, None],
        None,
    )
    return {tuple(f"discard ages {source}" for source in ages.sources): ages.sum_by_source(each)}
