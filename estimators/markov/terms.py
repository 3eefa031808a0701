"""A joint density as a sum of small terms, and the Hessian that they add up to.

Each term reads only a few states, so its own Hessian is tiny and cheap to differentiate.
Those are then added into the blocks of the whole, as in the finite element method.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from estimators.markov.blocks import States, Strips

_TRUSTED = "promise_in_bounds"


class Term(NamedTuple):
    """Many cases of one negative log density, such as one for each year and age.

    Attributes:
        density: Of one case, as `density(shared, inputs, *states)`. It must stay finite for a case
            that does not count.
        reads: For each of those `states`, its positions among all the states laid end to end:
            `[case]` for a number or `[case, length]` for a vector. One case may read two
            neighbouring steps and no more. They must not depend on the parameters.
        inputs: Arrays with a first axis of cases.
    """

    density: Callable[..., Scalar]
    reads: tuple[Any, ...]
    counts: Bool[Array | np.ndarray, " case"]
    inputs: Any = None
    shared: Any = None

    def positions(self) -> Array:
        """`[state, case]`."""
        return _stacked(self.reads)

    def values(self, read: Array) -> Array:
        """Of each case, from the `[state, case]` values that it reads."""
        found = jax.vmap(lambda inputs, own: self.density(self.shared, inputs, *own))(
            self.inputs, self._parts(read)
        )
        return jnp.where(self.counts, found, 0.0)

    def derivatives(self, read: Array) -> tuple[Array, Array, Array]:
        """With each case's gradient, and the upper triangle of its Hessian. Cases are last."""

        def along(direction: Any, inputs: Any, own: Any) -> Any:
            function = jax.value_and_grad(lambda own: self.density(self.shared, inputs, *own))
            (value, gradient), (_, column) = jax.jvp(function, (own,), (direction,))
            return value, gradient, column

        directions = self._parts(jnp.eye(len(read)))
        value, gradient, columns = jax.vmap(
            jax.vmap(along, (None, 0, 0)), (0, None, None), (None, None, 0)
        )(directions, self.inputs, self._parts(read))
        upper = np.flatnonzero(np.tri(len(read)).T)
        hessian = jax.vmap(_stacked)(columns).reshape(len(read) ** 2, -1)
        triangle = hessian.at[upper].get(
            mode=_TRUSTED, unique_indices=True, indices_are_sorted=True
        )
        return (
            jnp.where(self.counts, value, 0.0),
            jnp.where(self.counts[None], _stacked(gradient), 0.0),
            jnp.where(self.counts[None], triangle, 0.0),
        )

    def _parts(self, read: Array) -> tuple[Array, ...]:
        parts = jax.lax.split(read, [1 if own.ndim == 1 else own.shape[1] for own in self.reads])
        pairs = zip(parts, self.reads, strict=True)
        return tuple(part[0] if own.ndim == 1 else part.T for part, own in pairs)


def _stacked(parts: tuple[Any, ...]) -> Array:
    return jnp.concatenate([part[None] if part.ndim == 1 else part.T for part in parts])


class MarkovModel(eqx.Module):
    """One data set's joint density of `[step, state]` hidden states, given some parameters."""

    @abc.abstractmethod
    def terms(self, parameters: Array) -> dict[str, Term]:
        """By name, those that add up to the negative log density."""

    @abc.abstractmethod
    def active(self) -> Any:
        """How many of the states, laid end to end, are integrated out. No term counts the rest."""

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """Added to the objective once the mode is found, such as for a prior."""
        return jnp.zeros(())


class Pattern(NamedTuple):
    """Where the terms' derivatives belong, all laid end to end.

    Attributes:
        positions: For each term, the `[state, case]` states that it reads.
        places: Of their Hessians' triangles, among the strips.
        shares: A half for an entry on a term's diagonal, since the transpose is added later.
    """

    positions: list[Array]
    places: Array
    shares: Array

    @classmethod
    def of(cls, terms: Iterable[Term], size: int) -> "Pattern":
        """With `size` states in a step."""
        positions, places, shares = [term.positions() for term in terms], [], []
        for own in positions:
            rows, columns = np.triu_indices(len(own))
            first, second = (
                jnp.minimum(own[rows], own[columns]),
                jnp.maximum(own[rows], own[columns]),
            )
            places.append((2 * size * first + second - first // size * size).ravel())
            shares.append(jnp.repeat(np.where(rows == columns, 0.5, 1.0), own.shape[1]))
        return cls(positions, jnp.concatenate(places), jnp.concatenate(shares))

    def read(self, states: States) -> list[Array]:
        """By each term."""
        return [_taken(states, own) for own in self.positions]

    def summed(self, parts: list[Array], like: States) -> States:
        """The reverse of `read`: each state's total."""
        return _added(like.shape, _joined(self.positions), _joined(parts))

    def assembled(self, triangles: list[Array], like: States) -> Strips:
        """The `upper` of `Factor.of`."""
        shape = *like.shape, 2 * like.shape[1]
        return _added(shape, self.places, self.shares * _joined(triangles))

    def half_trace_weights(self, inverse: Strips, triangles: list[Array]) -> list[Array]:
        """On each entry of the `triangles`, to give half the trace of `inverse` times their sum."""
        weights = self.shares * _taken(inverse, self.places)
        parts = jax.lax.split(weights, [own.size for own in triangles])
        return [part.reshape(own.shape) for part, own in zip(parts, triangles, strict=True)]


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _taken(values: Array, places: Array) -> Array:
    return values.ravel().at[places].get(mode=_TRUSTED, wrap_negative_indices=False)


def _added(shape: tuple[int, ...], places: Array, values: Array) -> Array:
    total = jnp.zeros(np.prod(shape))
    return total.at[places].add(values, mode=_TRUSTED, wrap_negative_indices=False).reshape(shape)
