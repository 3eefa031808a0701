"""Whether a folder can be locked. Many network file systems have no locks."""

import os
import tempfile
from pathlib import Path


def can_lock(folder: Path) -> bool:
    """Return whether files in a folder can be locked until their process ends.

    Raises:
        OSError: If the folder cannot be written.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        if os.name != "posix":
            return True
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
