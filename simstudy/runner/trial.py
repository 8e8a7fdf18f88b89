"""Trying a study before it is run: its faults, the labels that it needs, and its speed."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.errors import Faults, InputError, RunError
from simstudy.plugins.assess import further_quantities, series_by_fleet
from simstudy.protocols.estimate import STORED_SERIES
from simstudy.protocols.operating_model import Replicate
from simstudy.runner.simulation import Simulation
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.study.design import Cell
from simstudy.study.study import Study
from simstudy.waiting import announced


def simulation_of(study: Study) -> Simulation:
    return LoopSimulation(study) if study.loop else Simulation(study)


def try_cells(simulation: Simulation) -> dict[str, Sequence[str]]:
    """Check every cell without fitting it, and return the labels that its estimators need."""
    if isinstance(simulation, LoopSimulation):
        simulation.check()
        return {"quantity": STORED_SERIES}
    study, faults = simulation.study, Faults()
    labels: dict[str, list[str]] = {"quantity": [*STORED_SERIES], "parameter": [], "statistic": []}
    labels["quantity"] += series_by_fleet(study.stock)
    samples: dict[str, Replicate | None] = {}
    for cell in study.design.cells():
        key = simulation.key("operating_model", cell)
        if key not in samples:
            samples[key] = None
            place = study.design.place("operating_model", cell)
            with faults.gathering(f"{study.source}: {place}"), announced(f"preparing {place}"):
                samples[key] = _sample(simulation, cell)
        if sample := samples[key]:
            place = f"{study.source}: {study.design.place('estimator', cell)}"
            if study.design.table("operating_model", cell).get("sampling"):
                place += f", on the data of {study.design.place('operating_model', cell)}"
            with faults.gathering(place):
                assessment = simulation.assessment(cell)
                stock, estimator = assessment.assumptions.to_fit(sample.stock), assessment.estimator
                _check_what_is_left(study, stock)
                if hasattr(estimator, "parameter_keys"):
                    labels["parameter"] += estimator.parameter_keys(stock)
                labels["statistic"] += getattr(estimator, "statistic_names", ())
                labels["quantity"] += further_quantities(estimator)
    faults.raise_any()
    return {axis: list(dict.fromkeys(each)) for axis, each in labels.items()}


def _check_what_is_left(study: Study, fitted: Stock) -> None:
    """Gaps and lost surveys must leave every cell the same years to be judged by."""
    if not set(study.evaluation_years) <= set(fitted.years):
        raise InputError(
            f"the data do not cover the evaluation years, {span(study.evaluation_years)}; "
            f"give evaluation_years within {span(fitted.years)}"
        )
    peels = study.settings.peels
    is_emptied = _has_index(fitted) and not _has_index(fitted.peel(peels))
    if is_emptied and _has_index(study.stock.peel(peels)):
        raise InputError(f"{peels} peels leave no survey with an observation")


def _has_index(stock: Stock) -> bool:
    return any((survey.values > 0).any() for survey in stock.surveys)


def warm_seconds(simulation: Simulation, cell: Cell) -> float:
    """The time of a fit, or of a closed loop's replicate, once a first has paid for compilation."""
    first: Callable[[], object]
    second: Callable[[], object]
    if isinstance(simulation, LoopSimulation):
        first, second = (simulation.loop(cell, replicate).run for replicate in (1, 2))
    else:
        first = second = partial(simulation.analyse, cell, _sample(simulation, cell))
    first()
    start = time.perf_counter()
    second()
    return time.perf_counter() - start


def _sample(simulation: Simulation, cell: Cell) -> Replicate:
    """Return the first of three replicates that can be simulated, since one may fail by chance."""
    for replicate in (1, 2, 3):
        try:
            return simulation.generate(cell, replicate)
        except (InputError, RunError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
    raise InputError(f"the operating model failed to simulate data: {cause}")
