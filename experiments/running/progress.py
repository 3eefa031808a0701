"""Progress with the time remaining: a bar on a terminal, and plain lines in a log."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from experiments.studies.interface import Job

_SECONDS_BETWEEN_LINES = 10.0
_RECENT_JOBS = 16


def tracked(finished: Iterable[tuple[Job, Any]], total: int, shown: bool) -> Iterator[Any]:
    """Pass on the outputs of jobs as they finish, showing progress on standard error."""
    console = Console(stderr=True, quiet=not shown, highlight=False)
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    done, last_line = 0, -_SECONDS_BETWEEN_LINES
    recent: deque[tuple[float, int]] = deque(maxlen=_RECENT_JOBS)
    with Progress(*columns, console=console, disable=not (shown and console.is_terminal)) as bar:
        task = bar.add_task("compiling", total=total)
        if not console.is_terminal:
            console.print(f"0/{total} done, compiling")
        for job, output in finished:
            now = time.monotonic()
            done += job.size
            recent.append((now, done))
            remaining = _remaining(recent, total)
            bar.update(task, completed=done, description=remaining)
            if not console.is_terminal and (
                now - last_line > _SECONDS_BETWEEN_LINES or done == total
            ):
                console.print(f"{done}/{total} done, {remaining}")
                last_line = now
            yield output


def _remaining(recent: deque[tuple[float, int]], total: int) -> str:
    """From the pace of recent jobs, so that compiling at the start soon stops counting."""
    (then, before), (now, done) = recent[0], recent[-1]
    if done == total:
        return "finished"
    if len(recent) < 3:
        return "estimating the time remaining"
    minutes, seconds = divmod(round((total - done) * (now - then) / (done - before)), 60)
    return f"about {minutes}:{seconds:02d} remaining"
