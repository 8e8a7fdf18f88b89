"""Keeping worker jobs at their number. Dask's own scaling loses track of jobs that end."""

import asyncio
import getpass
import re
import subprocess
import time
from pathlib import Path
from typing import Any

from simstudy.errors import RunError
from simstudy.waiting import announce, announced

# Much longer than a nanny takes to replace a worker.
_GONE_SECONDS = 300
_LISTING_SECONDS = 15
_LOG_LINES = 8

_LISTINGS = {
    "slurm": ("squeue", "--all", "--noheader", "--format=%i %T %r", "--user"),
    "pbs": ("qstat", "-u"),
    "sge": ("qstat", "-u"),
    "lsf": ("bjobs", "-w", "-u"),
}


def queue_listing(system: str) -> dict[str, str] | None:
    """The line of each of the user's jobs, by its number. None if the system does not say."""
    try:
        command = [*_LISTINGS[system], getpass.getuser()]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20)
    except (OSError, KeyError, subprocess.TimeoutExpired):
        return None
    if done.returncode and "No unfinished job" not in done.stdout + done.stderr:
        return None
    lines = (re.match(r"\s*(\d+).*", line) for line in done.stdout.splitlines())
    return {line[1]: " ".join(line[0].split()) for line in lines if line}


class JobSupply:
    """Submits worker jobs, and replaces those that end.

    Each of the cluster's jobs has a `log`, and an `end_marker` that its script leaves.
    """

    def __init__(self, cluster: Any, system: str, jobs: int, logs: Path) -> None:
        self.cluster, self.system, self.jobs, self.logs = cluster, system, jobs, logs
        self._last_seen: dict[str, float] = {}
        self._listing: dict[str, str] = {}
        self._unlisted: dict[str, int] = {}
        self._listed_at = time.monotonic()
        self._absent: list[Any] = []
        self._failures, self._last_words = 0, ""
        self._submit()

    def maintain(self) -> None:
        now = time.monotonic()
        workers = {
            str(each["name"]) for each in list(self.cluster.scheduler_info["workers"].values())
        }
        present = workers | {name.rpartition("-")[0] for name in workers}
        jobs = dict(self.cluster.workers)
        for name in present & jobs.keys():
            if name not in self._last_seen:
                self._failures = 0
            self._last_seen[name] = now
            self._unlisted.pop(name, None)
        self._absent = [job for name, job in jobs.items() if name not in present]
        if self._absent and now - self._listed_at > _LISTING_SECONDS:
            self._consult_queue()
        if ended := [job for job in self._absent if self._has_ended(job, now)]:
            self._replace(ended)

    def awaited(self) -> str:
        if not self._absent:
            return ""
        state = self._listing.get(self._absent[0].job_id)
        return (
            f"{len(self._absent)} of {self.jobs} jobs to start their workers"
            + f" (the queue says: {state})" * bool(state)
            + f"; their logs go to {self.logs}"
        )

    def _consult_queue(self) -> None:
        listing, self._listed_at = queue_listing(self.system), time.monotonic()
        if listing is not None:
            self._listing = listing
            for job in self._absent:
                misses = self._unlisted.get(job.name, 0) + 1
                self._unlisted[job.name] = 0 if job.job_id in listing else misses

    def _has_ended(self, job: Any, now: float) -> bool:
        # Twice, since a queue may be slow to list a new job.
        return (
            job.end_marker.exists()
            or self._unlisted.get(job.name, 0) >= 2
            or now - self._last_seen.get(job.name, now) > _GONE_SECONDS
        )

    def _replace(self, ended: list[Any]) -> None:
        for job in ended:
            self._unlisted.pop(job.name, None)
            if self._last_seen.pop(job.name, None) is None:
                self._failures += 1
                self._last_words = _last_words(job.log)
                announce(f"job {job.job_id} ended before its workers joined; see {self.logs}")
        self._absent = [job for job in self._absent if job not in ended]
        with announced("waiting for the batch system to cancel the jobs that ended"):
            self.cluster.sync(self.cluster.scale_down, [job.name for job in ended])
        if self._failures < max(3, 2 * self.jobs):
            self._submit()
        elif not self.cluster.workers:
            raise RunError(
                f"{self._failures} jobs in a row ended before their workers joined. "
                f"{self._last_words}The logs are in {self.logs}"
            )

    def _submit(self) -> None:
        async def scale() -> None:
            self.cluster.scale(jobs=self.jobs)
            # An interrupt must not cancel this: a job whose number is not read stays queued.
            await asyncio.shield(self.cluster)

        try:
            with announced("waiting for the batch system to accept the jobs"):
                self.cluster.sync(scale)
        except (RuntimeError, ValueError) as error:
            raise RunError(f"the batch system refused a job: {error}") from None


def _last_words(log: Path) -> str:
    try:
        lines = log.read_text("utf-8", errors="replace").strip().splitlines()
    except OSError:
        lines = []
    return "".join(f"{line}\n" for line in ["The last one wrote:", *lines[-_LOG_LINES:]] if lines)
