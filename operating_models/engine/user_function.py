"""A user's Python function, held so that it can pass through compiled code."""

import contextlib
import inspect
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax

from operating_models.checks import InputError, position_of


@dataclass(frozen=True)
class UserFunction:
    """A function with its parameters. No two are equal, so none reuses another's compilation."""

    function: Callable[..., Any] = field(compare=False)
    parameters: Mapping[str, Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def checked(
        cls, function: Callable[..., Any], parameters: Mapping[str, Any], skip: int
    ) -> "UserFunction":
        """Refuse a parameter that is unknown or missing. jaxmse gives the first `skip` itself."""
        own = named_parameters(function, skip)
        for name in () if takes_any_name(function) else parameters:
            position_of("parameter", name, list(own))
        for name, default in own.items():
            if default is inspect.Parameter.empty and name not in parameters:
                raise InputError(f"the function needs a value for {name}")
        return cls(function, dict(parameters))

    def __call__(self, *arguments: Any, **others: Any) -> Any:
        return self.function(*arguments, **others, **self.parameters)


def named_parameters(function: Callable[..., Any], skip: int) -> dict[str, Any]:
    """Each parameter after the first `skip`, with its default or `inspect.Parameter.empty`."""
    every = list(inspect.signature(function).parameters.values())[skip:]
    return {
        own.name: own.default
        for own in every
        if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
    }


def takes_any_name(function: Callable[..., Any]) -> bool:
    """Whether it has a `**parameters`."""
    every = inspect.signature(function).parameters.values()
    return any(own.kind == own.VAR_KEYWORD for own in every)


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever a user's function raises, while it is traced, into an error that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} cannot be compiled. Use jax.numpy in place of math and numpy, and "
            f"jax.numpy.where in place of if, min and max. {str(error).splitlines()[0]}"
        ) from None
    except Exception as error:  # a user's own code can raise anything
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
