"""The simulated ASAP3 stock under WHAM's options, and data that WHAM simulates from its fit."""

import tempfile
import tomllib
from functools import cache
from pathlib import Path

import numpy as np

import simstudy
from estimators.engine.native.xla import float64
from estimators.wham.estimator import Wham
from simstudy.files.wham.options import WhamOptions
from simstudy.options import build
from simstudy.protocols.estimator import Request
from tests.asap3_files import simulated, write_asap3
from tests.support import replicates

# Most tests keep to these two models, and so share their compiled code.
RECRUITS = 'NAA_re.sigma = "rec"\n'
ALL_RANDOM = 'NAA_re = {sigma = "rec+1", cor = "2dar1"}\n'


def read_asap3(years=20, changes=None):
    with tempfile.TemporaryDirectory() as folder:
        path = write_asap3(Path(folder) / "stock.dat", simulated(years=years), changes)
        return simstudy.read_stock(path)


def with_options(stock, text):
    return build(WhamOptions, tomllib.loads(text)).applied_to(stock)


@cache
def wham_stock(text="", years=20):
    return with_options(read_asap3(years), text)


@cache
def fit_of(stock):
    with float64(), np.errstate(all="ignore"):
        fit = Wham().optimize(stock, Request())
    assert fit.is_converged
    return fit


def drawn(stock, count=1, kind="fresh-process", truth=(), **table):
    return replicates(count, stock, truth={"kind": kind, "model": "wham", **dict(truth)}, **table)


def survivors(n, z):
    """Of each year's numbers, those at the next year's older ages."""
    left = n * np.exp(-z)
    return np.column_stack([left[:, :-2], left[:, -2:].sum(axis=1)])


def baranov(n, f, m):
    return n * f / (f + m) * (1 - np.exp(-f - m))
