"""The studies that come with jaxmse."""

import tomllib
from pathlib import Path

BUNDLED = Path(__file__).parent / "bundled"


def bundled_studies() -> dict[str, str]:
    """The title of each bundled study, by name."""
    return {
        path.stem: tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        for path in sorted(BUNDLED.glob("*.toml"))
    }
