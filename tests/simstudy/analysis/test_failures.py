"""Results that are no numbers, and peels that fail, are counted and keep their causes."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy import Estimate, Status
from simstudy.plugins.assessment import assess
from simstudy.protocols.estimator import Request
from tests.runs import troubled
from tests.support import as_format, small_stock, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


def test_an_estimate_that_is_no_number_is_a_failure_with_its_own_cause(tmp_path, threads):
    causes = {
        "nan": "ssb is NaN in 1963, 1964",
        "inf": "ssb is infinite in 1963",
        "one nan": "ssb is NaN in 1966",
        "inf at age": "f_at_age is infinite",
    }
    cube = simstudy.run(troubled(tmp_path, *causes), tmp_path / "out", client=threads)
    results = simstudy.results(tmp_path / "out")
    for estimator, cause in causes.items():
        own = cube.sel(estimator=estimator, operating_model="honest").load()
        assert own.status.values.tolist() == [1, Status.NOT_FINITE, 1]
        assert own.message.values[1].startswith(cause)
    rows = results.summary.query("metric == 'mape' and estimator != 'a'")
    assert np.isfinite(rows["value"]).all()
    assert (rows[["n", "failed"]] == [2, 1]).all(axis=None)
    assert set(results.failures["status"]) == {"not_finite"}


class Own:
    """Makes its own peels, of which the second is infinite. It has no SSB without catch."""

    def assess(self, stock, request):
        def fit(data, level):
            return Estimate(quantities={"ssb": level * data.counted_catch})

        peels = fit(stock.peel(1), 1), fit(stock.peel(2), np.inf)
        return replace(fit(stock, 1), peels=peels)


def test_ssb_may_be_left_out_of_a_year_without_catch_and_own_peels_are_checked():
    stock = small_stock()
    stock = replace(stock, catch=stock.catch.peel(1))
    estimate = assess(Own(), stock, Request(peels=2))
    assert np.isnan(estimate.quantities["ssb"][-1])
    statuses = [each.status for each in (estimate, *estimate.peels)]
    assert statuses == [Status.CONVERGED, Status.CONVERGED, Status.NOT_FINITE]


@pytest.fixture
def unpeelable(tmp_path, threads):
    study = toy_study(tmp_path, 2, '[estimators.b]\nmodel = "toys.py:Unpeelable"')
    text = study.read_text().replace('[estimators.a]\nmodel = "toys.py:Scaled"', "")
    study.write_text("peels = 3\n" + text)
    simstudy.run(study, tmp_path / "out", client=threads, progress=False)
    return tmp_path / "out"


def test_failed_peels_are_counted_by_cause_wherever_results_are_shown(call, unpeelable, tmp_path):
    assert (
        simstudy.open_cube(unpeelable).peel_status == [1, Status.RAISED, Status.NOT_FINITE]
    ).all()
    results = simstudy.report(unpeelable)
    rho = results.summary.query("metric == 'mohn_rho' and quantity == 'ssb'")
    assert rho[["n", "failed"]].values.tolist() == [[0, 2], [0, 2]]
    assert results.summary.query("metric == 'failed_peels'")["value"].tolist() == [2, 2]
    counts = results.failures.groupby("status")["n"].sum()
    assert counts.to_dict() == {"peel_raised": 4, "peel_not_finite": 4}
    sentence = "4 of 4 fits converged. In them, 8 peels failed (4 raised and 4 not_finite)"
    page = (unpeelable / "report.html").read_text("utf-8")
    assert all(words in page for words in (sentence, "ZeroDivisionError: too short"))
    assert sentence in call("summary", unpeelable)[1]
    assert "failed peels  8" in call("status", unpeelable)[1]
    _, shown, said = call("replay", unpeelable, "--study", tmp_path / "study.toml")
    assert all("peel 2 failed: raised (ZeroDivisionError: too short)" in t for t in (shown, said))


def test_format_1_counts_its_failed_peels_without_inventing_a_cause(unpeelable):
    as_format(1, unpeelable)
    failures = simstudy.results(unpeelable).failures
    assert failures.groupby("status")["n"].sum().to_dict() == {"peel_failed": 8}
