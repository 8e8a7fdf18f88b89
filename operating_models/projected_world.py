"""One replicate of a closed loop's operating model, simulated from SAM's own equations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.engine.inference import simulation
from estimators.engine.inference import simulation as stepping
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.layout import pack
from estimators.engine.model.parameters import join, sizes_by_name
from estimators.engine.native.xla import float64
from estimators.estimates.sources import Source
from estimators.sam.estimator import Sam
from estimators.sam.fleets import CATCH_WEIGHTS
from estimators.sam.structure import Structure
from estimators.state_space.estimator import on_stock_axes
from operating_models.flawed import forced, forcing, with_changed_errors
from operating_models.recruitment_residuals import curve_parameters, smoothed_residuals
from simstudy.arrays import Floats
from simstudy.flaws.changes import Changes
from simstudy.management.biology import BiologyTables, f_by_fleet
from simstudy.management.draws import Draws
from simstudy.management.stock_recruit import CurveName, Pairs, fit_curves
from simstudy.protocols.estimate import BY_FLEET
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange, Streams
from simstudy.stock.biology import measured
from simstudy.stock.catch_scale import SCALES
from simstudy.stock.configuration import Configuration
from simstudy.stock.extension import with_bounds_of
from simstudy.stock.stock import BIOLOGY, Stock

# The model works in logs, so a year without fishing has this Fbar until its catch is set to zero.
_LEAST_F = 1e-30
_OF_FISHING = ("catch", "fbar", "f_at_age", "catch_at_age", *BY_FLEET[:2])


@dataclass(frozen=True, eq=False, kw_only=True)
class Future:
    """What all replicates share. `observed` and `true` run to the horizon, with mean biology.

    `sam` gives the future's equations, which have no catch scale, even if the `fit` has one.
    `fished` has the positions of the years that lend their selectivity. Estimators are given the
    configuration `assessed`, and `changes` are those of the truth's own options.
    """

    sam: Sam
    fit: Fit
    history: Stock
    observed: Stock
    true: Stock
    assessed: Configuration
    changes: Changes
    curve: CurveName
    recruitment_years: tuple[int | None, int | None]
    recruitment_rho: float
    biology_years: range
    fished: np.ndarray
    start_from_survivors: bool
    is_settled: bool
    deterministic: bool

    @cached_property
    def structure(self) -> Structure:
        return self.sam.structure(self.true)

    @cached_property
    def sources(self) -> Sequence[Source]:
        return self.sam.sources(self.true)

    @cached_property
    def measured(self) -> tuple[Stock, Stock]:
        """The `true` stock and the `history`, without their placeholders."""
        return measured(self.true), measured(self.history)

    @property
    def first(self) -> int:
        """The position of the year after the last catch."""
        return self.history.catch_years.stop - self.history.years.start


class ProjectedWorld:
    def __init__(
        self,
        future: Future,
        streams: Streams,
        population: PopulationChange | None,
        errors: ErrorChanges,
    ) -> None:
        self._future, self._streams, self._at = future, streams, future.first
        own = future.changes.population(streams)
        self._change, self._errors = own.together_with(population) if own else population, errors
        self._noise_so_far: dict[str, Floats] = {}
        self._values = [each.values.copy() for each in future.observed.fleets]
        years, recent = future.true.years, future.biology_years
        # For each year, the positions of the years that lend it biology and selectivity.
        self._lenders = streams("resampled years").integers(len(recent), size=(len(years), 2))
        self._lenders[:, 0] += recent.start - years.start
        self._lenders[:, 1] = np.resize(future.fished, len(recent))[self._lenders[:, 1]]
        self._stock = self._with_resampled_biology()
        with float64(), np.errstate(all="ignore"):
            self._draw_history()
            self._advance()

    def _with_resampled_biology(self) -> Stock:
        """Resample the biology of future years. A year with real values keeps them."""
        true, first = self._future.true, self._future.first
        lending, real = self._future.measured

        def resampled(mean: Floats, lent: Floats, own: Floats) -> Floats:
            drawn = mean.copy()
            for source in (lent[self._lenders[first:, 0]], own[first:]):
                rows = drawn[first : first + len(source)]
                np.copyto(rows, source, where=~np.isnan(source))
            return drawn

        stocks = true, lending, real
        tables = {name: resampled(*(getattr(s, name) for s in stocks)) for name in BIOLOGY}
        by_fleet = {n: resampled(*(s.fleet_tables[n] for s in stocks)) for n in true.fleet_tables}
        return replace(true, fleet_tables=by_fleet, **tables)  # type: ignore[arg-type]

    def _draw_history(self) -> None:
        future, years = self._future, len(self._stock.years)
        laplace, history = future.fit.laplace, future.history
        point = future.fit.point
        if not future.deterministic:
            point = simulation.joint_draw(future.fit, self._streams("history"))
        logs = laplace.report(point)
        past = {name: np.exp(table[: len(history.years)]) for name, table in logs.items()}
        past.pop("stock_recruit", None)
        self.quantities: dict[str, Floats] = {}
        for name, table in on_stock_axes(history, past).items():
            self.quantities[name] = np.full((years, *table.shape[1:]), np.nan)
            is_settled = future.is_settled and name in SCALES
            self.quantities[name][: future.first] = 1.0 if is_settled else table[: future.first]

        series = past["ssb"][:, 0], past["recruitment"][:, 0]
        pairs = Pairs.of(history.years, *series, history.ages.start, *future.recruitment_years)
        self.curve = fit_curves(pairs.ssb, pairs.recruits, [future.curve])
        self._residuals = np.zeros(years)
        if not future.deterministic:
            self._residuals[len(history.years) :] = smoothed_residuals(
                self.curve.residuals(pairs)[:, 0],
                future.recruitment_rho,
                years - len(history.years),
                self._streams("recruitment"),
            )

        problem = future.sam.problem(self._stock)
        self._layout, data = pack(forced(problem, self._stock) if self._change else problem, years)
        self._rows, self._kernels = data.T.copy(), stepping.yearly_kernels(self._layout)
        drawn = laplace.layout.by_name(point[laplace.state_size :])
        # The future has a stock-recruit curve of its own, and no catch scale of the estimator's.
        sizes = sizes_by_name(problem.model.parameters)
        parameters = {
            name: values
            for name, values in drawn.items()
            if not name.startswith("rec_") and len(values) == sizes.get(name)
        }
        self._theta = join(
            problem.model.parameters, parameters | {"rec_pars": curve_parameters(self.curve)}
        )
        self._states = np.zeros((years, self._layout.state_count))
        fitted = laplace.states(point)[: len(history.years)]
        for name in problem.model.state_sizes:
            columns = self._layout.state_columns[name]
            self._states[: len(fitted), columns] = fitted[:, laplace.layout.state_columns[name]]
        self._own_columns = slice(sum(problem.model.state_sizes.values()))
        if self._change:
            self._force(self._change, past.get("m_at_age"))

    def _force(self, change: PopulationChange, modelled_m: Floats | None) -> None:
        """Give the model its changes. Future years borrow any `modelled_m` from the real ones."""
        m = self._stock.natural_mortality
        if modelled_m is not None:
            m = np.concatenate([modelled_m, modelled_m[self._lenders[len(modelled_m) :, 0]]])
        self._true_m = m + (added := change.added_to(m))
        self._states[:, self._own_columns.stop :] = forcing(change, added, self._stock)

    def _advance(self) -> None:
        """Set the present year's biology and numbers, with last year's Fbar until `fish` runs."""
        at, future, columns = self._at, self._future, self._layout.state_columns
        of_biology, of_selectivity = self._lenders[at]
        is_real = at < len(future.history.years)
        if not is_real:
            self._states[at, self._own_columns] = self._states[of_biology, self._own_columns]
        fbars = self.quantities["fbar"]
        pattern = f_by_fleet(self.quantities)[of_selectivity] / fbars[of_selectivity]
        # A fleet that was closed in the year that lends its selectivity is closed in this one.
        self._is_closed = ~pattern.any(axis=1)
        unit_fbar, self.effort, recruited = fbars[of_selectivity], None, 1.0
        if change := self._change:
            pattern = pattern * change.selectivity[at]
            own_fbar = pattern.sum(axis=0)[future.structure.fbar].mean()
            pattern, unit_fbar = pattern / own_fbar, unit_fbar * own_fbar
            self.effort = None if (change.effort[at] == 1).all() else change.effort[at]
            recruited = change.recruitment[at]
        self._unit_log_f = (
            self._states[of_selectivity, columns["log_f"]]
            - math.log(unit_fbar)
            + math.log(_LEAST_F) * self._is_closed[list(future.structure.f_state_fleets)]
        )
        self._set_fbar(fbars[at - 1])
        noise = {}
        if not is_real or future.start_from_survivors:
            is_exact = is_real or future.deterministic
            noise["log_n"] = self._noise("survival", len(self._stock.ages) - 1, is_exact)
        if not is_real:
            noise["log_r"] = self._noise("", 1, is_exact=True)
        self._states[at], logs = self._call(stepping.draw_states, noise)
        self._states[at, columns["log_r"]] += self._residuals[at]

        year = self._stock.years[at]
        n = np.exp(np.r_[self._states[at, columns["log_r"]], self._states[at, columns["log_n"]]])
        n[0] *= recruited
        own = {n: np.exp(each)[None] for n, each in logs.items() if n.endswith("_at_age")}
        own |= {"m_at_age": self._true_m[at][None]} if change else {}
        tables = BiologyTables.of_year(self._stock, year, own)
        biology = tables.in_year(year)
        self.now = Draws(year, n[:, None], pattern[..., None], biology, tables.fbar_ages)
        if not is_real and not self._stock.ages.start and biology.mature_weight[0]:
            self._spawn_own_recruits(fbars[at - 1], recruited)

    def _spawn_own_recruits(self, fbar: float, change: float) -> None:
        """Mature recruits of age 0 are part of the SSB that they come from."""
        now, deviation = self.now, change * math.exp(self._residuals[self._at])
        is_recruit = (np.arange(len(now.n)) == 0)[:, None]
        of_older = replace(now, n=now.n * ~is_recruit).ssb(fbar)
        per_recruit = replace(now, n=deviation * is_recruit).ssb(fbar)
        ssb = self.curve.with_own_recruits(of_older, per_recruit)
        recruits = deviation * self.curve.recruits(ssb)
        self._states[self._at, self._layout.state_columns["log_r"]] = np.log(recruits / change)
        self.now = replace(now, n=np.where(is_recruit, recruits, now.n))

    def fish(self, fbar: float) -> None:
        at, terms = self._at, self._future.structure.terms
        self._set_fbar(fbar)
        widths = {term.name: sum(len(each.columns) for each in term.fleets) for term in terms}
        noise = {name: self._noise(name, width) for name, width in widths.items()}
        if self._errors:
            noise = self._with_changed_errors(noise)
        with float64(), np.errstate(all="ignore"):
            drawn, logs = self._call(stepping.draw_observations, noise)
            for name, table in self.quantities.items():
                is_nil = not fbar and (name in _OF_FISHING or "_fleet_" in name)
                table[at] = 0.0 if is_nil else np.exp(logs[name]).reshape(table.shape[1:])
            for term in terms:
                values = term.likelihood.inverse(drawn[term.name][None])[0]
                for number, cells in term.cells.items():
                    self._observe(number, values[cells], bool(fbar))
            self._at += 1
            if self._at < len(self._stock.years):
                self._advance()

    def _with_changed_errors(self, noise: Mapping[str, Floats]) -> dict[str, Floats]:
        """A year's errors may depend on those of the years before it."""
        so_far, years = self._noise_so_far, len(self._stock.years)
        for name, variates in noise.items():
            so_far.setdefault(name, np.full((years, *variates.shape), 0.5))[self._at] = variates
        changed = with_changed_errors(so_far, self._future.sources, self._errors, self._stock)
        return {name: table[self._at] for name, table in changed.items()}

    def _observe(self, number: int, values: Floats, is_fished: bool) -> None:
        """Record a fleet's simulated values, unless the year has real ones or none are due."""
        future, year = self._future, self._stock.years[self._at]
        fleet = future.observed.fleets[number]
        if year in fleet.years and year not in future.history.fleets[number].years:
            kind = future.observed.configuration.fleets[number].biomass
            sees_fishing = not fleet.is_survey or kind == "fbar" or kind in CATCH_WEIGHTS
            row = self._values[number][fleet.years.index(year)]
            row *= values * (is_fished or not sees_fishing)
            # A 0 at every age tells the estimator of the closure.
            members = list(fleet.sum_of or [number])
            if not fleet.is_survey and (not is_fished or self._is_closed[members].all()):
                row[:] = 0.0

    def data(self) -> Stock:
        future, observed = self._future, self._future.observed
        fleets = [replace(f, values=v) for f, v in zip(observed.fleets, self._values, strict=True)]
        data, _ = future.changes.with_catchability(observed.with_fleets(fleets), self._streams)
        return replace(with_bounds_of(future.history, data), configuration=future.assessed)

    def _set_fbar(self, fbar: float) -> None:
        log_f = self._unit_log_f + math.log(max(fbar, _LEAST_F))
        self._states[self._at, self._layout.state_columns["log_f"]] = log_f

    def _noise(self, name: str, cells: int, is_exact: bool = False) -> Floats:
        """Draw from the year's own random stream, so that no horizon or rule changes the draw."""
        if is_exact:
            return np.tile([[0.0], [1.0], [0.0]], cells)
        return simulation.unit_noise(self._streams(f"{name} {self._at}"), 1, cells)[0]

    def _call(self, kernel: "stepping.Kernel", noise: Mapping[str, Floats]) -> tuple:
        states = stepping.last_states(self._states, self._at, self._layout.model.lag)
        row = self._rows[self._at]
        return self._kernels(kernel, states, self._theta, row, noise, variant=tuple(noise))
