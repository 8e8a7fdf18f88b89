"""Dask workers as jobs on a batch system, through dask-jobqueue."""

import os
import re
import shlex
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, Security
from distributed.deploy import ProcessInterface

from simstudy.errors import InputError
from simstudy.processes import WORKER_ENVIRONMENT
from simstudy.runner.batch_systems import Resources, lsf_walltime, seconds_of
from simstudy.runner.job_supply import JobSupply
from simstudy.runner.workers import KEEP_WORKERS, Workers
from simstudy.store.output import WORK, Output
from simstudy.waiting import announced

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


def _with_defaults(own: Sequence[Any], defaults: Sequence[str]) -> list[str]:
    """The user's options, and each default whose flag they do not use."""
    flags = {word.partition("=")[0] for each in own for word in str(each).split()}
    return [*map(str, own), *(each for each in defaults if each.split()[0] not in flags)]


def _worker_arguments(system: str, walltime: int) -> list[str]:
    own = _configured(system, "worker-extra-args") or []
    defaults = ["--no-dashboard", "--dashboard-address 127.0.0.1:0"]
    if not any(str(each).startswith("--lifetime") for each in own):
        # Staggered, so that the jobs do not all queue again at once.
        defaults += [
            f"--lifetime {int(0.85 * walltime)}s",
            f"--lifetime-stagger {int(0.04 * walltime)}s",
        ]
    # Dask would pause a worker near its limit until it spills data, and ours hold none.
    return _with_defaults(own, [*defaults, "--memory-limit 0"])


def _directives(system: str, cores: int) -> list[str]:
    defaults = [] if _configured(system, "log-directory") else list(_NO_LOG[system])
    defaults += ["-V"] * (system in ("pbs", "sge"))
    if system == "sge":
        defaults += ["-S /bin/bash", *[f"-pe smp {cores}"] * (cores > 1)]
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
