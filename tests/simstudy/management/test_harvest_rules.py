"""The rules, on a forecast whose every answer can be worked out by hand."""

import math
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
    before_spawning: float = 0.0
    growth: float = 1.0

    def ssb(self, fbar):
        return self.start * math.exp(-self.before_spawning * fbar)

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
        ("advice", [400, 400, 240, 0, 0]),
    ],
)
def test_each_variant_at_each_level_of_ssb(variant, catches):
    found = [advice(IcesRule(variant=variant), Plain(ssb)) for ssb in (300, 100, 60, 40, 10)]
    assert found == pytest.approx(catches)


def test_below_blim_the_advice_is_the_most_that_rebuilds_to_it():
    rule = IcesRule(variant="advice", f_target=0.4, btrigger=100, blim=50)
    assert advice(rule, Plain(40, growth=1.5)) == pytest.approx(100)
    assert advice(rule, Plain(40, growth=3)) == pytest.approx(160)


@given(st.floats(1, 300), st.floats(0, 1))
def test_the_rule_holds_for_the_ssb_that_its_own_f_leaves(start, before_spawning):
    fbar = advice(IcesRule(), forecast := Plain(start, before_spawning)) / 1000
    assert fbar == pytest.approx(0.4 * min(1, forecast.ssb(fbar) / 100))


def test_tac_limits_apply_only_above_the_trigger_and_not_after_a_closure():
    rule = IcesRule(tac_limits=(0.8, 1.25))
    assert [advice(rule, Plain(200), last) for last in (100, 420, 1000, 0)] == [125, 400, 800, 400]
    assert advice(rule, Plain(50), 1000) == 200
    assert advice(ConstantF(f_target=0.1, tac_limits=(0.8, 1.25)), Plain(1), 1000) == 800
