"""Scenarios that each add some data to a control, and what that does for one parameter."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.kinds.simulation.monte_carlo_error import share_error
from experiments.kinds.simulation.study import SimulationStudy
from experiments.running.jobs import Header, Outputs
from operating_models import InputError


class InformationStudy(SimulationStudy):
    """A simulation study of how well each scenario detects the first of `report.quantities`."""

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        super().__init__(header, body, folder, origin, only)
        for name, settings in self.scenarios.items():
            if not (
                settings["estimator"]["standard_errors"] or settings["estimator"].get("posterior")
            ):
                raise InputError(
                    f"{origin}, scenario {name}: needs estimator.standard_errors = true"
                )

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        """Return the tables of a simulation study, and the rates of detection."""
        tables = super().tables(outputs)
        subjects = {
            name: settings["report"]["quantities"][0] for name, settings in self.scenarios.items()
        }
        estimates = pd.concat(
            piece[piece.quantity == piece.scenario.map(subjects)]
            for piece in tables["estimates.parquet"].pieces()
        )
        rows = [
            self._detection(str(name), group)
            for name, group in estimates.groupby("scenario", sort=False)
        ]
        return tables | {"detection.csv": pd.DataFrame(rows)}

    def _detection(self, name: str, rows: pd.DataFrame) -> dict[str, Any]:
        """Return a scenario's row: the share of its data sets whose 95% interval lies above zero.

        `rows` are its estimates of the one quantity. A fit that fails, or has no interval, has
        detected nothing.
        """
        detected = ((rows.status == "converged") & (rows.lower > 0)).to_numpy()
        draws = self.scenarios[name]["observation"]["draws_per_history"]
        return {
            "scenario": name,
            "quantity": rows.quantity.iloc[0],
            "n": len(rows),
            "detected": detected.mean(),
            "mc_se": share_error(detected, rows.replicate.to_numpy() // draws),
        }


STUDY = InformationStudy
