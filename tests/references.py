"""Comparing an estimate with SAM's or TMB's."""

import numpy as np
import pytest

from simstudy.files.sam.saved_fit import chosen_fit
from simstudy.metrics.retrospective import mohn_rho
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimator import Request
from tests.support import SERIES


def check(estimate, expected, nll=1e-3, values=1e-3, errors=0.01):
    assert estimate.converged, estimate.message
    assert estimate.nll == pytest.approx(expected["nll"], abs=nll)
    for name in SERIES:
        for found, part, tolerance in (
            (estimate.quantities, "estimate", values),
            (estimate.log_se, "log_se", errors),
        ):
            count = len(expected[name][part])
            assert found[name][:count] == pytest.approx(expected[name][part], rel=tolerance), name
        assert np.isnan(estimate.quantities[name][count:]).all()
    for name in SERIES[:3] if "mohn" in expected else ():
        assert mohn_rho(estimate, name) == pytest.approx(expected["mohn"][name], abs=0.002)


def assess(stock, expected=None, estimator="sam", **options):
    peels = (expected or {}).get("mohn", {}).get("peels", 0)
    return Assessment.of({"model": estimator, **options})(stock, Request(peels=peels))


def saved_answer(path, name=None):
    """What SAM saved with its fit, in the form of an expected.json."""
    _, fit = chosen_fit(path, name)
    report = fit["sdrep"]
    names = np.array(report["value"].attribute("names").strings)
    in_sam = dict(zip(SERIES, ("logssb", "logfbar", "logR", "logCatch"), strict=True))
    answer = {"nll": fit["opt"]["objective"].numbers[0], "count": fit["opt"]["par"].numbers.size}
    for series, own in in_sam.items():
        logs, errors = (report[part].numbers[names == own] for part in ("value", "sd"))
        assert len(logs)
        answer[series] = {"estimate": np.exp(logs), "log_se": errors}
    return answer
