"""An estimator may report quantities beyond the usual four."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import simstudy
from simstudy.files.sam.saved_fit import chosen_fit
from simstudy.reporting.results import select
from tests.support import FITS, shared, slow_cases, small_stock
from tests.toy_plugins import Flat, Scaled


@dataclass(frozen=True)
class WithEggs(Flat):
    def prepare(self, stock, seed):
        draw = super().prepare(stock, seed)

        def with_eggs(streams):
            data = draw(streams)
            eggs = np.full(len(stock.years), 8.0)
            return replace(data, quantities={**data.quantities, "eggs": eggs})

        return with_eggs


@dataclass(frozen=True)
class Undeclared(Scaled):
    def fit(self, stock):
        estimate, eggs = super().fit(stock), np.full(len(stock.years), 10.0)
        return replace(estimate, quantities={**estimate.quantities, "eggs": eggs})


@dataclass(frozen=True)
class CountsEggs(Undeclared):
    quantity_names = ("eggs",)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_declared_quantity_is_stored_and_scored_and_another_is_refused(tmp_path, threads):
    models = {"eggs": CountsEggs, "plain": Scaled, "undeclared": Undeclared}
    study = {
        "stock": "north-sea-cod",
        "peels": 1,
        "operating_models": {"honest": {"truth": WithEggs}},
        "estimators": {name: {"model": model} for name, model in models.items()},
    }
    cube = simstudy.run(study, tmp_path, replicates=2, client=threads, progress=False).load()
    rows = select(simstudy.summary(tmp_path), quantity="eggs").dropna(subset="value")
    assert set(rows["estimator"]) == {"eggs"}
    assert rows.set_index("metric")["value"][["bias", "mohn_rho"]].tolist() == [25, 0]
    assert "quantity_names" in cube.message.sel(estimator="undeclared").values.flat[0]


@pytest.mark.parametrize(
    "name", [None, "north-sea-cod.RData", *slow_cases("had-nea-2023.rds", "pok-nea.RData")]
)
def test_total_biomass_and_its_standard_error_are_sams(name):
    path, chosen = (shared(f"fits/{name}"), None) if name else (FITS, "smooth")
    report = chosen_fit(path, chosen)[1]["sdrep"]
    is_total = np.array(report["value"].attribute("names").strings) == "logtsb"
    estimate = simstudy.fit(simstudy.read_stock(path, object=chosen))
    expected = np.exp(report["value"].numbers[is_total])
    assert estimate.quantities["total_biomass"] == pytest.approx(expected, rel=1e-3)
    errors = report["sd"].numbers[is_total]
    assert estimate.log_se["total_biomass"] == pytest.approx(errors, rel=0.01)


def test_a_cohort_model_reports_total_biomass_too():
    stock = small_stock(ages=5)
    found = simstudy.fit(stock, "adapt").quantities
    expected = (found["n_at_age"] * stock.stock_weight).sum(axis=1)
    assert found["total_biomass"] == pytest.approx(expected)
