"""A WHAM model in one line, in the words of the options of `prepare_wham_input`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from simstudy.errors import listed
from simstudy.files.wham.structure import Deviations, Element, Numbers, Structure
from simstudy.stock.ranges import in_runs

_FIRST_YEAR = {"age-specific": "age-specific-fe", "equilibrium": "equilibrium"}


def described(structure: Structure) -> str:
    return "; ".join(_clauses(structure))


def _clauses(structure: Structure) -> Iterator[str]:
    yield from _numbers(structure.numbers)
    first = structure.first_year
    random_start = "iid-re" if first.elements[-1].is_nil else "ar1-re"
    yield f"N1_model {_FIRST_YEAR.get(first.form, random_start)}"
    fleets = structure.fleets
    yield "age_comp " + _grouped(
        [fleet.likelihood for fleet in fleets], lambda own: listed(fleets[at].name for at in own)
    )
    forms = [block.form + _effects(block.deviations) for block in structure.blocks]
    yield "selectivity " + _grouped(forms, _blocks)
    is_estimated = any(mean.name for mean in structure.mortality.log_means)
    yield f"M {'estimated' if is_estimated else 'fixed'}{_effects(structure.mortality.deviations)}"
    for fleet in structure.fleets:
        if (q := fleet.catchability) and q.deviations:
            yield f"q of {fleet.name}{_effects(q.deviations)}"
        if q and q.prior_sd:
            yield f"q of {fleet.name} with a prior"
        if fleet.fixed_f:
            yield f"F of {fleet.name} fixed in {listed((f.year for f in fleet.fixed_f), 4)}"
    corrections = {
        "process": structure.corrects_process_bias,
        "observation": structure.corrects_observation_bias,
    }
    if corrected := [name for name, is_on in corrections.items() if is_on]:
        yield f"bias correction of {listed(corrected)} errors"


def _numbers(numbers: Numbers) -> Iterator[str]:
    if numbers.random == "none":
        yield "no NAA_re, so recruits are fixed effects"
        return
    by_year = numbers.recruit_phi if numbers.phi.is_nil else numbers.phi
    correlation = _correlation(numbers.rho, by_year)
    if numbers.random == "recruits":
        yield f"NAA_re rec, {correlation}"
    else:
        coupling = ", decoupled" if numbers.decoupled else ", coupled"
        yield f"NAA_re rec+1, {correlation}{'' if correlation == 'iid' else coupling}"
    yield f"{numbers.recruitment} recruitment"


def _correlation(rho: Element, phi: Element) -> str:
    if rho.is_nil:
        return "iid" if phi.is_nil else "ar1_y"
    return "ar1_a" if phi.is_nil else "2dar1"


def _effects(deviations: Deviations | None) -> str:
    if deviations is None:
        return ""
    words = f" with {_correlation(deviations.rho, deviations.phi)} random effects"
    return words if deviations.by_year else f"{words} by age alone"


def _blocks(positions: list[int]) -> str:
    return f"{'blocks' if len(positions) > 1 else 'block'} {in_runs([at + 1 for at in positions])}"


def _grouped(choices: Sequence[str], named: Callable[[list[int]], str]) -> str:
    """Each choice with those that have it, or the choice alone if all have the same."""
    owners = defaultdict(list)
    for at, choice in enumerate(choices):
        owners[choice].append(at)
    if len(owners) == 1:
        return next(iter(owners))
    return ", ".join(f"{choice} ({named(own)})" for choice, own in owners.items())
