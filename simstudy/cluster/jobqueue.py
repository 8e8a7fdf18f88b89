"""Dask workers as jobs on a batch system, through dask-jobqueue."""

import asyncio
import getpass
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, Security
from distributed.deploy import ProcessInterface

from simstudy.cluster.batch_systems import Resources, lsf_walltime, seconds_of
from simstudy.cluster.workers import KEEP_WORKERS, Workers
from simstudy.errors import InputError, RunError
from simstudy.processes import WORKER_ENVIRONMENT
from simstudy.store.output import WORK, Output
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
            str(worker["name"]) for worker in list(self.cluster.scheduler_info["workers"].values())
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
            + (f" (the queue says: {state})" if state else "")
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


_OLDER_NAMES = {
    "job-script-prologue": "env-extra",
    "job-extra-directives": "job-extra",
    "worker-extra-args": "extra",
}
# The script opens its own log, since a directive cannot quote a path.
_NO_LOG = {
    "slurm": ["-o /dev/null"],
    "pbs": ["-j oe", "-o /dev/null"],
    "sge": ["-o /dev/null"],
    "lsf": ["-o /dev/null"],
}


def cluster_class(system: str) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            '--cluster needs dask-jobqueue; in the checkout, run pip install ".[cluster]"'
        ) from None
    return getattr(dask_jobqueue, f"{system.upper()}Cluster")


def _configured(system: str, key: str) -> Any:
    """Read a dask-jobqueue setting by its name, or else by the older name that still works."""
    cluster_class(system)
    names = (key, _OLDER_NAMES.get(key, key))
    return next(
        filter(None, (dask.config.get(f"jobqueue.{system}.{n}", None) for n in names)), None
    )


def cores_of_a_job(resources: Resources) -> int:
    return resources.cores or _configured(resources.system, "cores") or 1


def cluster_settings(resources: Resources) -> dict[str, Any]:
    """Merge the settings: flags override the user's Dask configuration, and that our defaults."""
    system, cores = resources.system, cores_of_a_job(resources)
    settings: dict[str, Any] = resources.given() | {"cores": cores, "processes": cores}
    if "account" in settings and system in ("sge", "lsf"):
        settings["project"] = settings.pop("account")
    if resources.walltime and system == "lsf":
        settings["walltime"] = lsf_walltime(resources.walltime)
    memory = settings.setdefault("memory", _configured(system, "memory") or f"{2 * cores}GB")
    if system == "sge" and not _configured(system, "resource-spec"):
        settings["resource_spec"] = f"m_mem_free={-(-parse_bytes(memory) // (cores * 2**20))}M"
    walltime = str(settings.get("walltime") or _configured(system, "walltime"))
    environment = WORKER_ENVIRONMENT | {"DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]"}
    return settings | {
        "python": _configured(system, "python") or f"{shlex.quote(sys.executable)} -P",
        "local_directory": _configured(system, "local-directory") or '"$simstudy_scratch"',
        "worker_extra_args": _worker_arguments(system, seconds_of(walltime, system)),
        "job_script_prologue": [
            *(_configured(system, "job-script-prologue") or []),
            *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
        ],
        "job_extra_directives": _directives(system, cores),
        # The dashboard has no TLS, and shows what the workers run.
        "scheduler_options": {
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            **(_configured(system, "scheduler-options") or {}),
        },
    }


def _with_defaults(given: Sequence[Any], defaults: Sequence[str]) -> list[str]:
    """The user's options, and each default whose flag they do not use."""
    flags = {word.partition("=")[0] for directive in given for word in str(directive).split()}
    return [
        *map(str, given),
        *(directive for directive in defaults if directive.split()[0] not in flags),
    ]


def _worker_arguments(system: str, walltime: int) -> list[str]:
    configured = _configured(system, "worker-extra-args") or []
    defaults = ["--no-dashboard", "--dashboard-address 127.0.0.1:0"]
    if not any(str(argument).startswith("--lifetime") for argument in configured):
        # Staggered, so that the jobs do not all queue again at once.
        defaults += [
            f"--lifetime {int(0.85 * walltime)}s",
            f"--lifetime-stagger {int(0.04 * walltime)}s",
        ]
    # Dask would pause a worker near its limit until it spills data, and ours hold none.
    return _with_defaults(configured, [*defaults, "--memory-limit 0"])


