"""Reading a stock from the object that WHAM's `fit_wham` returns, or from its input alone.

`saved_tables` reads the data and `saved_model` the model. WHAM's own results are kept, so that our
fit can be compared with them.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.errors import Faults, InputError, listed, note, unknown, warn
from simstudy.files.r_objects import Held, found_in, printable
from simstudy.files.rdata import RObject
from simstudy.files.wham.options import configured, read_options
from simstudy.files.wham.saved_arrays import Layout, Saved, is_input
from simstudy.files.wham.saved_model import ModelReader
from simstudy.files.wham.saved_tables import (
    LIKELIHOODS,
    Axes,
    likelihood_codes,
    read_axes,
    read_saved_tables,
)
from simstudy.files.wham.tables import stock_of
from simstudy.stock.inputs import Inputs, SavedFit
from simstudy.stock.stock import Stock

_GREATEST_GRADIENT = 0.01
_OTHER_LIKELIHOODS = {8: "zero-inflated", 9: "zero-inflated", 10: "Tweedie"}
_COVARIATE_SWITCHES = ("model", "how", "where", "how_R", "how_M", "how_q")
_KNOWN_PARAMETERS = re.compile(
    r"mean_rec_pars|logit_q|q_(prior_re|re|repars)|F_pars|log_F1|F_devs|N1_repars|log_N1(_pars)?"
    r"|log_NAA(_sigma)?|trans_NAA_rho|logit_selpars|selpars_re|sel_repars|(catch|index)_paa_pars"
    r"|log_(catch|index)_sig_scale|Mpars|M_(a|re|repars)"
    # These act only under switches that are refused.
    r"|log_b|logR_proj|L_re(pars)?|Ecov_\w+|trans_mu|mu_\w+"
)


def wham_fits(path: Path, objects: Mapping[str, RObject]) -> list[Held]:
    """The file's fits and inputs, in lists too."""
    return found_in(path, objects, lambda value: is_input(value) or _is_fit(value))


def _is_fit(value: RObject) -> bool:
    has_results = any(value[name].kind != "null" for name in ("parList", "opt"))
    return has_results and is_input(value["input"])


def read_wham_fit(
    fits: list[Held], config: Path | None, named: Mapping[str, Path], wanted: str | None
) -> Stock:
    """Read the `wanted` one of a file's fits, or its only one."""
    chosen = _chosen(fits, wanted)
    path, name = chosen.path, chosen.name if len(fits) > 1 else ""
    source = f"{path} ({name})" if name else str(path)
    if named:
        raise InputError(
            f"{source}: --file cannot change a saved WHAM fit, which holds its own data; change "
            "them in R, and save the fit or its input again"
        )
    if config is not None:
        options = read_options(config)
        return configured(read_wham_fit(fits, None, named, wanted), config, options)
    saved, faults = Saved(chosen.value, source), Faults()
    with faults.gathering(source):
        if other_shapes := list(_other_shapes(saved)):
            raise InputError(*other_shapes, *_other_features(saved))
        axes = read_axes(saved)
    faults.raise_any()
    with faults.gathering(source):
        if refused := [*_other_features(saved), *_other_observations(saved, axes)]:
            raise InputError(*refused)
    with faults.gathering(source):
        reader = ModelReader(saved, axes)
        tables = read_saved_tables(saved, axes, reader.natural_mortality())
        structure = reader.structure(tables)
    faults.raise_any()
    role = "saved fit" if saved.is_fitted else "saved input"
    inputs = Inputs(source=source, files={role: str(path)}, configuration=str(path))
    stock = stock_of("-".join([path.stem, *re.findall(r"\w+", name)]), tables, structure, inputs)
    if not saved.is_fitted:
        note("This WHAM model was saved without a fit, so there is no result to compare with ours.")
        return stock
    assert stock.inputs
    answer = _answer(saved, stock, reader.estimates)
    return replace(stock, inputs=replace(stock.inputs, saved_fit=answer))


def _chosen(fits: list[Held], wanted: str | None) -> Held:
    path, by_name = fits[0].path, {fit.name: fit for fit in reversed(fits)}
    if wanted is not None:
        if wanted not in by_name:
            raise InputError(f"{path}: {unknown('fit', wanted, by_name)}")
        return by_name[wanted]
    # A workspace usually holds the input beside the fit that was made from it.
    candidates = [fit for fit in fits if not is_input(fit.value)] or fits
    if len(candidates) > 1:
        raise InputError(
            f"{path}: it holds {len(candidates)} WHAM models: "
            f"{listed((fit.name for fit in candidates), 40)}; choose one with --object NAME"
        )
    return candidates[0]


