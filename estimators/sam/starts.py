"""SAM's starting values: made from the data, or taken from a saved fit."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from estimators.engine.laplace.fitting import Start
from estimators.parts.constraints import free_values
from estimators.sam.model import SamModel
from estimators.sam.structure import Structure
from estimators.state_space.starting_values import (
    mean_by_key,
    rough_log_catchability,
    rough_log_n,
    rough_log_ssb,
)
from simstudy.arrays import Floats
from simstudy.stock.catch_fleets import reported_shares
from simstudy.stock.constraints import f_state_positions
from simstudy.stock.stock import Stock

# Starting values of F and of the standard deviations, in the order tried.
_STARTS = ((0.4, 0.35), (0.1, 0.6), (1.2, 0.6), (0.02, 1.0), (0.4, 0.15))


def rough_starts(stock: Stock, model: SamModel) -> Iterator[Start]:
    structure, biology = model.structure, model.structure.biology
    of_biology = {each.state: each.rough_states(stock) for each in biology.tables}
    stock, log_shares = biology.with_gaps_filled(stock), _log_f_shares(stock, structure)
    surveys = [
        (each, structure.fleets[stock.fleets.index(each)].settings) for each in stock.surveys
    ]
    keys = np.concatenate([settings.catchability_keys for _, settings in surveys])
    for level, sd in _STARTS:
        f = np.broadcast_to(level * np.array(stock.configuration.is_fished), stock.shape)
        log_n, log_f = rough_log_n(stock, f), np.log(level) + log_shares
        ratios = [rough_log_catchability(stock, s, log_n, f, own.biomass) for s, own in surveys]
        log_ssb = rough_log_ssb(stock, log_n)
        parameters: dict[str, ArrayLike] = {
            "logFpar": mean_by_key(np.hstack(ratios), keys, keys.max() + 1),
            "logSdLogN": np.log(sd * (1 + (np.arange(max(structure.n_sd_keys) + 1) == 0))),
            "logSdLogObs": np.log(sd),
            "rec_pars": structure.recruitment.starting_values(log_n[:, 0], log_ssb),
            "initN": log_n[0],
            "initF": log_f[0],
            **structure.fishing.starting_values(log_f, sd),
            **biology.starting_values(of_biology, sd),
            **(structure.tags.starting_values(stock, log_n) if structure.tags else {}),
            **model.catch_scale.starting_values(sd),
        }
        states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": log_f, **of_biology}
        yield Start(states, free_values(parameters, structure.maps))


def _log_f_shares(stock: Stock, structure: Structure) -> Floats:
    """By year and F state, its fleet's share of the catch."""
    if not structure.is_by_fleet:
        return np.zeros((len(stock.years), len(structure.f_state_labels)))
    shares = reported_shares(stock.catch_fleets, stock.years, stock.ages)
    shares = np.hstack(
        [shares[:, at, f_state_positions(k)] for at, k in enumerate(structure.f_keys)]
    )
    return np.log(np.maximum(shares, 0.1 * shares.mean(axis=0) + 1e-6))


def start_from_saved(structure: Structure, estimates: Mapping[str, Floats]) -> Start:
    log_n = estimates["logN"]
    states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": estimates["logF"]}
    for each in structure.biology.tables:
        states[each.state] = estimates[each.names.states][: len(log_n), :, each.process.fleet]
    names = {each.name for each in structure.parameters}
    parameters = {name: values for name, values in estimates.items() if name in names}
    return Start(states, free_values(parameters, structure.maps))
