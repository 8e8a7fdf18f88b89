"""The catch options of two working groups, with the settings of their own scripts."""

import numpy as np
import pytest

import simstudy
from simstudy.diagnostics import forecast
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimator import Request
from tests.support import shared

pytestmark = pytest.mark.slow

# ICES WGWIDE 2025, in github.com/ices-eg/wg_WGWIDE under Blue whiting/whb-2025:
# bw_2025_preliminary_catch_extended/res/Sep--1-08.57.47_tab22.csv. Each row has the catch in 2026,
# the SSB in 2027, and the changes in SSB and in advice in percent, which are rounded.
BLUE_WHITING = {
    "ICES's advice rule": (851_344, 3_838_995, 5.3, -41),
    "F = Fmsy": (851_344, 3_838_995, 5.3, -41),
    "F = Fpa": (851_344, 3_838_995, 5.3, -41),
    "fbar=1e-06": (3, 4_669_000, 28, -100),
    "F = status quo": (1_561_172, 3_162_004, -13.3, 7.9),
    "next SSB = Blim": (3_447_737, 1_499_996, -59, 138),
    "next SSB = Bpa": (2_556_488, 2_250_006, -38, 77),
    "next SSB = Btrigger": (2_556_488, 2_250_006, -38, 77),
    "next_ssb=3645041": (1_052_983, 3_645_039, 0.0, -27),
    "catch=1751013": (1_751_035, 2_984_052, -18.1, 21),
    "catch=1400810": (1_400_817, 3_313_434, -9.1, -3.2),
    "catch=2188766": (2_188_766, 2_580_336, -29, 51),
    "catch=1157643": (1_157_645, 3_544_843, -2.7, -20.0),
    "catch=1808818": (1_808_788, 2_930_237, -19.6, 25),
    "fbar=0.05": (149_319, 4_522_299, 24, -90),
    "fbar=0.2": (559_591, 4_121_569, 13.1, -61),
    "fbar=0.5": (1_236_852, 3_469_247, -4.8, -14.5),
}
THEIR_SSB_IN_2026 = 3_645_041


def as_rounded(published):
    return pytest.approx(published, abs=0.5 if isinstance(published, int) else 0.05)


def test_blue_whitings_options_for_2026_are_the_working_groups():
    stock = simstudy.read_stock(shared("fits/whb-2025.RData"))
    settings = {"deterministic": True, "biology_years": 3, "recruits": "geomean"}
    settings |= {"recruitment_from": 1996, "recruitment_to": 2024, "replace_recruits": True}
    settings |= {"constraints": ["f_multiplier=1", "fbar=0.32"], "last_advice": 1_447_054}
    settings |= {"fmsy": 0.32, "fpa": 0.32, "blim": 1.5e6, "bpa": 2.25e6, "btrigger": 2.25e6}
    further = [basis for basis in BLUE_WHITING if " " not in basis]
    table = forecast(stock, further_options=further, **settings).further["catch_options"]
    # They give the stock of 2026 the weights of 2025, which are the mean of that one year.
    with_last_weights = forecast(stock, **settings | {"biology_years": 1})
    ssb = with_last_weights.document["ssb"]["median"][1]
    assert ssb == pytest.approx(THEIR_SSB_IN_2026, rel=3e-5)
    for basis, (catch, next_ssb, ssb_change, advice_change) in BLUE_WHITING.items():
        row = table.set_index("basis").loc[basis]
        # Their search for an F stops up to 30 t short of its target.
        assert [row["catch"], row["next_ssb"]] == pytest.approx([catch, next_ssb], 3e-5, 0.5), basis
        assert row["advice_change_percent"] == as_rounded(advice_change), basis
        assert 100 * (row["next_ssb"] / ssb - 1) == as_rounded(ssb_change), basis


# The row of Fmsy, 0.316. SAM 0.12.0 made these from the saved fit, with the seeds 1112, 1, 2 and 3,
# 10,000 draws, and the settings of github.com/ices-advice/2024_pok.27.3a46 moved on by a year.
SAITHE_BY_SAM = {
    "catch": (69_639, 69_748, 69_819, 69_481),
    "landings": (66_043, 66_133, 66_216, 65_912),
    "discards": (3596, 3615, 3603, 3569),
    "ssb": (158_709, 158_619, 159_032, 159_196),
    "next_ssb": (160_950, 160_828, 161_490, 160_779),
    "risk_next_ssb_below_blim": (0.1228, 0.1223, 0.1200, 0.1185),
}
# The same with SAM's `deterministic = TRUE`.
SAITHE_WITHOUT_ERRORS = {"catch": 68_065, "landings": 64_517, "discards": 3548, "next_ssb": 155_632}
# ICES Advice 2025, pok.27.3a46, doi:10.17895/ices.advice.27202797.v1.
SAITHE_PUBLISHED = {"catch": 66_183, "next_ssb": 168_502}


def test_saithes_options_are_sams_from_the_same_fit_and_differ_from_the_sheet_as_sams_do():
    stock = simstudy.read_stock(shared("fits/pok-ns-2025.RData"))
    estimate = Assessment.of({})(stock, Request(forecast_errors=True))

    class Fitted:
        def fit(self, stock):
            return estimate

    settings = {"draws": 10_000, "biology_years": 3, "selectivity_years": 3, "mcse_repeats": 100}
    status_quo = [("fbar", estimate.quantities["fbar"][-1])] * 3
    made = forecast(stock, Fitted, constraints=status_quo, fmsy=0.316, blim=130_090, **settings)
    ours, errors = (table.set_index("basis").loc["F = Fmsy"] for table in made.further.values())
    for column, sams in SAITHE_BY_SAM.items():
        error = np.hypot(errors[column], np.std(sams, ddof=1) / 2)
        assert abs(ours[column] - np.mean(sams)) < 3 * error, column
    assert ours["fbar_discards"] == pytest.approx(0.017, abs=5e-4)
    once = forecast(
        stock, Fitted, constraints=status_quo, fmsy=0.316, deterministic=True, **settings
    )
    row = once.further["catch_options"].set_index("basis").loc["F = Fmsy"]
    assert dict(row[list(SAITHE_WITHOUT_ERRORS)]) == pytest.approx(SAITHE_WITHOUT_ERRORS, abs=1)
    ratios = [ours[column] / value for column, value in SAITHE_PUBLISHED.items()]
    assert ratios == pytest.approx([1.05, 0.96], abs=0.005)
