"""The `jaxmse` command. Heavy imports wait inside the commands, so that help is instant."""

import contextlib
import shlex
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

import experiments
from experiments.running.own_process import leave_gpus_alone, tune_process

app = typer.Typer(
    help="Fisheries simulation-estimation studies and management strategy evaluation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_owns_process = threading.Event()  # set by `main`: no other program shares this process
_Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the tables and report. Default: results/NAME."),
]
_Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable."),
]
_Seed = Annotated[int, typer.Option(help="Seed of every random draw.")]
_Device = Annotated[str, typer.Option(metavar="cpu|gpu", help="Where to compute.")]


def _default_folder(source: str, *more: str) -> Path:
    """Return `results/NAME`, where the name joins the source's own with any `more` words."""
    return Path("results", "-".join([Path(source).resolve().stem, *more]))


@contextlib.contextmanager
def _reporting_errors(device: str = "cpu") -> Iterator[None]:
    """Run a command's work, showing what it is waiting for and any warnings.

    Bad input exits with 2 and a lost worker with 1, each with a message and no traceback. Unless
    this process is to compute on another `device` than the CPU, it opens no GPU.
    """
    from experiments.running.waiting import follow_work, showing_activity

    def show(message: object, *_: object, **__: object) -> None:
        typer.echo(f"Warning: {message}", err=True)

    with showing_activity():
        from experiments.running.program_cache import keep_programs
        from experiments.running.workers import WorkerError
        from operating_models import InputError

        follow_work()
        try:
            with warnings.catch_warnings():
                warnings.showwarning = show
                if _owns_process.is_set():
                    if device == "cpu":
                        leave_gpus_alone()
                    keep_programs()
                yield
        except (InputError, WorkerError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


@app.command()
def studies() -> None:
    """List the bundled studies."""
    titles = experiments.bundled_studies()
    width = max(map(len, titles))
    for name, title in titles.items():
        typer.echo(f"{name:{width}}  {title}")


@app.command()
def init(
    study: Annotated[str, typer.Argument(help="A bundled study.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the copy.")],
) -> None:
    """Copy a bundled study, with its data, to edit."""
    with _reporting_errors():
        path = experiments.init_study(study, folder)
    typer.echo(f"Edit {path}, then: jaxmse run {path} --out {folder / 'results'}")


@app.command()
def run(
    study: Annotated[str, typer.Argument(help="A bundled study, or a TOML file.")],
    out: _Out = None,
    replicates: Annotated[int | None, typer.Option(help="Data sets in each scenario.")] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of every random draw.")] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="SCENARIO", help="Run this one. Repeatable.")
    ] = None,
    assignments: _Assignments = None,
    workers: Annotated[int | None, typer.Option(help="Processes. Default: every core.")] = None,
    chunk_size: Annotated[
        int | None,
        typer.Option(help="Replicates in each piece of work. Default: 64 or 256 on a CPU."),
    ] = None,
    device: _Device = "cpu",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    mc_se: Annotated[
        float | None, typer.Option(help="Stop once the main Monte Carlo errors are this small.")
    ] = None,
) -> None:
    """Run a study, and write its tables and report. The same command resumes it."""
    out = out or _default_folder(study)
    with _reporting_errors("cpu" if scheduler else device):
        from experiments.launching import chosen_study
        from experiments.running.runner import Options, run_loaded
        from experiments.studies.merging import parse_assignments

        options = Options(workers, chunk_size, device, True, scheduler, mc_se)
        overrides = parse_assignments(assignments or ())
        loaded = chosen_study(study, replicates, seed, only or (), overrides)
        try:
            run_loaded(loaded, out, options, _print_now)
        except KeyboardInterrupt:
            typer.echo(
                "Stopped. Finished chunks are saved: run the same command to resume.", err=True
            )
            raise typer.Exit(130) from None
    typer.echo(f"Report: {out / 'report.html'}")


_StockPath = Annotated[
    str,
    typer.Argument(
        metavar="PATH",
        help="A stock folder, a workbook, or ASAP3, Lowestoft or Stock Synthesis files.",
    ),
]


@app.command()
def check(path: _StockPath) -> None:
    """Read a stock in any format, and say what was found or what is wrong."""
    with _reporting_errors():
        lines = experiments.check_stock(path)
    typer.echo("\n".join(lines))


@app.command("import")
def import_(
    path: _StockPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for stock.toml and its tables.")],
) -> None:
    """Convert a stock to a stock folder."""
    with _reporting_errors():
        data = experiments.import_stock(path, out)
    for warning in data.warnings:
        typer.echo(f"Warning: {warning}", err=True)
    typer.echo(f"Wrote {out / 'stock.toml'}")


