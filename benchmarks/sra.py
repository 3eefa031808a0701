"""SRA histories and fits a second, against vectorised NumPy on the same core.

`docs/background/performance.md` gives the method.
"""

from benchmarks.timing import fastest  # first, since it limits the process to one core

# isort: split

import jax
import numpy as np
import pandas as pd

from benchmarks.numpy_sra import NumpySra
from estimators import StockReduction, fit_many
from operating_models import (
    IndexSampling,
    Monitoring,
    OutsideFSampling,
    RecruitmentVariation,
    Simulator,
    load_stock,
    select,
    simulate,
)
from operating_models.engine.compiling import compiled_for_lanes

AIM = 1.5
HISTORIES, FITS = 16_384, 1024
NUMPY_BATCHES = (512, 1024, 4096)


@compiled_for_lanes
def _ssb(estimator: StockReduction, catch: np.ndarray, recruits: np.ndarray) -> jax.Array:
    def history(recruits: jax.Array) -> jax.Array:
        model, cap = estimator.model.with_recruits(recruits), estimator.max_fishing_mortality
        return simulate(estimator.stock, model, catch=catch, max_fishing_mortality=cap).ssb

    return jax.lax.map(history, recruits, batch_size=128)


def main() -> None:
    """Print the rates and their ratios."""
    snapper = load_stock("red-snapper-sra")
    stock, catch = snapper.stock, snapper.catch.to_numpy()
    estimator = StockReduction(stock, steepness=0.95, density_dependence_age=2, index_sd=0.3)
    peer = NumpySra(estimator)

    recruits = np.geomspace(300, 3000, HISTORIES)
    ours, seconds = fastest(lambda: np.asarray(_ssb(estimator, catch, recruits)))

    def numpy_histories(size: int) -> np.ndarray:
        blocks = recruits.reshape(-1, size)
        return np.hstack(
            [peer.run(block, catch[..., None], len(catch))["ssb"] for block in blocks]
        ).T

    theirs, peer_seconds = min(
        (fastest(lambda n=n: numpy_histories(n)) for n in NUMPY_BATCHES), key=lambda run: run[1]
    )
    gap = np.abs(ours / theirs - 1).max()
    rows = {"histories": (HISTORIES / seconds, HISTORIES / peer_seconds, gap)}

    truth = estimator.model.with_recruits(np.asarray(550.0))
    monitoring = Monitoring(
        [
            IndexSampling(name, range(1981, 2004), 0.3)
            for name in ("seamap_age1", "mrfss", "larval_bongo")
        ],
        outside_f=OutsideFSampling(3, range(1987, 1990), 0.2),
    )
    fishing = simulate(stock, truth, catch=catch).fishing_mortality
    simulator = Simulator(
        stock, truth, monitoring, RecruitmentVariation(0.3), fishing_mortality=fishing
    )
    _, data = simulator.replicates(FITS)
    fits, seconds = fastest(lambda: fit_many(estimator, data), repeats=2)

    def numpy_fits(size: int) -> np.ndarray:
        blocks = [select(data, slice(start, start + size)) for start in range(0, FITS, size)]
        return np.hstack([peer.fit(block)[0] for block in blocks])

    theirs, peer_seconds = min(
        (fastest(lambda n=n: numpy_fits(n), repeats=1) for n in NUMPY_BATCHES if n <= FITS),
        key=lambda run: run[1],
    )
    gap = np.abs(fits.model.unfished_recruits / theirs - 1)[fits.converged].max()
    rows["fits"] = (FITS / seconds, FITS / peer_seconds, gap)

    table = pd.DataFrame(
        rows, index=["jaxmse a second", "NumPy a second", "largest relative gap"]
    ).T
    table["times NumPy"] = table["jaxmse a second"] / table["NumPy a second"]
    print(f"\nStock reduction analysis: {len(stock.years)} years, {len(stock.ages)} ages, one core")
    print(table.to_string(float_format="{:.3g}".format))
    print(f"{fits.converged.sum()} of {FITS} fits converged, {fits.on_bound.sum()} on the edge.")
    for name, ratio in table["times NumPy"].items():
        print(f"{'met' if ratio >= AIM else 'MISSED'}: {name} {ratio:.1f} times NumPy (aim {AIM})")


if __name__ == "__main__":
    main()
