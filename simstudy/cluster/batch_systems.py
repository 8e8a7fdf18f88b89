"""What is asked of a batch system, and the scripts that run a study as an array of its jobs."""

import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from dask.utils import parse_bytes

from simstudy.errors import InputError, RunError, warn
from simstudy.waiting import announced

_FORMS = {
    "memory": (r"[1-9]\d*(\.\d+)?\s?[MGT](i?B)?", "such as 4GB"),
    "walltime": (r"\d{1,4}:[0-5]\d:[0-5]\d", "as HH:MM:SS"),
    "queue": (r"\w[\w.,@:+/-]*", "of letters, digits and . , @ : + / -"),
    "account": (r"\w[\w.,@:+/-]*", "of letters, digits and . , @ : + / -"),
    "interface": (r"\w[\w.:-]*", "such as ib0"),
}


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The resources of one job. None leaves one to the user's or the system's configuration."""

    system: str
    jobs: int = 1
    cores: int | None = None
    memory: str | None = None
    walltime: str | None = None
    queue: str | None = None
    account: str | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if (
            not 1 <= self.jobs <= 100_000
            or not 1 <= (1 if self.cores is None else self.cores) <= 4096
        ):
            raise InputError("--jobs must be from 1 to 100,000, and --cores from 1 to 4096")
        # Directives are not read by a shell, so there is no quoting that would make others safe.
        for name, (form, words) in _FORMS.items():
            value = getattr(self, name)
            if value is not None and not re.fullmatch(form, value, re.ASCII | re.IGNORECASE):
                raise InputError(f"--{name} is {value!r}, but must be {words}")
        if self.walltime and seconds_of(self.walltime) < 60:
            raise InputError("--walltime must be at least a minute")

    def given(self) -> dict[str, object]:
        values = {resource.name: getattr(self, resource.name) for resource in fields(self)[2:]}
        return {name: value for name, value in values.items() if value is not None}


def seconds_of(walltime: str, system: str = "slurm") -> int:
    """Convert a wall time to seconds, from any form that the system's configuration may hold."""
    days, _, clock = walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    if days or (system == "lsf" and len(parts) == 2):
        parts += [0] * (3 - len(parts))
    elif len(parts) == 1 and system in ("slurm", "lsf"):
        parts.append(0)
    return int(days or 0) * 86400 + sum(part * 60**at for at, part in enumerate(reversed(parts)))