def _other_shapes(saved: Saved) -> Iterator[str]:
    """The faults that give the arrays other shapes, so that no more can be read."""
    for what in ("stocks", "regions", "seasons"):
        if saved.has(f"n_{what}") and (count := saved.code(f"n_{what}", range(1, 10**6))) > 1:
            yield f"it has {count} {what}, but only one is supported"
    if saved.is_on("n_years_proj"):
        yield "it has projection years, which are not supported; save the fit before project_wham"
    is_version_1 = saved.layout is Layout.VERSION_1
    if is_version_1 and not saved.has("agesvec"):
        yield (
            "it has no input$data$agesvec, so it is from WHAM 1.0.6 or earlier, whose composition "
            "likelihoods are not supported; fit it again in a later version"
        )
    if saved.code("M_model") > (2 if is_version_1 else 1):
        yield "natural mortality is a function of weight (M_model), which is not supported"


def _other_features(saved: Saved) -> Iterator[str]:
    if any(saved.is_on(f"Ecov_{switch}") for switch in _COVARIATE_SWITCHES):
        yield "it fits an environmental covariate (Ecov_model), which is not supported"
    for switch, feature in (
        ("L_model", "a further mortality of unknown cause"),
        ("use_b_prior", "a prior on how natural mortality depends on weight"),
        ("use_steepness", "a stock-recruit curve in terms of steepness"),
        ("decouple_rec", "version 1.0's decoupling of recruitment"),
    ):
        if saved.is_on(switch):
            yield f"it has {feature} ({switch}), which is not supported"
    for switch in ("NAA_where", "fleet_seasons"):
        if not saved.switches(switch).all():
            yield f"input$data${switch} has a 0, which is not supported"
    free = saved.free_parameters()
    if strange := [printable(name) for name in free if not _KNOWN_PARAMETERS.fullmatch(name)]:
        yield f"it estimates {listed(strange)}, which is not supported"


def _other_observations(saved: Saved, axes: Axes) -> Iterator[str]:
    if saved.has("years_use"):
        is_peel = not np.array_equal(saved.data["years_use"].numbers, range(len(axes.years)))
    else:
        counts = ("n_years_catch", "n_years_indices")
        is_peel = any(saved.has(name) and saved.code(name) != len(axes.years) for name in counts)
    if is_peel:
        yield "it does not use all its years, as in a retrospective peel; save the full fit"
    for kind, names in axes.names.items():
        is_used = saved.flags(f"use_{kind.word}_paa", (len(axes.years), len(names)))
        for at, code in enumerate(likelihood_codes(saved, axes, kind)):
            if is_used[:, at].any() and code not in LIKELIHOODS:
                yield (
                    f"the age compositions of {names[at]!r} have the likelihood {code} "
                    f"({_OTHER_LIKELIHOODS.get(code, 'unknown')}), which is not supported"
                )


def _answer(saved: Saved, stock: Stock, estimates: Mapping[str, Floats]) -> SavedFit:
    fit, (year_count, age_count) = saved.fit, stock.shape
    estimates = {name: np.array(values) for name, values in estimates.items()}
    numbers = fit["rep"]["NAA"].numbers
    if numbers.size == year_count * age_count and (np.isfinite(numbers) & (numbers > 0)).all():
        estimates["log_n"] = np.log(numbers).reshape(stock.shape, order="F")
    if cause := _why_unconverged(fit):
        warn(f"{saved.source}: WHAM's own fit had not converged: {cause}")
    # The version is followed by where it was installed from.
    version = printable("".join(fit["wham_version"].strings[:1])).partition(" ")[0]
    return SavedFit(
        version=version,
        nll=float(np.append(fit["opt"]["objective"].numbers, np.nan)[0]),
        ssb=_last_column(fit["rep"]["SSB"], year_count),
        fbar=_last_column(fit["rep"]["Fbar"], year_count),
        converged=not cause,
        estimates=estimates,
        replaced=False,
        digests=stock.digests(),
    )


def _why_unconverged(fit: RObject) -> str:
    gradient = np.append(fit["final_gradient"].numbers, fit["sdrep"]["gradient.fixed"].numbers)
    if not (greatest := np.abs(gradient).max(initial=0.0)) < _GREATEST_GRADIENT:
        return f"its greatest gradient is {greatest:.3g}"
    if fit["sdrep"]["pdHess"].numbers.tolist() == [0]:
        return "its Hessian is not positive definite"
    if not gradient.size and fit["opt"]["convergence"].numbers.tolist() != [0]:
        return "its optimizer did not report success"
    return ""


def _last_column(report: RObject, year_count: int) -> ByYear:
    """A reported series, or NaN. From 2.0 the total follows those of the fleets and regions."""
    table = report.array
    if len(table) != year_count or table.ndim > 2:
        return np.full(year_count, np.nan)
    return table.reshape(year_count, -1)[:, -1]
