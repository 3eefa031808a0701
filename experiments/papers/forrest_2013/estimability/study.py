"""Scenarios crossed with methods of estimation, and claims about them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import Field

from experiments.kinds.simulation.study import SimulationStudy
from experiments.papers.forrest_2013.estimability.claims import Claim, claims_table
from experiments.running.jobs import Header, Outputs
from operating_models import InputError
from operating_models.checks import naming, position_of
from operating_models.readers.files.settings import Settings, validated


class _Claims(Settings):
    claims: list[Claim] = Field(default_factory=list)


class EstimabilityStudy(SimulationStudy):
    """A simulation study whose runs are named `scenario-method`."""

    separator = "-"

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        factors = body.get("factors")
        if "scenarios" not in body or "sweep" in body or not isinstance(factors, dict):
            raise InputError(f"{origin}: needs scenarios and factors.method, and takes no sweep")
        if list(factors) != ["method"]:
            raise InputError(f"{origin}: factors: the one factor must be method")
        self._claims = validated(_Claims, {"claims": body.get("claims", [])}, origin).claims
        rest = {key: value for key, value in body.items() if key != "claims"}
        super().__init__(header, rest, folder, origin, only)
        quantities = self._quantities(next(iter(self._built.values())))
        for claim in self._claims:
            with naming(origin, f"claim {claim.text!r}"):
                for name in filter(None, (claim.scenario, claim.versus)):
                    position_of("scenario", name, list(body["scenarios"]))
                for name in claim.quantities:
                    position_of("quantity", name, quantities)

    def tables(self, outputs: Outputs) -> dict[str, Any]:
        """Return the tables of a simulation study, with a verdict on each claim in `claims.csv`."""
        tables = super().tables(outputs)
        runs = {
            tuple(about["levels"].values()): (name, self.scenarios[name]["observation"])
            for name, about in self.about.items()
        }
        claims = claims_table(
            self._claims, tables["estimates.parquet"].whole(), runs, self.header.seed
        )
        return tables | {"claims.csv": claims}


STUDY = EstimabilityStudy
