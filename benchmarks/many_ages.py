"""`jaxmse fit` of a SAM folder with many ages, against the same folder cut to a few.

Exits with 1 if a target is missed. `docs/background/performance.md` gives the method.
"""

from benchmarks import timing  # noqa: F401

# isort: split
import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.released import ROOT, jaxmse

FEW, TARGET = 6, 4


def cut(folder: Path, copy: Path) -> Path:
    """Copy a folder with one survey, keeping its first ages. Older catches join the plus group."""
    copy.mkdir()
    for path in folder.glob("*.dat"):
        is_survey = path.name == "survey.dat"
        lines = path.read_text().splitlines()
        header, table = lines[: 5 + is_survey], np.loadtxt(lines[5 + is_survey :])
        header[5 if is_survey else 3] = f"1 {FEW - is_survey}"
        if path.name == "cn.dat":
            table[:, FEW - 1] = table[:, FEW - 1 :].sum(axis=1)
        np.savetxt(copy / path.name, table[:, :FEW], header="\n".join(header), comments="")
    return copy


def main() -> None:
    """Fit both, with an empty cache and then with the one that they filled."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stock", type=Path)
    stock, verdicts = parser.parse_args().stock.resolve(), []
    with TemporaryDirectory() as name:
        stocks = cut(stock, Path(name, "few")), stock
        for cache in ("empty", "filled"):
            few, many = (
                jaxmse(ROOT, Path(name, f"cache-{one.name}"), "fit", one, "--model=state-space")
                for one in stocks
            )
            verdicts.append((ratio := many.seconds / few.seconds) < TARGET)
            print(
                f"{'met' if verdicts[-1] else 'MISSED'}: {cache} cache: {FEW} ages take "
                f"{few.seconds:.1f} s and all take {many.seconds:.1f} s, a ratio of {ratio:.2f} "
                f"(target under {TARGET})",
                flush=True,
            )
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
