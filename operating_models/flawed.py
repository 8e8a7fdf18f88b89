"""An operating model's changes and sampling, in the form that a state-space model simulates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.engine.inference.further_states import WithFurtherStates
from estimators.engine.model.declaration import Problem, Tables
from estimators.estimates.sources import Source
from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import InputError
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange
from simstudy.stock.stock import Stock

_LEAST_SHARE = 1e-15


def forced(problem: Problem, stock: Stock) -> Problem:
    """Return the problem whose model takes a `forcing`, as `Population.changed_by` reads it."""
    ages = len(stock.ages)
    sizes = (
        ("log f change", len(stock.fishing_fleets) * ages),
        ("log n change", ages),
        ("added m", ages),
        ("added m before spawning", ages),
    )
    return replace(problem, model=WithFurtherStates(problem.model, sizes))


def forcing(change: PopulationChange, added_m: ByYearAge, stock: Stock) -> Floats:
    """Return the further states of a `forced` problem, by year."""
    log_n = np.zeros(stock.shape)
    log_n[:, 0] = np.log(change.recruitment)
    log_f = np.log(change.effort * change.selectivity).reshape(len(log_n), -1)
    return np.hstack([log_f, log_n, added_m, stock.m_before_spawning * added_m])


def with_changed_errors(
    noise: Tables, sources: Sequence[Source], errors: ErrorChanges, stock: Stock
) -> Tables:
    """Change the fleets' variates in each term's `noise`, which `unit_noise` has drawn."""
    changed, years = {name: table.copy() for name, table in noise.items()}, len(stock.years)
    for fleet, change in errors.items():
        if not (own := [source for source in sources if source.fleet == fleet]):
            raise InputError(
                f"sampling: the truth has no errors of its own for {stock.fleets[fleet].name!r}, "
                "because it fits only the total catch; name the first catch fleet alone"
            )
        blocks = [changed[source.term][:years, :, source.cells] for source in own]
        if own[0].by_quantile:
            shares = ndtr(change(ndtri(blocks[0][:, 1])))
            blocks[0][:, 1] = shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
            continue
        # The uniform variate chooses between the normal and the t variate.
        both = change(np.concatenate(blocks, axis=2)[:, ::2].transpose(1, 0, 2)).transpose(1, 0, 2)
        for block in blocks:
            block[:, ::2], both = both[..., : block.shape[2]], both[..., block.shape[2] :]
    return changed
