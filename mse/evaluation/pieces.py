"""A run with more replicates than are wanted in memory at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from mse.loop.trajectories import Trajectories


@dataclass(frozen=True)
class InPieces:
    """One procedure's trajectories, which `pieces` yields some replicates at a time, in order."""

    pieces: Callable[[], Iterator[Trajectories]]

    @classmethod
    def of(cls, run: "Trajectories | InPieces") -> "InPieces":
        """Return a run as it is, or if it is whole then as a single piece."""
        return run if isinstance(run, InPieces) else cls(lambda: iter([run]))

    @property
    def first(self) -> Trajectories:
        """The first piece, which has all that replicates share, such as their years."""
        return next(self.pieces())

    def gathered(self, function: Callable[[Trajectories], ArrayLike]) -> np.ndarray:
        """Return the values of a `function` that takes each replicate by itself."""
        return np.concatenate([np.array(function(piece)) for piece in self.pieces()])

    def whole(self) -> Trajectories:
        """Return every replicate together, in memory."""
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self.pieces())