def lsf_walltime(walltime: str) -> str:
    minutes = -(-seconds_of(walltime) // 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}"


@dataclass(frozen=True)
class _Dialect:
    prefix: str
    index: str
    name: str
    array: str
    cores: str
    memory: str
    walltime: str
    queue: str
    account: str
    always: tuple[str, ...]
    submit: tuple[str, ...]
    after: tuple[str, str]


_DIALECTS = {
    "slurm": _Dialect(
        "#SBATCH",
        "SLURM_ARRAY_TASK_ID",
        "-J {}",
        "--array=1-{}",
        "--cpus-per-task={}",
        "--mem={megabytes}M",
        "-t {}",
        "-p {}",
        "-A {}",
        ("-n 1",),
        ("sbatch", "--parsable"),
        ("--dependency", "afterany:{}"),
    ),
    "pbs": _Dialect(
        "#PBS",
        "PBS_ARRAY_INDEX",
        "-N {}",
        "-J 1-{}",
        "",
        "-l select=1:ncpus={cores}:mem={megabytes}MB",
        "-l walltime={}",
        "-q {}",
        "-A {}",
        ("-j oe", "-V"),
        ("qsub",),
        ("-W", "depend=afterany:{}"),
    ),
    "sge": _Dialect(
        "#$",
        "SGE_TASK_ID",
        "-N {}",
        "-t 1-{}",
        "-pe smp {}",
        "-l m_mem_free={megabytes_a_core}M",
        "-l h_rt={}",
        "-q {}",
        "-P {}",
        ("-cwd", "-j y", "-S /bin/bash", "-V"),
        ("qsub", "-terse"),
        ("-hold_jid", "{}"),
    ),
    "lsf": _Dialect(
        "#BSUB",
        "LSB_JOBINDEX",
        "-J {}",
        '-J "simstudy[1-{}]"',
        "-n {}",
        "-M {megabytes}MB",
        "-W {}",
        "-q {}",
        "-P {}",
        ('-R "span[hosts=1]"', "-o simstudy-%J-%I.log"),
        ("bsub",),
        ("-w", "ended({})"),
    ),
}


# The greatest index of an array, unless a site has changed it, and the name of that setting.
_USUAL_LIMITS = {
    "slurm": (1000, "MaxArraySize"),
    "pbs": (10_000, "max_array_size"),
    "sge": (75_000, "max_aj_tasks"),
    "lsf": (1000, "MAX_JOB_ARRAY_SIZE"),
}


def warn_of_size(resources: Resources) -> None:
    most, setting = _USUAL_LIMITS[resources.system]
    if resources.jobs > most:
        warn(
            f"an array of {resources.jobs:,} jobs is past the usual limit of {most:,} on "
            f"{resources.system} ({setting}); if it is refused, use fewer --jobs of more --cores"
        )


def scripts(resources: Resources, run_arguments: Sequence[str], output: str) -> dict[str, str]:
    """The array's script and the report's, by file name. They run in the present folder."""
    dialect, cores = _DIALECTS[resources.system], resources.cores or 1
    simstudy = [sys.executable, "-P", "-m", "simstudy"]
    # PBS refuses an array of one.
    is_array = resources.jobs > 1
    index = f'"${dialect.index}"' if is_array else "1"
    run = shlex.join([*simstudy, "run", f"--workers={cores}", "--no-report"])
    run += f" --shard={index}/{resources.jobs} {shlex.join(run_arguments)}"
    array = [dialect.array.format(resources.jobs)] if is_array else []
    named = [] if resources.system == "lsf" and is_array else [dialect.name.format("simstudy")]
    return {
        "array.sh": _script(resources, [*named, *array], cores, run),
        "report.sh": _script(
            resources,
            [dialect.name.format("simstudy-report")],
            1,
            shlex.join([*simstudy, "report", "--", output]),
        ),
    }


def _script(resources: Resources, lines: list[str], cores: int, command: str) -> str:
    dialect, walltime = _DIALECTS[resources.system], resources.walltime or "01:00:00"
    megabytes = -(-parse_bytes(resources.memory or f"{2 * cores}GB") // 2**20)
    directives = [
        *lines,
        *dialect.always,
        dialect.cores.format(cores) if cores > 1 else "",
        dialect.memory.format(
            cores=cores, megabytes=megabytes, megabytes_a_core=-(-megabytes // cores)
        ),
        dialect.walltime.format(lsf_walltime(walltime) if resources.system == "lsf" else walltime),
        dialect.queue.format(resources.queue) if resources.queue else "",
        dialect.account.format(resources.account) if resources.account else "",
    ]
    body = f"cd {shlex.quote(str(Path.cwd()))} || exit 1\nexec {command}\n"
    # Some systems take a directive from any line, even one inside quotes.
    if body.count("\n") > 2 or "\r" in body:
        raise InputError(
            "a path or an option holds a line break, which no job script can carry safely"
        )
    header = "".join(f"{dialect.prefix} {directive}\n" for directive in directives if directive)
    return f"#!/bin/bash\n{header}\n{body}"


def submit_command(system: str, script: str, after: str | None = None) -> list[str]:
    """Return the command that submits a script. LSF reads the script from standard input."""
    dialect = _DIALECTS[system]
    wait = [dialect.after[0], dialect.after[1].format(after)] if after else []
    return [*dialect.submit, *wait, *([script] if system != "lsf" else [])]


def require_submitter(system: str) -> None:
    if shutil.which(program := _DIALECTS[system].submit[0]) is None:
        raise InputError(
            f"{system} needs {program}, which is not on the PATH; --dry-run prints the scripts"
        )


def submit(system: str, script: Path, after: str | None = None) -> str:
    """Submit the script from its own folder, where its logs will go, and return the job's id."""
    with announced(f"waiting for {system} to accept {script.name}"):
        done = subprocess.run(
            submit_command(system, script.name, after),
            input=script.read_text("utf-8"),
            cwd=script.parent,
            capture_output=True,
            text=True,
        )
    found = re.search(r"\d+(\[\])?(\.\S+)?" if system == "pbs" else r"\d+", done.stdout)
    if done.returncode or not found:
        raise RunError(f"{system} refused {script}: {done.stderr.strip() or done.stdout.strip()}")
    return found[0]
