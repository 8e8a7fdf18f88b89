"""Many replicates of one cell at once, where an index rule manages a simulated stock.

These are the stages of `loop.py`, with the replicate as an axis of every array. They give the same
numbers, but need no `Stock`, and so serve only flaws that leave the fleets' totals as they are.
"""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import Floats
from simstudy.blas import one_blas_thread
from simstudy.closed_loop.adviser import NO_INDEX_ADVICE, failures_in_words, index_advice
from simstudy.closed_loop.scenario import Scenario
from simstudy.management.draws import levels_for_catch
from simstudy.protocols.estimate import STORED_SERIES, Status
from simstudy.protocols.index_rule import IndexData, IndexRule, SurveyIndex
from simstudy.protocols.operating_model import ExceedsTac, Streams
from simstudy.stock.extension import first_unknown_years
from simstudy.store.journal import Record


def can_run_together(scenario: Scenario) -> bool:
    model, layout = scenario.model, scenario.truth.layout
    if not (scenario.truth.simulated and scenario.procedure.is_by_index):
        return False
    if model.sampling or isinstance(model.pattern, ExceedsTac):
        return False
    if any(change.of in ("catchability", "f") for change in model.changes.values()):
        return False
    scale = model.scale(layout, Streams(0, 0))
    return scenario.settings.first_catch is None and not np.ptp(scale, axis=-1).any()


def yearly_scales(scenario: Scenario, streams: Sequence[Streams]) -> Floats:
    """The catch scale by year and replicate."""
    layout = scenario.truth.layout
    scales = np.stack(
        [scenario.model.scale(layout, of_replicate)[:, 0] for of_replicate in streams]
    )
    if (scales != scales[..., :1]).any():
        raise ValueError("the catch scale differs by age")
    return scales[..., 0].T


class ManyLoops:
    """Its tables are by year and replicate. `scale` is the catch scale that the pattern gives."""

    def __init__(self, scenario: Scenario, streams: Sequence[Streams], scale: Floats) -> None:
        assert scenario.truth.simulated
        self.scenario, self.scale = scenario, scale.copy()
        changes = [scenario.flaws.changes.population(of_replicate) for of_replicate in streams]
        self.worlds = scenario.truth.simulated.draw_many(streams, changes)
        self.tac, self.reported = np.full((2, *scale.shape), np.nan)
        self.is_capped, self.is_failed = np.zeros((2, *scale.shape), dtype=bool)

    @one_blas_thread
    def run(self) -> Record:
        scenario, rule = self.scenario, self.scenario.procedure.rule
        assert isinstance(rule, IndexRule)
        at = scenario.at(scenario.managed_years.start - 1)
        self._fish(at, self.worlds.last_fbar)
        self.tac[at] = last_advice = self.reported[at]
        for year in scenario.managed_years:
            at = scenario.at(year)
            self.tac[at] = self.tac[at - 1]
            if year in scenario.advice_years:
                advice = index_advice(rule, self._data(year, last_advice))
                self.is_failed[at] = is_failed = np.isnan(advice)
                last_advice = np.where(is_failed, last_advice, advice)
                self.tac[at, ~is_failed] = scenario.procedure.advice.multiplier * advice[~is_failed]
            self._implement(at)
        return self._record()

    def _data(self, year: int, last_advice: Floats) -> IndexData:
        scenario, history = self.scenario, self.scenario.truth.history
        years = range(scenario.years.start, year)
        stops = first_unknown_years(history, year - scenario.managed_years.start, scenario.lags)

        def known(table: Floats, fleet: int) -> Floats:
            rows = slice(scenario.at(history.fleets[fleet].years.start), scenario.at(stops[fleet]))
            values = np.full(table.shape, np.nan)
            values[rows] = table[rows]
            return np.moveaxis(values, -1, 0)

        scale = self.scale[: len(years)]
        surveys = (
            SurveyIndex(
                name=survey.name,
                timing=survey.timing,
                values=known(self.worlds.totals(fleet), fleet),
                catchability=scenario.catchabilities[survey.name],
            )
            for fleet, survey in enumerate(history.surveys, 1)
        )
        return IndexData(
            years=years,
            first_managed_year=scenario.managed_years.start,
            catch=known(self.worlds.totals(0) / scale, 0),
            surveys=tuple(surveys),
            last_advice=last_advice,
            catch_at_age=lambda: known(self.worlds.catch_at_age() / scale[:, None], 0),
            stock=history,
            f_at_spr=scenario.f_at_spr,
        )

    def _implement(self, at: int) -> None:
        """Fish until the reported catch equals the TAC, as a `Fishery` does."""
        settings, tac = self.scenario.settings, self.tac[at]
        fbar, is_capped = levels_for_catch(self.worlds.now, tac * self.scale[at], settings.max_f)
        self.is_capped[at] = is_capped
        catch = self._fish(at, fbar)
        fits = np.minimum(tac, catch)
        owns_up = is_capped & (self.reported[at] < fits) & (not settings.keeps_scale_at_max_f)
        self.reported[at, owns_up] = fits[owns_up]
        self.scale[at, owns_up] = catch[owns_up] / fits[owns_up]

    def _fish(self, at: int, fbar: Floats) -> Floats:
        self.worlds.fish(fbar)
        catch = self.worlds.quantities["catch"][at]
        self.reported[at] = catch / self.scale[at]
        return catch

    def _record(self) -> Record:
        true, years = self.worlds.quantities, np.array(self.scenario.years)
        tables = {
            "truth": np.stack([true[name] for name in STORED_SERIES]),
            **{f"true_{name}": true[name] for name in ("n_at_age", "f_at_age")},
            "true_scale": np.broadcast_to(self.scale[:, None], true["n_at_age"].shape),
            "tac": self.tac,
            "reported_catch": self.reported,
            "is_capped": self.is_capped,
            "fit_status": self.is_failed * int(NO_INDEX_ADVICE.status),
        }
        messages = np.full(self.scale.shape[1], "", dtype=object)
        for replicate in np.flatnonzero(self.is_failed.any(axis=0)):
            failed = (years[self.is_failed[:, replicate]] - 1).tolist()
            messages[replicate] = failures_in_words(dict.fromkeys(failed, NO_INDEX_ADVICE))
        of_each = {msy: self.scenario.reference_record(msy) for msy in set(self.worlds.msy)}
        points = [of_each[msy] for msy in self.worlds.msy]
        return {
            "status": int(Status.CONVERGED),
            "message": messages,
            **{name: np.moveaxis(table, -1, 0) for name, table in tables.items()},
            **{name: np.array([point[name] for point in points]) for name in points[0]},
        }
