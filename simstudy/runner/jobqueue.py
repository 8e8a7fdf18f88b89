"""Dask workers as jobs on a batch system, through dask-jobqueue."""

import shlex
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import Client

from simstudy.errors import InputError, RunError
from simstudy.processes import ONE_CORE
from simstudy.runner.batch_systems import Resources, lsf_walltime, seconds_of
from simstudy.runner.run import Workers
from simstudy.store.output import WORK, Output

# Longer than a nanny takes to replace a worker.
_GONE_SECONDS = 20
_PATIENCE_SECONDS = 120


def cluster_class(system: str) -> Any:
    try:
        import cryptography  # noqa: F401 (Dask needs it for temporary credentials)
        import dask_jobqueue
    except ImportError:
        raise InputError(
            '--cluster needs an extra: in the checkout, run pip install ".[cluster]"'
        ) from None
    return getattr(dask_jobqueue, f"{system.upper()}Cluster")


def cluster_settings(resources: Resources, logs: Path) -> dict[str, Any]:
    """The flags, over the user's Dask configuration, over our defaults."""
    system = resources.system
    cluster_class(system)

    def configured(key: str) -> Any:
        return dask.config.get(f"jobqueue.{system}.{key}", None)

    settings: dict[str, Any] = resources.given()
    if "account" in settings and system in ("sge", "lsf"):
        settings["project"] = settings.pop("account")
    if resources.walltime and system == "lsf":
        settings["walltime"] = lsf_walltime(resources.walltime)
    cores = settings.setdefault("cores", configured("cores") or 1)
    settings.setdefault("memory", configured("memory") or f"{2 * cores}GB")
    lifetime = seconds_of(str(settings.get("walltime") or configured("walltime")), system)
    # Staggered, so that the jobs do not all queue again at once.
    retirement = [
        "--lifetime",
        f"{int(0.85 * lifetime)}s",
        "--lifetime-stagger",
        f"{int(0.04 * lifetime)}s",
    ]
    own_arguments = configured("worker-extra-args") or []
    is_set = any(str(each).startswith("--lifetime") for each in own_arguments)
    return settings | {
        "processes": cores,
        "python": configured("python") or f"{shlex.quote(sys.executable)} -P",
        "worker_extra_args": [*own_arguments, *([] if is_set else retirement)],
        "job_script_prologue": [
            *(configured("job-script-prologue") or []),
            *(f"export {name}={value}" for name, value in ONE_CORE.items()),
            *(
                []
                if configured("log-directory")
                else [f"exec >>{shlex.quote(str(logs))}/worker-$(hostname)-$$.log 2>&1"]
            ),
        ],
        "job_extra_directives": [
            *(configured("job-extra-directives") or []),
            *([] if configured("log-directory") else _NO_LOG[system]),
        ],
        # The dashboard has no TLS, and shows what the workers run.
        "scheduler_options": {
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            **(configured("scheduler-options") or {}),
        },
    }


# The script opens its own log, since a directive cannot quote a path.
_NO_LOG = {
    "slurm": ["-o /dev/null"],
    "pbs": ["-j oe", "-o /dev/null"],
    "sge": ["-j y", "-o /dev/null"],
    "lsf": ["-o /dev/null"],
}


@contextmanager
def job_workers(resources: Resources, output: Output, tasks: int) -> Iterator[Workers]:
    cls = cluster_class(resources.system)
    submit = cls.job_cls.submit_command.split()[0]
    if shutil.which(submit) is None:
        raise InputError(f"--cluster {resources.system} needs {submit}, which is not on the PATH")
    logs = output.path / WORK / "logs" if output.path else Path("simstudy-logs").absolute()
    logs.mkdir(parents=True, exist_ok=True)
    settings = cluster_settings(resources, logs)
    settings |= {
        "protocol": "tls://",
        "shared_temp_directory": str(_shared_folder(resources.system)),
    }
    if not dask.config.get("distributed.comm.tls.ca-file", None):
        settings["security"] = True
    try:
        cluster = cls(**settings)
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"the cluster cannot be set up: {error}") from None
    with cluster, Client(cluster, set_as_default=False) as client:
        jobs = min(resources.jobs, -(-tasks // settings["cores"]))
        yield Workers(client, _Replacer(cluster, client, jobs, logs))


def _shared_folder(system: str) -> Path:
    """Where workers read their keys. Dask puts the path in a script unquoted."""
    folder = Path(dask.config.get(f"jobqueue.{system}.shared-temp-directory", None) or Path.home())
    if shlex.quote(str(folder)) != str(folder):
        raise InputError(
            f"set jobqueue.{system}.shared-temp-directory to a shared folder with a plain name"
        )
    return folder


class _Replacer:
    """Keeps the jobs at their number. Dask's own scaling loses track of jobs of several workers."""

    def __init__(self, cluster: Any, client: Client, jobs: int, logs: Path) -> None:
        self.cluster, self.client, self.jobs, self.logs = cluster, client, jobs, logs
        self.last_seen: dict[str, float] = {}
        self.idle_since = time.monotonic()
        self._scale()

    def _scale(self) -> None:
        async def scale() -> None:
            self.cluster.scale(jobs=self.jobs)
            await self.cluster

        try:
            self.cluster.sync(scale)
        except RuntimeError as error:
            raise RunError(f"the batch system refused a job: {error}") from None

    def __call__(self) -> None:
        now = time.monotonic()
        names = {str(worker.name) for worker in list(self.cluster.scheduler.workers.values())}
        for job in list(self.cluster.worker_spec):
            if any(name == job or name.startswith(f"{job}-") for name in names):
                self.last_seen[job] = self.idle_since = now
            elif now - self.last_seen.get(job, now) > _GONE_SECONDS:
                del self.cluster.worker_spec[job], self.last_seen[job]
                self.cluster.sync(self.cluster._correct_state)
        if len(self.cluster.workers) < self.jobs:
            self._scale()
        if now - self.idle_since > _PATIENCE_SECONDS:
            self.idle_since = now + 10 * _PATIENCE_SECONDS
            print(
                f"\nno worker has joined; they may be queued, or see the logs in {self.logs}",
                file=sys.stderr,
            )
