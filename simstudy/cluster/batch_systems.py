"""What is asked of a batch system, checked so that it is safe in a job script."""

import re
from dataclasses import dataclass, fields

from simstudy.errors import InputError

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
