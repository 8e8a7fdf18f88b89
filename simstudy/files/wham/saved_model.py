"""The model of a saved WHAM fit, from its switches, its map and its parameters alone.

The options that it was prepared with are never read, since users edit the map by hand. An array of
random effects has two readers in WHAM: a density, and the parameters that it is added to. Both are
followed through the levels of the map, so the layouts differ only in where they look.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np

from simstudy.arrays import ByYearAge, Floats, Integers, Mask, YearMask
from simstudy.errors import Faults, InputError
from simstudy.files.wham.saved_arrays import ANY, Layout, Parameter, Place, Saved, whole
from simstudy.files.wham.saved_tables import CATCH, INDEX, LIKELIHOODS, Axes, Kind, likelihood_codes
from simstudy.files.wham.structure import (
    RECRUITMENT_MODELS,
    SELECTIVITY_FORMS,
    Catchability,
    Deviations,
    Element,
    FirstYear,
    FixedF,
    FleetModel,
    Mortality,
    Numbers,
    RecruitmentModel,
    SelectivityBlock,
    SelectivityForm,
    Structure,
)
from simstudy.files.wham.tables import FleetTables, Tables
from simstudy.stock.configuration import NO_KEY

_LIMBS = ("a50", "1/slope", "rising a50", "rising 1/slope", "falling a50", "falling 1/slope")
_CURVE_LENGTHS = {"random-walk": 0, "constant": 1, "beverton-holt": 2, "ricker": 2}
_AUTOREGRESSION = ("sd", "ages", "years")
_MAY_BE_RANDOM = ("log_NAA", "log_N1", "selpars_re", "M_re", "q_re", "q_prior_re")

Varying = Literal["ages", "years", "both"]
Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class _Effects:
    """A table of effects by year, with the levels of their map."""

    values: Floats
    levels: Floats

    def __getitem__(self, at: object) -> "_Effects":
        return _Effects(self.values[at], self.levels[at])  # type: ignore[call-overload]

    def by_pointers(self, pointers: Integers) -> "_Effects":
        """The columns that the pointers name from 1. A pointer of 0 gives a fixed 0."""
        pad = ((0, 0), (1, 0))
        levels = np.pad(self.levels, pad, constant_values=np.nan)
        return _Effects(np.pad(self.values, pad), levels)[:, pointers]

    @property
    def known(self) -> Floats:
        return np.where(np.isnan(self.levels), self.values, 0.0)


def _effects(parameter: Parameter) -> _Effects:
    if not (np.abs(parameter.values) < 1e6).all():
        raise InputError(f"{parameter.name} must hold finite numbers")
    return _Effects(parameter.values, parameter.levels)


@dataclass(eq=False)
class ModelReader:
    """Reads the parts of the model, and keeps the saved random effects and F as `estimates`."""

    saved: Saved
    axes: Axes
    estimates: dict[str, Floats] = field(default_factory=dict)
    _with_density: dict[str, list[float]] = field(default_factory=dict)

    @property
    def is_version_1(self) -> bool:
        return self.saved.layout is Layout.VERSION_1

    def structure(self, tables: Tables) -> Structure:
        faults = Faults()

        def gathered(read: Callable[[], Part]) -> list[Part]:
            with faults.gathering():
                return [read()]
            return []

        catches = gathered(lambda: self._catch_fleets(tables.catches))
        indices = gathered(lambda: self._indices(tables.indices))
        blocks = gathered(lambda: self._blocks(tables))
        numbers, first_year = gathered(self._numbers), gathered(self._first_year)
        mortality = gathered(self._mortality)
        for name in set(self.saved.random) & set(self.saved.free_parameters()):
            if name not in _MAY_BE_RANDOM and not name.startswith("Ecov"):
                faults.add(_integrated(name))
        faults.raise_any()
        return Structure(
            fleets=(*catches[0], *indices[0]),
            blocks=blocks[0],
            numbers=numbers[0],
            first_year=first_year[0],
            mortality=mortality[0],
            corrects_process_bias=bool(self.saved.code("bias_correct_pe", range(2))),
            corrects_observation_bias=bool(self.saved.code("bias_correct_oe", range(2))),
        )

    def _claim(self, name: str, levels: Floats, owner: str, *, is_random: bool = True) -> None:
        """Check that each of these effects is free, tied to no other, and estimated as usual."""
        claimed = self._with_density.setdefault(name, [])
        claimed += levels.ravel().tolist()
        if np.isnan(levels).any():
            raise InputError(f"input$map${name} fixes effects of {owner}, which is not supported")
        if len(set(claimed)) < len(claimed):
            raise InputError(
                f"input$map${name} ties effects of {owner} to others, which is not supported"
            )
        if is_random and name not in self.saved.random:
            raise InputError(
                f"{name} is not in input$random, but a penalized likelihood in place of the "
                "Laplace approximation is not supported"
            )
        if not is_random and name in self.saved.random:
            raise InputError(_integrated(name))

    def _deviations(
        self,
        name: str,
        owner: str,
        *,
        table: _Effects,
        added: _Effects,
        varying: Varying,
        process: Parameter,
        row: tuple[int, ...] = (),
    ) -> tuple[Deviations, Floats]:
        """The deviations whose density is over `table`, and their values by year and column.

        `added` has what each of the owner's parameters gets. A `row` of the `process` has the
        standard deviation, then any correlation over columns, and last that over years.
        """
        if varying != "both":
            table = table[:1] if varying == "ages" else table[:, :1]
        self._claim(name, table.levels, owner)
        columns = []
        for levels in added.levels.T:
            matches = np.flatnonzero((table.levels == levels[:, None]).all(axis=0))
            if not len(matches) and not np.isnan(levels).all():
                raise InputError(
                    f"input$map${name} leaves effects of {owner} outside their density, which is "
                    "not supported"
                )
            columns.append(int(matches[0]) if len(matches) else NO_KEY)
        if max(columns) + 1 != table.levels.shape[1] or not table.levels.size:
            raise InputError(f"{name} has effects of {owner} that are added to no parameter")
        rho = f"atanh_{process.name.removesuffix('_repars')}_rho"
        deviations = Deviations(
            columns=tuple(columns),
            log_sd=process.element(*row, 0),
            rho=Element() if varying == "years" else process.correlation(rho, *row, 1),
            phi=Element() if varying == "ages" else process.correlation(rho, *row, -1),
            by_year=varying != "ages",
        )
        return deviations, np.broadcast_to(table.values, (len(added.values), deviations.width))

    def _fleets(
        self, kind: Kind, fleets: Sequence[FleetTables]
    ) -> Iterator[tuple[int, FleetModel]]:
        names, count = self.axes.names[kind], len(fleets)
        roles = ("", " correlation", " third parameter")
        dispersion = self.saved.parameter(
            f"{kind.word}_paa_pars", (count, 3), lambda at, role: (names[at] + roles[role], None)
        )
        scale = self.saved.parameter(
            f"log_{kind.word}_sig_scale", (count,), lambda at: (names[at], None)
        )
        for at, code in enumerate(likelihood_codes(self.saved, self.axes, kind)):
            # The other codes are refused with the switches.
            likelihood = LIKELIHOODS.get(code, "multinomial")
            is_aged, first, second = bool(fleets[at].sample_size.any()), Element(), Element()
            if is_aged and likelihood != "multinomial":
                first = dispersion.element(at, 0)
            if is_aged and likelihood == "logistic-normal-ar1-miss0":
                second = dispersion.element(at, 1)
            yield (
                at,
                FleetModel(
                    name=names[at],
                    likelihood=likelihood,
                    dispersion=(first, second),
                    log_sd_scale=scale.element(at, is_used=_has_totals(fleets[at])),
                ),
            )

    def _catch_fleets(self, fleets: Sequence[FleetTables]) -> list[FleetModel]:
        years, count = self.axes.years, len(fleets)
        if self.is_version_1:
            shapes = {"log_F1": (1, count), "F_devs": (len(years) - 1, count)}
        else:
            shapes = {"F_pars": (len(years), count)}
        parts = [self.saved.parameter(name, shape) for name, shape in shapes.items()]
        for part in parts:
            if len(np.unique(free := part.levels[part.is_free])) < len(free):
                raise InputError(
                    f"input$map${part.name} ties F between years or fleets, which is not supported"
                )
        values = np.vstack([_effects(part).values for part in parts])
        is_fixed = ~np.vstack([part.is_free for part in parts])
        are_steps = self.is_version_1 or self.saved.code("F_config", range(1, 3)) == 1
        self.estimates["log_f"] = values.cumsum(axis=0) if are_steps else values
        return [
            replace(
                fleet,
                fixed_f=tuple(
                    FixedF(years[row], float(values[row, at]), are_steps and row > 0)
                    for row in np.flatnonzero(is_fixed[:, at]).tolist()
                ),
            )
            for at, fleet in self._fleets(CATCH, fleets)
        ]

    def _indices(self, fleets: Sequence[FleetTables]) -> list[FleetModel]:
        saved, names, count = self.saved, self.axes.names[INDEX], len(fleets)
        logit = saved.parameter("logit_q", (count,), lambda at: (names[at], None))
        process = saved.parameter(
            "q_repars", (count, 2), lambda at, role: (f"{names[at]} {('sd', 'years')[role]}", None)
        )
        yearly = _effects(saved.parameter("q_re", (len(self.axes.years), count)))
        lower, upper = (saved.table(name, (count,)) for name in ("q_lower", "q_upper"))
        _check_bounds(lower, upper, "q")
        is_varying, has_prior = (saved.flags(n, (count,)) for n in ("use_q_re", "use_q_prior"))
        indices, faults = [], Faults()
        for at, fleet in self._fleets(INDEX, fleets):
            with faults.gathering():
                owner, own = f"the catchability of {fleet.name!r}", yearly[:, [at]]
                _refuse_known(own, "q_re", owner)
                # Catchability cancels from a composition.
                is_used, deviations, prior_sd = _has_totals(fleets[at]), None, None
                if is_used and is_varying[at]:
                    deviations, self.estimates[f"q_deviations {fleet.name}"] = self._deviations(
                        "q_re",
                        owner,
                        table=own,
                        added=own,
                        varying="years",
                        process=process,
                        row=(at,),
                    )
                if is_used and has_prior[at]:
                    prior_sd = self._prior_sd(at, logit, owner)
                catchability = Catchability(
                    logit=logit.element(at, is_used=is_used),
                    lower=float(lower[at]),
                    upper=float(upper[at]),
                    deviations=deviations,
                    prior_sd=prior_sd,
                )
                indices.append(replace(fleet, catchability=catchability))
        faults.raise_any()
        return indices

    def _prior_sd(self, at: int, logit: Parameter, owner: str) -> float:
        effect = _effects(self.saved.parameter("q_prior_re", logit.values.shape))[[at]]
        self._claim("q_prior_re", effect.levels, owner)
        if logit.is_free[at]:
            raise InputError(
                f"the mean of the prior on {owner} is estimated, which is not supported"
            )
        sd = float(self.saved.table("logit_q_prior_sigma", logit.values.shape)[at])
        if not 0 < sd < np.inf:
            raise InputError(f"input$data$logit_q_prior_sigma must be positive for {owner}")
        by_year = np.tile(effect.values, (len(self.axes.years), 1))
        self.estimates[f"q_prior {self.axes.names[INDEX][at]}"] = by_year
        return sd

    def _blocks(self, tables: Tables) -> tuple[SelectivityBlock, ...]:
        saved, count, age_count = self.saved, self.axes.block_count, len(self.axes.ages)

        def place(block: int, column: int) -> Place:
            if column < age_count:
                return f"block {block + 1}", column + 1
            return f"block {block + 1} {_LIMBS[column - age_count]}", None

        shape = (count, age_count + len(_LIMBS))
        logits = saved.parameter("logit_selpars", shape, place)
        lower, upper = (saved.table(name, shape) for name in ("selpars_lower", "selpars_upper"))
        forms = [
            SELECTIVITY_FORMS[code - 1]
            for code in saved.codes("selblock_models", (count,), range(1, 5))
        ]
        process = saved.parameter(
            "sel_repars",
            (count, 3),
            lambda block, role: (f"block {block + 1} {_AUTOREGRESSION[role]}", None),
        )
        pointers = np.stack([fleet.blocks for fleet in (*tables.catches, *tables.indices)], axis=1)
        in_use = {block for fleet in tables.catches for block in fleet.blocks.tolist()}
        for index in tables.indices:
            in_use |= set(index.blocks[(index.totals > 0) | (index.sample_size > 0)].tolist())
        blocks, faults = [], Faults()
        for at, form in enumerate(forms):
            own = _columns_of(form, age_count)
            with faults.gathering():
                _check_bounds(lower[at, own], upper[at, own], "selpars")
                deviations, is_used = None, at in in_use
                if is_used:
                    is_active = np.asarray((pointers == at).any(axis=1))
                    deviations = self._selectivity_deviations(at, own, is_active, process)
                block = SelectivityBlock(
                    form=form,
                    logits=tuple(
                        logits.element(at, column, is_used=is_used, may_be_infinite=True)
                        for column in own
                    ),
                    lower=tuple(lower[at, own].tolist()),
                    upper=tuple(upper[at, own].tolist()),
                    deviations=deviations,
                )
                blocks.append(block)
        faults.raise_any()
        return tuple(blocks)

    def _selectivity_deviations(
        self, block: int, own: list[int], is_active: YearMask, process: Parameter
    ) -> Deviations | None:
        saved, count, year_count = self.saved, self.axes.block_count, len(self.axes.years)
        none = 0 if saved.layout is Layout.LATE_2 else 1
        codes = saved.codes("selblock_models_re", (count,), range(none, none + 5)) - none
        owner = f"selectivity block {block + 1}"
        if not codes[block] and saved.layout is not Layout.LATE_2:
            return None
        stated = saved.flags("selblock_years", (year_count, count))
        if saved.layout is Layout.LATE_2:
            table = _effects(saved.parameter("selpars_re", (count, year_count, ANY)))[block]
            width = table.values.shape[1]
            # WHAM leaves the NA of the option `map_re` here, and takes it as 0.
            pointers = np.nan_to_num(saved.table("selpars_re_index", (count, ANY))[block])
            pointers = whole(pointers, range(width + 1), "selpars_re_index")
            if len(pointers) < len(own):
                raise InputError(f"input$data$selpars_re_index has too few columns for {owner}")
            added = table[is_active].by_pointers(pointers[: len(own)])
            table = table[is_active, : saved.codes("n_selpars_re", (count,))[block]]
        else:
            is_estimated = saved.flags("selpars_est", (count, len(self.axes.ages) + len(_LIMBS)))
            table = self._packed_effects(block, codes > 0, stated, is_estimated.sum(axis=1))
            added = table.by_pointers((is_estimated[block].cumsum() * is_estimated[block])[own])
        _refuse_known(added, "selpars_re", owner)
        if not codes[block]:
            return None
        if not np.array_equal(stated[:, block], is_active):
            raise InputError(
                f"input$data$selblock_years and the pointers to {owner} disagree about its years"
            )
        # WHAM drops the correlation over a single column here, though not for natural mortality.
        yearly: Varying = "both" if table.values.shape[1] > 1 else "years"
        varyings: tuple[Varying, ...] = (yearly, "ages", "years", yearly)
        deviations, values = self._deviations(
            "selpars_re",
            owner,
            table=table,
            added=added,
            varying=varyings[codes[block] - 1],
            process=process,
            row=(block,),
        )
        if not deviations.phi.is_nil and (np.diff(np.flatnonzero(is_active)) > 1).any():
            raise InputError(
                f"{owner} has random effects that are correlated over years, but its years have "
                "gaps, which is not supported"
            )
        by_year = np.zeros((year_count, deviations.width))
        by_year[is_active] = values
        self.estimates[f"selectivity_deviations {block}"] = by_year
        return deviations

    def _packed_effects(
        self, block: int, has_effects: Mask, stated: Mask, widths: Integers
    ) -> _Effects:
        """Before 2.1.0.9006, a block has effects for its years and estimated parameters alone."""
        heights = stated.sum(axis=0)
        height, width = heights[block], widths[block]
        if self.is_version_1:
            sizes = heights * widths * has_effects
            vector = _effects(self.saved.parameter("selpars_re", (int(sizes.sum()),)))
            return vector[sizes[:block].sum() + np.arange(height * width).reshape(width, height).T]
        table = _effects(self.saved.parameter("selpars_re", (*stated.shape[::-1], ANY)))[block]
        if table.values.shape[1] < width:
            raise InputError(f"selpars_re has too few columns for selectivity block {block + 1}")
        return table[:height, :width]

    def _numbers(self) -> Numbers:
        saved, (year_count, age_count) = self.saved, self.axes.shape
        if self.is_version_1:
            code, decoupled = min(saved.code("n_NAA_sigma"), 2), False
        else:
            code = saved.code("NAA_re_model", range(3))
            decoupled = bool(saved.code("decouple_recruitment", range(2)))
        levels = saved.parameter("log_NAA", (year_count - 1, age_count)).levels
        free, owner = (levels, "the numbers at age") if code == 2 else (levels[:, 0], "recruitment")
        self._claim("log_NAA", free, owner, is_random=code > 0)
        if not code:
            return Numbers()
        recruitment = RECRUITMENT_MODELS[saved.code("recruit_model", range(1, 5)) - 1]
        roles = ("ages", "years", "recruits")
        rho = saved.parameter("trans_NAA_rho", (ANY,), lambda at: (roles[min(at, 2)], None))
        if len(rho.values) < 2 + decoupled:
            raise InputError(f"trans_NAA_rho must have {2 + decoupled} elements or more")
        curve, log_sds = self._curve(recruitment), self._log_sds(age_count if code == 2 else 1)
        if code == 1:
            return Numbers(
                random="recruits",
                recruitment=recruitment,
                curve=curve,
                log_sds=log_sds + (Element(),) * (age_count - 1),
                recruit_phi=rho.correlation("atanh_NAA_rho", 2 if decoupled else 1),
            )
        return Numbers(
            random="all",
            recruitment=recruitment,
            curve=curve,
            log_sds=log_sds,
            rho=rho.correlation("atanh_NAA_rho", 0),
            phi=rho.correlation("atanh_NAA_rho", 1),
            recruit_phi=rho.correlation("atanh_NAA_rho", 2) if decoupled else Element(),
            decoupled=decoupled,
        )

    def _curve(self, recruitment: RecruitmentModel) -> tuple[Element, ...]:
        if not (length := _CURVE_LENGTHS[recruitment]):
            return ()
        roles = ("log mean" if length == 1 else "log alpha", "log beta")
        curve = self.saved.parameter("mean_rec_pars", (ANY,), lambda at: (roles[min(at, 1)], None))
        if len(curve.values) < length:
            raise InputError(f"mean_rec_pars is too short for {recruitment} recruitment")
        return tuple(map(curve.element, range(length)))

    def _log_sds(self, count: int) -> tuple[Element, ...]:
        """Those of the first `count` ages."""
        saved, ages = self.saved, self.axes.ages
        if not self.is_version_1:
            sds = saved.parameter("log_NAA_sigma", (len(ages),), _by_age)
            return tuple(map(sds.element, range(count)))
        group_count = saved.code("n_NAA_sigma")
        sds = saved.parameter("log_NAA_sigma", (group_count,))
        groups = np.zeros(1, dtype=int)
        if count > 1:
            groups = saved.codes("NAA_sigma_pointers", (count,), range(1, group_count + 1)) - 1
        by_age = replace(sds, values=sds.values[groups], levels=sds.levels[groups], place=_by_age)
        return tuple(map(by_age.element, range(count)))

    def _first_year(self) -> FirstYear:
        saved, age_count = self.saved, len(self.axes.ages)
        name = "log_N1_pars" if self.is_version_1 else "log_N1"
        code = saved.code("N1_model", range(2 if self.is_version_1 else 3))
        shape = (2 if self.is_version_1 and code == 1 else age_count,)
        numbers = replace(saved.parameter(name, shape, _by_age), name="log_N1")
        if code == 2:
            self._claim(name, numbers.levels, "the first year's numbers")
            roles = ("mean", "sd", "ages")
            process = saved.parameter("N1_repars", (3,), lambda at: (roles[at], None))
            rho = process.correlation("atanh_N1_rho", 2)
            return FirstYear(form="random", elements=(process.element(0), process.element(1), rho))
        if name in saved.random and numbers.is_free.any():
            raise InputError(_integrated(name))
        if code == 0:
            elements = tuple(map(numbers.element, range(age_count)))
            return FirstYear(form="age-specific", elements=elements)
        numbers = replace(numbers, place=lambda at: ("equilibrium F" if at else "recruits", None))
        full_ages = saved.codes("which_F_age", (ANY,), self.axes.ages)
        if not len(full_ages):
            raise InputError("input$data$which_F_age is empty")
        elements = (numbers.element(0), numbers.element(1))
        return FirstYear(form="equilibrium", elements=elements, full_age=int(full_ages[0]) - 1)

    def _mortality_parts(self) -> tuple[Parameter, _Effects, _Effects]:
        """The log means by age, the table of effects, and what it adds by year and age."""
        saved, age_count = self.saved, len(self.axes.ages)
        table = _effects(saved.parameter("M_re", self.axes.shape))
        if not self.is_version_1:
            pointers = saved.codes("M_re_index", (age_count,), range(age_count + 1))
            means = saved.parameter("Mpars", (age_count,), _by_age)
            return means, table, table.by_pointers(pointers)
        means = saved.parameter("M_a", (age_count if saved.code("M_model") == 2 else 1,), _by_age)
        values, levels = (np.resize(part, age_count) for part in (means.values, means.levels))
        return replace(means, name="Mpars", values=values, levels=levels), table, table

    def natural_mortality(self) -> ByYearAge:
        """M at the saved means, with the fixed effects by year but without the random ones."""
        means, _, added = self._mortality_parts()
        logs = means.values + added.known
        if not (np.abs(logs) < 50).all():
            raise InputError("natural mortality must be positive and finite, by Mpars and M_re")
        return np.exp(logs)

    def _mortality(self) -> Mortality:
        means, table, added = self._mortality_parts()
        log_means = tuple(map(means.element, range(len(means.values))))
        if not means.is_free.any():
            log_means = ()
        code = self.saved.code("M_re_model", range(1, 6 if self.is_version_1 else 5))
        if code == 1:
            if not np.isnan(added.levels).all():
                raise InputError(
                    "input$map$M_re frees effects without a density, which is not supported"
                )
            return Mortality(log_means=log_means)
        varyings: tuple[Varying, ...] = ("ages", "years", "both")
        if self.is_version_1:
            varyings = ("both", *varyings)
        else:
            table = table[:, : self.saved.code("n_M_re")]
        deviations, self.estimates["log_m_deviations"] = self._deviations(
            "M_re",
            "natural mortality",
            table=table,
            added=added,
            varying=varyings[code - 2],
            process=self.saved.parameter("M_repars", (3,), lambda at: (_AUTOREGRESSION[at], None)),
        )
        return Mortality(log_means=log_means, deviations=deviations)


def _by_age(at: int) -> Place:
    return "", at + 1


def _has_totals(fleet: FleetTables) -> bool:
    return bool((fleet.totals > 0).any())


def _columns_of(form: SelectivityForm, age_count: int) -> list[int]:
    """A block's row has the ages, then a logistic's two parameters, then a double one's four."""
    if form == "age-specific":
        return list(range(age_count))
    return [age_count + at for at in (range(2, 6) if form == "double-logistic" else range(2))]


def _check_bounds(lower: Floats, upper: Floats, name: str) -> None:
    if not (np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)).all():
        raise InputError(f"input$data${name}_lower and {name}_upper must be finite, and in order")


def _refuse_known(effects: _Effects, name: str, owner: str) -> None:
    if effects.known.any():
        raise InputError(
            f"{name} has fixed deviations of {owner} that are not 0, which is not supported"
        )


def _integrated(name: str) -> str:
    return f"input$random has {name}, but integrating out a fixed effect is not supported"
