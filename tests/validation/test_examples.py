"""The Python in the README, the docs and `examples/` runs as written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]


def python_in(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        return text
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


PAGES = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md"), *CHECKOUT.glob("examples/*.py")]


@pytest.mark.parametrize("path", sorted(filter(python_in, PAGES)), ids=lambda path: path.name)
def test_the_code_runs(path, tmp_path):
    (tmp_path / "example.py").write_text(python_in(path), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
