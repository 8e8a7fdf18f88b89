"""The rules, on a forecast whose every answer can be worked out by hand."""

from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import Estimate
from simstudy.management.harvest_rules import ConstantF, IcesRule
from simstudy.protocols.harvest_rule import ReferencePoints, Situation

POINTS = ReferencePoints(blim=50.0, bpa=100.0, f_advice=lambda: 0.4)


@dataclass(frozen=True)
class Plain:
    """The catch is 1000 F. Next year's SSB is `growth` times this year's, less 100 F."""

    start: float
    growth: float = 1.0

    @property
    def trigger_ssb(self):
        return self.start

    def fbar_at(self, catch):
        return catch / 1000

    def catch(self, fbar):
        return 1000 * fbar

    def next_ssb(self, fbar):
        return self.growth * self.start - 100 * fbar


def advice(rule, forecast, last=0.0):
    return rule.advise(
        Situation(
            year=2020, forecast=forecast, last_advice=last, reference=POINTS, estimate=Estimate()
        )
    )


@pytest.mark.parametrize(
    ("variant", "catches"),
    [
        ("A", [400, 400, 240, 160, 40]),
        ("B", [400, 400, 240, 100, 100]),
        ("C", [400, 400, 240, 160, 100]),
        ("advice", [400, 400, 100, 0, 0]),
    ],
)
def test_each_variant_at_each_level_of_ssb(variant, catches):
    found = [advice(IcesRule(variant=variant), Plain(ssb)) for ssb in (300, 100, 60, 40, 10)]
    assert found == pytest.approx(catches)


def test_below_blim_the_advice_is_the_most_that_rebuilds_to_it():
    rule = IcesRule(variant="advice", f_target=0.4, btrigger=100, blim=50)
    assert advice(rule, Plain(40, growth=1.5)) == pytest.approx(100)
    assert advice(rule, Plain(40, growth=3)) == pytest.approx(160)


@given(st.floats(1, 300), st.floats(0.1, 3), st.floats(0, 3000))
def test_the_advice_never_takes_the_stock_below_blim_whatever_its_ssb(start, growth, last):
    forecast, limits = Plain(start, growth), {"tac_limits": (0.8, 1.25)}
    catch = advice(IcesRule(variant="advice", **limits), forecast, last)
    room = max(10 * (growth * start - 50), 0)
    assert catch == pytest.approx(min(advice(IcesRule(**limits), forecast, last), room), abs=1e-6)


def test_tac_limits_apply_only_above_the_trigger_and_not_after_a_closure():
    rule = IcesRule(tac_limits=(0.8, 1.25))
    assert [advice(rule, Plain(200), last) for last in (100, 420, 1000, 0)] == [125, 400, 800, 400]
    assert advice(rule, Plain(50), 1000) == 200
    assert advice(ConstantF(f_target=0.1, tac_limits=(0.8, 1.25)), Plain(1), 1000) == 800
