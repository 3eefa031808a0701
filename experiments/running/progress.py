"""Progress with the time remaining: a bar on a terminal, and plain lines in a log."""

import contextlib
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

from experiments.running.jobs import Job
from experiments.running.waiting import activity, making_way

_SECONDS_BETWEEN_LINES = 10.0
_RECENT_JOBS = 16
Output = TypeVar("Output")


class _Activity(ProgressColumn):
    """What this process is doing, if it runs the jobs itself."""

    def render(self, task: Task) -> Text:
        words = activity()
        return Text("" if words in ("", "loading", task.description) else f"({words})")


def tracked(
    finished: Iterable[tuple[Job, Output]], done: int, total: int, shown: bool
) -> Iterator[tuple[Job, Output]]:
    """Pass on jobs and their outputs as they finish, showing progress on standard error.

    Args:
        done: The work that was finished before these jobs, as a sum of jobs' sizes.
        total: All the work, in the same unit.
        shown: Whether to show anything.
    """
    console = Console(stderr=True, quiet=not shown, highlight=False)
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
        _Activity(),
    )
    last_line, first_words = -_SECONDS_BETWEEN_LINES, "resuming" if done else "compiling"
    recent: deque[tuple[float, int]] = deque(maxlen=_RECENT_JOBS)
    has_bar = shown and console.is_terminal
    with (
        making_way() if has_bar else contextlib.nullcontext(),
        Progress(*columns, console=console, disable=not has_bar) as bar,
    ):
        task = bar.add_task(first_words, total=total, completed=done)
        if not console.is_terminal:
            console.print(f"{done}/{total} done, {first_words}")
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
            yield job, output


def _remaining(recent: deque[tuple[float, int]], total: int) -> str:
    """Describe the time left, from the pace of recent jobs so that compiling soon drops out.

    `recent` has the time at which each of those finished, and the work that was done by then.
    """
    (then, before), (now, done) = recent[0], recent[-1]
    if done == total:
        return "finished"
    if len(recent) < 3:
        return "estimating the time remaining"
    minutes, seconds = divmod(round((total - done) * (now - then) / (done - before)), 60)
    return f"about {minutes}:{seconds:02d} remaining"