@app.command()
def fit(
    path: _StockPath,
    out: _Out = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="One that `jaxmse check` lists, such as sra or vpa, or FILE.py:FUNCTION. "
            "Default: the one that the files configure, or else conventional.",
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a key of [assessment]. Repeatable."
        ),
    ] = None,
    diagnostics: Annotated[
        list[str] | None,
        typer.Option(
            "--diagnostic",
            metavar="NAME",
            help="retrospective, hindcast, leave-one-out, profile, jitter, self-test or all. "
            "Repeatable.",
        ),
    ] = None,
    seed: _Seed = 1,
    device: _Device = "cpu",
) -> None:
    """Fit an assessment model to a stock, and write its tables and report."""
    with _reporting_errors(device):
        from experiments.commands.fit.fitting import assessment_of, read_for_fit
        from experiments.running.runner import Options, run_loaded
        from experiments.studies.merging import parse_assignments

        overrides = parse_assignments(assignments or ())
        data, model = read_for_fit(path, model)
        out = out or _default_folder(path, model)
        assessment = assessment_of(
            data, out, model, overrides, diagnostics or (), seed, _print_estimates
        )
        results = run_loaded(assessment, out, Options(device=device))
    typer.echo(f"Report: {out / 'report.html'}")
    if results.fits.status[0] != "converged":
        raise typer.Exit(1)
    if results.manifest["about"]["fit"]["exported"]:
        command = shlex.join(["jaxmse", "run", str(out / "mse.toml"), "--out", str(out / "mse")])
        typer.echo(f"To test management procedures on this stock: {command}")


@app.command()
def advise(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="The folder of a fit or a Stock Synthesis run.")
    ],
    out: _Out = None,
    spr: Annotated[
        float | None,
        typer.Option(
            help="The limit is F at this SPR, such as 0.3. Default: the assessment's own."
        ),
    ] = None,
    rebuild_by: Annotated[
        int | None, typer.Option(metavar="YEAR", help="When SSB is to reach its target.")
    ] = None,
    p_star: Annotated[
        float | None, typer.Option(help="The ABC is this quantile of yield. Default: 0.4.")
    ] = None,
    assignments: _Assignments = None,
    seed: _Seed = 1,
    device: _Device = "cpu",
) -> None:
    """Give status and catch limits, and write their tables and report."""
    out = out or _default_folder(path, "advice")
    with _reporting_errors(device):
        from experiments.studies.merging import parse_assignments

        results = experiments.advise_stock(
            path,
            out,
            spr=spr,
            rebuild_by=rebuild_by,
            p_star=p_star,
            overrides=parse_assignments(assignments or ()),
            seed=seed,
            device=device,
        )
    _print_findings(results, out)


@app.command()
def reference_points(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="The folder of a fit, or a stock with a history.")
    ],
    out: _Out = None,
    blim: Annotated[
        float | None, typer.Option(help="The limit of SSB. Default: the bend of a segmented curve.")
    ] = None,
    btrigger: Annotated[
        float | None, typer.Option(help="The SSB below which the advice rule cuts F. Default: Bpa.")
    ] = None,
    assignments: _Assignments = None,
    seed: _Seed = 1,
    device: _Device = "cpu",
) -> None:
    """Find stochastic FMSY, its range, Fp.05 and Flim, as ICES defines them."""
    out = out or _default_folder(path, "reference-points")
    with _reporting_errors(device):
        from experiments.studies.merging import parse_assignments

        overrides = parse_assignments(assignments or ())
        results = experiments.find_reference_points(
            path, out, blim=blim, btrigger=btrigger, overrides=overrides, seed=seed, device=device
        )
    _print_findings(results, out)


@app.command()
def export_slick(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of a closed loop.")],
) -> None:
    """Write a closed loop's tables for the Slick viewer, with an R script that builds its file."""
    with _reporting_errors():
        out = experiments.export_slick(folder)
    typer.echo(f"In {out}, run: Rscript make_slick.R")


def _print_findings(results: "experiments.Results", out: Path) -> None:
    """Print a command's warnings and findings, and where its report is."""
    from experiments.launching import findings_of

    _print_warnings(results)
    typer.echo("\n".join(findings_of(results)))
    typer.echo(f"Report: {out / 'report.html'}")


def _print_estimates(results: "experiments.Results") -> None:
    """Print a fit's warnings and findings, while its work goes on."""
    from experiments.commands.fit.findings import alarms, findings

    _print_warnings(results)
    _print_now(alarms(results) + findings(results))


def _print_now(sentences: list[str]) -> None:
    """Print some sentences, clear of the line that shows what the command is still doing."""
    from experiments.running.waiting import making_way

    with making_way():
        typer.echo("\n".join(sentences))


def _print_warnings(results: "experiments.Results") -> None:
    for warning in results.manifest["about"][results.manifest["kind"]]["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]) -> None:
    """Redraw a report from stored results."""
    with _reporting_errors():
        page = experiments.write_report(folder)
    typer.echo(f"Report: {page}")


@app.command()
def speed(
    study: Annotated[
        str | None, typer.Argument(help="A bundled study, or a TOML file. Default: C1 of mismatch.")
    ] = None,
    replicates: Annotated[int, typer.Option(help="Data sets in each scenario.")] = 8192,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="SCENARIO", help="Time this one. Repeatable."),
    ] = None,
) -> None:
    """Time a study on your CPU and on your GPU, to see which to use."""
    with _reporting_errors("gpu"):
        from experiments.commands.speed import speed_report
        from experiments.launching import chosen_study

        only = only or ([] if study else ["C1"])
        lines = speed_report(chosen_study(study or "mismatch", replicates, None, only, None))
    typer.echo("\n".join(lines))


def main() -> None:
    """Run the installed `jaxmse` command, with this process tuned for it."""
    _owns_process.set()
    tune_process()
    app(prog_name="jaxmse")
