"""The outputs of finished jobs, which let a run resume and let its tables be made in pieces."""

import dataclasses
import hashlib
import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments.own_code.reads import are_current
from experiments.running.jobs import Job, Outputs
from experiments.storage.chunk_files import add_inputs, inputs_of, is_whole, pack, unpack
from experiments.storage.files import blaming_disk, replacing
from operating_models import InputError

CHUNKS = "chunks"
_FILE = re.compile(r"(?P<code>\w{12})-(?P<job>\w{16})-(?P<start>\d+)-(?P<stop>\d+)\.zip")
_WHOLE = range(1)  # stands for the replicates of a job that has none


class Store(Outputs):
    """Keeps the outputs of jobs in the `folder` that a run has claimed, or else in memory.

    A chunk is one job's saved output. Any that is damaged or out of date is deleted on opening,
    with a warning, so that its work is done again.

    Args:
        code: A hash of the software, a user's code and the device. A chunk with another is out of
            date.
        study_folder: Where a user's code lies. All chunks are out of date if a file that it read
            has changed.
    """

    def __init__(self, folder: Path | None, code: str, study_folder: Path = Path()) -> None:
        self._folder, self._code = folder and folder / CHUNKS, code
        self._held: dict[str, dict[range, Any]] = defaultdict(dict)
        self._names: list[str] = []
        stale, damaged = [], []
        for path, match in (saved_chunks(folder) if folder else {}).items():
            held = self._held[match["job"]]
            rows = range(int(match["start"]), int(match["stop"]))
            if match["code"] != code:
                stale.append(path)
            elif not is_whole(path) or (held and next(reversed(held)).stop > rows.start):
                damaged.append(path)
            else:
                held[rows] = path
        kept = [path for held in self._held.values() for path in held.values()]
        inputs = {entry for path in kept for entry in inputs_of(path).items()}
        if not are_current(inputs, study_folder):
            stale += kept
            self._held.clear()
        other = "from other versions of jaxmse or of your own code, or from another device"
        for paths, why in ((stale, other), (damaged, "damaged")):
            if paths:
                text = f"{len(paths)} saved chunks are {why}, so their work is done again"
                warnings.warn(text, stacklevel=2)
            for path in paths:
                with blaming_disk(path):
                    path.unlink()

    def missing(self, jobs: list[Job]) -> list[Job]:
        """Return the jobs that are still to do, each cut to replicates that are not yet done.

        From then on, iterating over the store gives the outputs that have these jobs' names.
        """
        self._names, left = list(dict.fromkeys(job.name for job in jobs)), []
        done = {name: {*itertools.chain(*self._held[_digest(name)])} for name in self._names}
        for job in jobs:
            for is_done, numbers in itertools.groupby(
                job.replicates or _WHOLE, done[job.name].__contains__
            ):
                if not is_done:
                    rows = list(numbers)
                    left.append(_with_replicates(job, range(rows[0], rows[-1] + 1)))
        return left

    def add(self, job: Job, output: object, inputs: dict[str, str] | None = None) -> None:
        """Keep a job's output. Its file appears only once it is whole.

        `inputs` has the hashes of any files that a user's code read to make it, by path.
        """
        rows, digest = job.replicates or _WHOLE, _digest(job.name)
        if self._folder is not None:
            path = self._folder / f"{self._code}-{digest}-{rows.start}-{rows.stop}.zip"
            with replacing(path) as partial:
                with partial.open("wb") as file:
                    pack(output, file)
                if inputs:
                    add_inputs(partial, inputs)
            output = path
        self._held[digest][rows] = output

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(map(self.of, self._names))

    def of(self, name: str) -> Iterator[Any]:
        for _, output in sorted(self._held[_digest(name)].items(), key=lambda pair: pair[0].start):
            try:
                yield output if self._folder is None else unpack(output)
            except (OSError, ValueError, KeyError) as error:
                raise InputError(
                    f"{output}: cannot be read, so delete it and run again: {error}"
                ) from None


def saved_chunks(folder: Path) -> dict[Path, re.Match[str]]:
    """Return the paths of a folder's saved outputs, in order of replicate, with their names' parts.

    The parts are the hashes `code` and `job`, and the `start` and `stop` of the replicates.
    """
    chunks = [
        (path, match)
        for path in (folder / CHUNKS).glob("*")
        if (match := _FILE.fullmatch(path.name))
    ]
    return dict(sorted(chunks, key=lambda pair: int(pair[1]["start"])))


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def _with_replicates(job: Job, replicates: range) -> Job:
    """Return the job for only these `replicates`, if it has any."""
    if job.replicates is None:
        return job
    return dataclasses.replace(
        job, arguments=(*job.arguments[:-1], replicates), size=len(replicates)
    )
