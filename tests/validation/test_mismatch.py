"""The bundled study at full size, against the results expected of it."""

import subprocess
import sys
import time

import psutil
import pytest
from numpy.testing import assert_allclose

from experiments import load_results, run_study

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """5,000 replicates of each joint-mode scenario. It prints the most memory of any process."""
    folder, peak = tmp_path_factory.mktemp("mismatch"), 0
    arguments = ["run", "mismatch", "--replicates", "5000", "--workers", "2", "--out", folder]
    arguments += [f"--only={name}" for name in ("C1", "C2", "C3", "C4", "C2-strong")]
    process = psutil.Popen(
        [sys.executable, "-m", "experiments", *arguments], stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        try:
            peak = max(peak, *(p.memory_info().rss for p in [process, *process.children(True)]))
        except psutil.Error:
            continue
        time.sleep(0.1)
    assert process.returncode == 0
    print(f"\nLargest process: {peak / 1e9:.2f} GB")
    return load_results(folder)


def test_bias_and_convergence(run):
    summary = run.summary.set_index(["quantity", "scenario"])
    print(summary.loc[["R0", "Md0", "ssb_final", "ssb_projected"]].iloc[:, [1, 5, 6, 7]])
    assert (summary.n == 5000).all()
    assert (summary.n_converged >= 0.99 * summary.n).all()
    projected = summary.median_relative_error["ssb_projected"]
    assert (projected[["C1", "C3", "C4"]].abs() < 0.15).all()
    assert 0.15 < projected["C2"] < projected["C2-strong"]
    assert summary.median_estimate["Md0", "C3"] < 0.002


def test_one_worker_and_other_chunks_give_the_same_results(run):
    alone = run_study("mismatch", only="C1", replicates=150, workers=1, chunk_size=7).estimates
    shared = run.estimates[: len(alone)]
    assert alone["true"].tolist() == shared["true"].tolist()
    assert_allclose(alone.estimate, shared.estimate, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_laplace_controls_are_unbiased_and_the_mismatch_is_not(seed):
    runs = [f"C{number}-laplace" for number in (1, 2, 4)]
    results = run_study("mismatch", only=runs, replicates=400, seed=seed)
    errors = results.summary.set_index(["quantity", "scenario"]).median_relative_error
    added = results.contrasts.set_index("quantity").added_error
    print(errors["ssb_projected"], added[["depletion", "ssb_over_bmsy", "bycatch_gain"]])
    assert (errors["ssb_projected"][["C1-laplace", "C4-laplace"]].abs() < 0.04).all()
    assert errors["ssb_projected", "C2-laplace"] > 0.25


@pytest.mark.filterwarnings("ignore:.*not being run")
def test_noise_free_data_give_back_the_true_parameters():
    quiet = {"truth.recruitment.sd": 0, "estimator.recruitment.sd": 0}
    quiet |= {
        f"observation.indices.{name}.sd": 0 for name in ("handline", "age0", "age1", "larval")
    }
    quiet |= {f"observation.ages.{name}.variance": 0 for name in ("handline", "shrimp")}
    quiet |= {"estimator.compensation_ratio.prior": False}
    results = run_study(
        "mismatch", only=["C1", "C3", "C4"], replicates=1, overrides=quiet, workers=1
    )
    estimates = results.estimates
    print("\n", estimates[estimates.quantity.isin(["R0", "CR", "Md0"])])
    assert set(estimates.status) == {"converged"}
    assert_allclose(estimates.estimate, estimates["true"], rtol=1e-4, atol=1e-7)
