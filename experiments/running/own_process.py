"""Settings for a process that runs only jaxmse: the command, or one of its workers."""

import atexit
import gc
import os

# Importing, tracing and drawing make millions of objects that stay. At Python's usual threshold of
# 700, looking among them for garbage takes a fifth of a short command.
_NEW_OBJECTS = 200_000


def tune_process() -> None:
    """Best called before JAX is imported."""
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
    # Compiled code then records the line that each operation came from, and not its callers too.
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "false")
