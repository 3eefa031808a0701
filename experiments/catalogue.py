"""The kinds of study, and the studies that come with jaxmse. Only this module names them."""

import importlib
import tomllib
from pathlib import Path
from types import ModuleType

PAPERS = Path(__file__).parent / "papers"
# By the `kind` of a study file, the folder with its `study` and `report` modules.
KINDS = {
    "simulation-estimation": "kinds.simulation",
    "closed-loop": "kinds.closed_loop",
    "posterior": "kinds.posterior",
    "decision-table": "kinds.decision_table",
    "equilibrium": "kinds.equilibrium",
    "estimability": "papers.forrest_2013.estimability",
    "mismatch-map": "papers.forrest_2013.mismatch_map",
    "information-value": "papers.forrest_2013.information_value",
    "closure-experiment": "papers.forrest_2013.closure",
    "demography": "papers.mcallister_2004",
    "sra-tables": "papers.mcallister_2005",
    "vpa-projections": "papers.brooks_turner_2004",
}
# Commands write results too, but have no study file.
COMMANDS = {
    "fit": "commands.fit",
    "advice": "commands.advise",
    "reference-points": "commands.reference_points",
}


def bundled_files() -> dict[str, Path]:
    """Return the file of each bundled study, by name."""
    return dict(sorted((path.stem, path) for path in PAPERS.glob("*/*.toml")))


def bundled_studies() -> dict[str, str]:
    """Return the title of each bundled study, by name."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        for name, path in bundled_files().items()
    }


def module_for(kind: str, name: str) -> ModuleType:
    """Import a kind's `study` or `report` module alone, so that workers never load Matplotlib."""
    from operating_models.checks import position_of

    folders = KINDS | (COMMANDS if name == "report" else {})
    position_of("kind", kind, list(folders))
    return importlib.import_module(f"experiments.{folders[kind]}.{name}")