def _directives(system: str, cores: int) -> list[str]:
    defaults = [] if _configured(system, "log-directory") else list(_NO_LOG[system])
    defaults += ["-V"] if system in ("pbs", "sge") else []
    if system == "sge":
        defaults += ["-S /bin/bash", *([f"-pe smp {cores}"] if cores > 1 else [])]
    return _with_defaults(_configured(system, "job-extra-directives") or [], defaults)


def job_class(system: str, logs: Path, shared: Path) -> Any:
    """Return a job class whose script keeps a log, and marks its end in the `shared` folder."""
    base: Any = cluster_class(system).job_cls

    class Job(base):
        def __init__(self, *arguments: Any, job_script_prologue: list[str], **options: Any) -> None:
            token = uuid.uuid4().hex[:12]
            self.log, self.end_marker = logs / f"worker-{token}.log", shared / f"ended-{token}"
            ending = f'rm -rf "$simstudy_scratch"; touch {shlex.quote(str(self.end_marker))}'
            # A directive among the user's lines only counts before the first command.
            lines = [line for line in job_script_prologue if str(line).startswith("#")]
            if not _configured(system, "log-directory"):
                lines.append(f"exec >>{shlex.quote(str(self.log))} 2>&1")
            lines += [f"trap {shlex.quote(ending)} EXIT", "simstudy_scratch=$(mktemp -d)"]
            lines += [line for line in job_script_prologue if not str(line).startswith("#")]
            super().__init__(*arguments, job_script_prologue=lines, **options)

        async def close(self) -> None:
            await super().close()
            # dask-jobqueue leaves this out, and the cluster then fails an assertion as it closes.
            await ProcessInterface.close(self)

    return Job


@contextmanager
def job_workers(resources: Resources, output: Output, tasks: int) -> Iterator[Workers]:
    system, cls = resources.system, cluster_class(resources.system)
    submit = cls.job_cls.submit_command.split()[0]
    if shutil.which(submit) is None:
        raise InputError(f"--cluster {system} needs {submit}, which is not on the PATH")
    logs = output.path / WORK / "logs" if output.path else Path("simstudy-logs").absolute()
    if re.search(r"[\r\n]", str(logs)):
        raise InputError(
            "the output's path holds a line break, which no job script can carry safely"
        )
    logs.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(KEEP_WORKERS))
        try:
            shared = Path(stack.enter_context(_private_shared_folder(system)))
            settings = cluster_settings(resources) | {"job_cls": job_class(system, logs, shared)}
            cluster = cls(**settings, protocol="tls://", security=_security(shared))
        except InputError:
            raise
        except (ValueError, RuntimeError, OSError) as error:
            raise InputError(f"the cluster cannot be set up: {error}") from None
        stack.callback(_close, cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        jobs = min(resources.jobs, -(-tasks // settings["cores"]))
        supply = JobSupply(
            cluster, system, jobs, Path(_configured(system, "log-directory") or logs)
        )
        yield Workers(client, supply.maintain, supply.awaited)


def _close(cluster: Any) -> None:
    with announced("waiting for the batch system to cancel the jobs"):
        cluster.close()


def _private_shared_folder(system: str) -> tempfile.TemporaryDirectory[str]:
    """Make the folder from which workers read their keys.

    Its path must be plain, because Dask puts it in a script unquoted.
    """
    chosen = _configured(system, "shared-temp-directory")
    folder = Path(os.path.expandvars(chosen)).expanduser().absolute() if chosen else Path.home()
    if shlex.quote(str(folder)) != str(folder):
        raise InputError(
            f"set jobqueue.{system}.shared-temp-directory to a shared folder with a plain name"
        )
    return tempfile.TemporaryDirectory(prefix=".simstudy-", dir=folder, ignore_cleanup_errors=True)


def _security(folder: Path) -> Security:
    """Use the user's own TLS keys, or write new ones to `folder`.

    dask-jobqueue would leave its own copies for the garbage collector to remove.
    """
    if dask.config.get("distributed.comm.tls.ca-file", None):
        return Security(require_encryption=True)
    made, files = Security.temporary().get_tls_config_for_role("worker"), {}
    for part in ("cert", "key"):
        files[part] = folder / f"{part}.pem"
        files[part].touch(0o600)
        files[part].write_text(made[part], "ascii")
    roles = ("client", "scheduler", "worker")
    keys = {f"tls_{role}_{part}": str(path) for role in roles for part, path in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(files["cert"]), **keys)
