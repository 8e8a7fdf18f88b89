"""AIC compares an added estimator with the stored ones, even if the data are rounded otherwise."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import simstudy
from estimators.parts.estimates import fingerprint
from tests.runs import fits_made
from tests.support import small_stock
from tests.toy_plugins import Flat, Scaled

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

STOCK, REPLICATES = small_stock(years=4, ages=2), 6


@dataclass(frozen=True)
class OnAMachine(Flat):
    """The catch of every second replicate is higher in its last bit if `is_other` is set."""

    is_other = False

    def prepare(self, stock, seed):
        draw = super().prepare(stock, seed)

        def rounded(streams):
            data = draw(streams)
            if not (self.is_other and streams.replicate % 2):
                return data
            catch = np.nextafter(data.stock.catch.values, np.inf)
            return replace(data, stock=data.stock.with_catch(catch))

        return rounded


@dataclass(frozen=True)
class OfYears(Scaled):
    """Its likelihood is of the catch of the first `years`, and its AIC rises with `factor`."""

    years: int = 4

    def fit(self, stock):
        observed = fingerprint([stock.catch.values[: self.years]])
        return replace(super().fit(stock), likelihood_of=observed)


def run(estimators, output, client):
    study = {
        "stock": STOCK,
        "replicates": REPLICATES,
        "batch_size": 100,
        "operating_models": {"flat": {"truth": {"kind": OnAMachine}}},
        "estimators": {label: {"model": OfYears, **table} for label, table in estimators.items()},
    }
    simstudy.run(study, output, client=client, progress=False)
    rows = simstudy.summary(output).query("metric == 'aic_choice'")
    return {row.estimator: (row.value, row.n) for row in rows.itertuples()}


def test_a_last_bit_does_not_part_an_added_estimator_from_its_rivals(
    tmp_path, threads, monkeypatch
):
    stored = {"all": {"factor": 2}, "three": {"years": 3, "factor": 2}}
    added = {"all-better": {}, "three-worse": {"years": 3, "factor": 3}, "two": {"years": 2}}
    assert run(stored, tmp_path, threads) == {}
    monkeypatch.setattr(OnAMachine, "is_other", True)
    chosen = {"all": 0, "three": 100, "all-better": 100, "three-worse": 0}
    expected = {label: (percent, REPLICATES) for label, percent in chosen.items()}
    assert run(stored | added, tmp_path, threads) == expected


def test_on_one_machine_a_rival_of_other_data_is_fitted_again_only_once(tmp_path, threads):
    stored = {"all": {"log": str(tmp_path / "log")}}
    run(stored, tmp_path / "out", threads)
    assert run(stored | {"same": {}, "two": {"years": 2}}, tmp_path / "out", threads).keys() == {
        "all",
        "same",
    }
    # Three more show that the code has not changed.
    assert fits_made(tmp_path) == REPLICATES + 3 + 1
