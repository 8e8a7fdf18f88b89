"""Making sure that no option or factor level of a study is without effect in silence."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import combinations

from simstudy.errors import Faults
from simstudy.plugins.building import StudyTable, value_at, warn_of_idle
from simstudy.remarks import listed, warn
from simstudy.study.design import MAKERS, canonical, references
from simstudy.study.study import Study


def check_effects(study: Study) -> None:
    """Warn of options without effect, and refuse a factor that only such options use.

    Its levels would have different labels, but the same results.
    """
    factors = study.design.factors
    uses: Counter[str] = Counter()
    idle_uses: dict[str, list[str]] = {}
    to_warn_of = []
    for place, table, idle in _tables(study):
        uses.update(references(table))
        to_warn_of.append((idle, f"{study.source}: {place}: "))
        for option, why in idle.items():
            for name in references(value_at(table, option)):
                idle_uses.setdefault(name, []).append(
                    f"{place}: {option} has no effect, because {why}"
                )
    faults = Faults()
    for name, causes in idle_uses.items():
        if len(causes) == uses[name] and len(labels := factors[name].labels) > 1:
            faults.add(
                f"{causes[0]}. The levels {listed(labels)} of {name} would be one and the same"
            )
    faults.raise_any()
    for idle, place in to_warn_of:
        warn_of_idle(idle, place)
    for name in factors.keys() - study.design.sides.keys():
        levels = zip(factors[name].labels, factors[name].levels, strict=True)
        for (first, one), (second, other) in combinations(levels, 2):
            if one == other:
                warn(f"{study.source}: the levels {first!r} and {second!r} of {name} are the same")
                break


def _tables(study: Study) -> Iterator[tuple[str, StudyTable, Mapping[str, str]]]:
    """Each table as it is written, with the options that are idle in every cell that gives them."""
    design = study.design
    for axis, side in enumerate(design.sides):
        variants: dict[tuple[int, str], dict[str, StudyTable]] = {}
        for cell in design.cells():
            table = design.table(side, cell)
            variants.setdefault((cell[axis], design.place(side, cell)), {})[canonical(table)] = (
                table
            )
        for (level, place), tables in variants.items():
            found = [
                (table, MAKERS[side](table, study.folder).idle_options(table, study.stock))
                for table in tables.values()
            ]
            ever_idle = {option: why for _, own in found for option, why in own.items()}
            idle = {
                option: why
                for option, why in ever_idle.items()
                if all(option in own or value_at(table, option) is None for table, own in found)
            }
            yield place, design.factors[side].levels[level], idle
