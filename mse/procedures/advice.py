"""What a rule can return."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import ArrayLike


class Advice(NamedTuple):
    """What a rule can return in place of a plain TAC.

    Attributes:
        catch: The TAC, as a weight.
        bycatch_multiplier: Multiplies bycatch F. None is as if the rule had returned only the TAC.
        memory: Numbers or arrays by name, which `Information.recall` gives to later decisions.
        banking: The share of the TAC that the fleet may move between years. It banks that much in
            the first managed year, borrows it in the second, and so on. Each year settles the last.
    """

    catch: ArrayLike
    bycatch_multiplier: ArrayLike | None = None
    memory: Mapping[str, ArrayLike] | None = None
    banking: ArrayLike | None = None
