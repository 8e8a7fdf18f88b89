"""The tables that a stock is read from, and the names that people give their files."""

import re
from dataclasses import dataclass
from pathlib import Path

from simstudy.errors import InputError, unknown


@dataclass(frozen=True)
class Role:
    """One kind of table, with its standard `file_name` and the `codes` of its Lowestoft header."""

    name: str
    file_name: str
    aliases: tuple[str, ...] = ()
    codes: tuple[int, ...] = ()

    @property
    def short(self) -> str:
        return self.file_name.partition(".")[0]

    @property
    def words(self) -> str:
        return self.name.replace("_", " ")


# A name that fits several roles has the first: `propmat` is no `propm`, nor `cn_west` a `west`.
TABLES = (
    Role("catch", "cn.dat", ("canum", "caa", "catage"), (2, 25)),
    Role("catch_weight", "cw.dat", ("weca", "wcatch"), (3, 26)),
    Role("maturity", "mo.dat", ("matprop", "propmat", "maturity", "mat"), (6,)),
    Role("natural_mortality", "nm.dat", ("natmor",), (5,)),
    Role("f_before_spawning", "pf.dat", ("fprop", "propf"), (7,)),
    Role("m_before_spawning", "pm.dat", ("mprop", "propm"), (8,)),
    Role("landed_fraction", "lf.dat", ("landfrac",)),
    Role("landed_weight", "lw.dat", ("wela",)),
    Role("discard_weight", "dw.dat", ("wedi",), (23,)),
    Role("stock_weight", "sw.dat", ("west", "wstock"), (4,)),
)
SURVEYS = Role("surveys", "survey.dat", ("fleet", "tun", "tuning", "index", "indices", "cpue"))
# These go by their standard names alone. All but the tags are simstudy's own.
SUPPLEMENTS = (
    Role("survey_weight", "survey-weights.dat"),
    Role("catch_bounds", "catch-bounds.csv"),
    Role("environment", "environment.csv"),
    Role("observation_weights", "observation-weights.csv"),
    Role("observation_correlations", "observation-correlations.csv"),
    Role("observation_covariances", "observation-covariances.csv"),
    Role("fixed_parameters", "fixed-parameters.csv"),
    Role("catch_fleets", "catch-fleets.csv"),
    Role("tags", "tag.dat"),
)
ROLES = {role.name: role for role in (*TABLES, SURVEYS, *SUPPLEMENTS)}
NEEDED = ("catch", "catch_weight", "stock_weight", "maturity", "natural_mortality", "surveys")
NAMED_BOUNDS = re.compile(r"catch-bounds-([\w-]+)\.csv$", re.IGNORECASE)

_OF_UNCERTAINTY = re.compile(
    r"(var|variance|cv|sd|se|std|cov|covar|covariance|cor|corr|prec|precision)s?(cn|catch|survey)?"
    r"|(cn|catch|survey)(var|cv|sd)"
)


def role_named(name: str) -> Role:
    """Find a table by its name in `Stock`, by SAM's name, or by another usual one."""
    wanted = name.lower().replace("-", "_").partition(".")[0]
    for role in ROLES.values():
        if wanted in (role.name, role.short.replace("-", "_"), *role.aliases):
            return role
    raise InputError(unknown("table", name, (role.short for role in ROLES.values())))


def name_parts(path: Path) -> list[str]:
    """The words of a file's name: `IBTS_q1Cv2.dat` has ibts, q and cv."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z0-9])(?=[A-Z])", " ", path.stem).lower())


def names_uncertainty(path: Path) -> bool:
    return any(map(_OF_UNCERTAINTY.fullmatch, name_parts(path)))


def suggests(path: Path, role: Role) -> bool:
    """Whether the name is one that is usual for the role, perhaps with other words around it."""
    for part in name_parts(path):
        for alias in (role.short, *role.aliases):
            is_long = len(alias) > 3 and alias != "west"
            if part == alias or (is_long and alias in part):
                return True
    return False


def table_role(path: Path) -> Role | None:
    """Guess a table from its file's name, which may join it to the stock's, as in `codcn.txt`."""
    joined = (
        role for role in TABLES if path.stem.lower().endswith((role.short, *role.aliases[:1]))
    )
    return next((role for role in TABLES if suggests(path, role)), next(joined, None))
