"""Mohn's rho at a lag, and the years that the command prints."""

import re

import numpy as np
import pytest

import simstudy
from simstudy import InputError, diagnostics
from tests.support import simulate

WORDS = {"ssb": "SSB", "fbar": "Fbar", "recruitment": "Recruitment"}


@pytest.fixture(scope="module")
def stock():
    return simulate(misreporting="fixed").stock


@pytest.fixture(scope="module")
def folder(stock, tmp_path_factory):
    simstudy.write_stock(stock, folder := tmp_path_factory.mktemp("retrospective") / "stock")
    return folder


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_rho_compares_each_peel_that_many_years_before_its_last(stock, lag):
    result = diagnostics.retrospective(stock, peels=3, lag=lag)
    full, peels = simstudy.fit(stock), [simstudy.fit(stock.peel(count)) for count in (1, 2, 3)]
    for (name, word), ax in zip(WORDS.items(), result.figures["retrospective"].axes, strict=False):
        errors = []
        for count, peel in enumerate(peels, 1):
            row = stock.years.index(stock.years[-1] - count - lag)
            errors.append(peel.quantities[name][row] / full.quantities[name][row] - 1)
        stated = re.search(rf"{word} (-?[\d.]+\d)", result.finding)[1]
        assert float(stated) == pytest.approx(np.mean(errors), abs=6e-4)
        assert ax.get_title() == f"Mohn's rho {stated}"


@pytest.mark.parametrize("lag", [0, 2])
def test_the_command_prints_the_last_years_of_every_peel(stock, folder, call, lag):
    status, printed, _ = call("retrospective", folder, "--peels", 9, "--lag", lag)
    rows = re.findall(r"^ *(\d+) +\w+ +(\d{4}) ", printed, re.MULTILINE)
    last = stock.years[-1]
    expected = [(n, year) for n in range(10) for year in range(last - 9 - lag, last - n + 1)]
    assert (status, [(int(peel), int(year)) for peel, year in rows]) == (0, expected)
    assert "give --csv" in printed
    assert ("with a lag of 2" in printed) == (lag == 2)


@pytest.mark.parametrize("lag", [-1, 500])
def test_a_lag_outside_the_last_peel_is_refused(stock, lag):
    with pytest.raises(InputError, match=f"less than the {len(stock.years) - 5} years"):
        diagnostics.retrospective(stock, lag=lag)
