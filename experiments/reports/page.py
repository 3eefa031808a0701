"""Turning stored results into `report.html` and its figures."""

import base64
import io
import json
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg

from experiments.reports import style
from experiments.reports.parts import Chart
from experiments.storage.files import replacing, within
from experiments.storage.results import Results, load_for_report
from operating_models.engine.activity import activity

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def alarms_of(results: Results, kind: ModuleType) -> list[str]:
    """Return the reasons not to trust the findings, given their kind's `report` module."""
    of_kind = kind.alarms(results) if hasattr(kind, "alarms") else []
    return [*results.manifest.get("alarms", ()), *of_kind]


def _common_cautions(results: Results) -> list[str]:
    """Return the cautions that any kind of study can have, from its manifest."""
    manifest = results.manifest
    sentences = [*manifest.get("warnings", ()), *manifest.get("cautions", ())]
    if stopping := manifest.get("stopping"):
        verdict = "reached" if stopping["reached"] else "did not reach"
        sentences.append(
            f"The run {verdict} a Monte Carlo error of {stopping['target']:g}, with "
            f"{manifest['replicates']:,} replicates."
        )
    if shown := manifest.get("replicates_shown"):
        sentences.append(
            f"Figures that show the spread of replicates use the first {shown:,}. Findings and "
            "summaries use them all."
        )
    return sentences


def write_page(
    folder: Path, kind: ModuleType, announce: Callable[[list[str]], None] | None = None
) -> Path:
    """Draw a results folder's report with its kind's `report` module, and return its path.

    Args:
        announce: Is given the alarms and the findings, before any figure is drawn.
    """
    results = load_for_report(folder)
    manifest, alarms, findings = results.manifest, alarms_of(results, kind), kind.findings(results)
    if announce is not None:
        announce(alarms + findings)

    def embed(chart: Chart) -> str:
        """Save the chart as a PNG file, and return the same image as an address for the page."""
        image = io.BytesIO()
        with activity(f"figure {chart.name}"):
            # `savefig` would draw it twice.
            FigureCanvasAgg(chart.draw()).print_png(
                image, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
            )
        with replacing(within(folder, f"figures/{chart.name}.png")) as path:
            path.write_bytes(image.getvalue())
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()

    with style.applied():
        page = _TEMPLATES.get_template("report.html").render(
            manifest=manifest,
            alarms=alarms,
            findings=findings,
            cautions=list(dict.fromkeys(_common_cautions(results) + kind.cautions(results))),
            sections=kind.sections(results),
            settings=json.dumps(manifest["settings"], indent=1, ensure_ascii=False),
            files=list(results.tables),
            embed=embed,
        )
    with replacing(folder / "report.html") as path:
        path.write_text(page, encoding="utf-8")
    return folder / "report.html"
