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
    """A user's function, with the values of its own parameters, which each call passes to it.

    The random `token` makes no two of these equal, so that none reuses another's compiled code.
    """

    function: Callable[..., Any] = field(compare=False)
    parameters: Mapping[str, Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def checked(
        cls, function: Callable[..., Any], parameters: Mapping[str, Any], skip: int
    ) -> "UserFunction":
        """Bind a function to its `parameters`, refusing any that is unknown or missing.

        jaxmse gives the first `skip` arguments itself.
        """
        defaults = named_parameters(function, skip)
        if not takes_any_name(function):
            for name in parameters:
                position_of("parameter", name, list(defaults))
        for name, default in defaults.items():
            if default is inspect.Parameter.empty and name not in parameters:
                raise InputError(f"the function needs a value for {name}")
        return cls(function, dict(parameters))

    def __call__(self, *arguments: Any, **others: Any) -> Any:
        return self.function(*arguments, **others, **self.parameters)


def named_parameters(function: Callable[..., Any], skip: int) -> dict[str, Any]:
    """Return the defaults of a function's parameters by name, leaving out the first `skip`.

    A parameter without a default has `inspect.Parameter.empty`.
    """
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }


def takes_any_name(function: Callable[..., Any]) -> bool:
    """Return whether a function has a `**parameters`, and so accepts any keyword."""
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)


@contextlib.contextmanager
def errors_attributed_to(name: str) -> Iterator[None]:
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
