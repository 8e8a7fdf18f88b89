"""A pattern's scale on some catch fleets, with a truth that has no observation errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.errors import InputError
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.operating_model import Replicate, Streams
from tests.further_stocks import further_stock
from tests.support import small_stock

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    """A and B are known only as their sum in the first four years, and B has no age 1."""
    stock = further_stock(tmp_path_factory.mktemp("stock"), "fleets", gaps=False)
    true = np.nan_to_num(
        np.stack([f.on_axes(stock.years, stock.ages) for f in stock.catch_fleets], 1)
    )
    true[:4, :2] = stock.catch_sums[0].values[:, None] * [
        [1, 0.25, 0.25, 0.25],
        [0, 0.75, 0.75, 0.75],
    ]
    weights = (true * stock.fleet_tables["catch_weight"]).sum(axis=2).T
    series = {f"catch_fleet_{at}": each for at, each in enumerate(weights, 1)}
    quantities = {"fleet_catch_at_age": true, "catch": weights.sum(axis=0), **series}
    return Replicate(stock=stock, quantities=quantities)


def misreported(honest, **options):
    pattern = {"pattern": "scheme-b", "first_year": 2002, "last_year": 2009, **options}
    return OperatingModel.of({"misreporting": pattern}).misreport(honest, Streams(1, 1))


@given(st.floats(0, 4), st.sets(st.sampled_from(["A", "B", 3])))
def test_the_true_scales_turn_the_reported_catch_into_the_true(honest, kappa, fleets):
    data = misreported(honest, kappa=kappa, fleets=list(fleets))
    true, scales = honest.quantities["fleet_catch_at_age"], data.quantities["fleet_scale"]
    assert data.stock.catch_at_age * data.quantities["scale"] == pytest.approx(true.sum(axis=1))
    for at, name in enumerate(["A", "B", 3]):
        factor = 1 + kappa if name in fleets or not fleets else 1
        assert scales[[1, 2, 9, 10], at, 2] == pytest.approx([1, factor, factor, 1])
        assert data.stock.catch_fleets[at].values[-3, 2] * factor == pytest.approx(true[9, at, 2])
    assert data.stock.surveys == honest.stock.surveys


def test_moved_catch_keeps_the_total_at_the_ages_that_the_receiver_has(honest):
    data = misreported(honest, kappa=1, fleets=["C"], moved_to="B")
    true, (_, receiver, hider) = honest.quantities["fleet_catch_at_age"], data.stock.catch_fleets
    assert data.stock.catch_at_age[:, 1:] == pytest.approx(honest.stock.catch_at_age[:, 1:])
    assert data.quantities["scale"][:, 1:] == pytest.approx(1)
    assert hider.values[9] == pytest.approx(true[9, 2] / 2)
    assert receiver.values[-3, 1:] == pytest.approx((true[9, 1] + true[9, 2] / 2)[1:])
    assert data.stock.catch_at_age * data.quantities["scale"] == pytest.approx(true.sum(axis=1))


def test_bounds_lie_about_the_named_fleets_catch(honest):
    model = OperatingModel.of({"bounds": {"own": {"width": 1, "fleets": ["A", "C"]}}})
    bounds = model.misreport(honest, Streams(1, 1)).stock.catch_bounds["own"]
    assert bounds.lower[4:] == pytest.approx(honest.stock.of_fleets((1, 3)).counted_catch[4:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fleets": ["AB"]}, "unknown catch fleet 'AB'.*a number from 1 to 3"),
        ({"fleets": [0]}, "unknown catch fleet '0'"),
        ({"fleets": ["A"], "moved_to": 1}, "other than those that misreport"),
        ({"fleets": "A"}, "fleets: expected a list"),
    ],
)
def test_bad_fleets_are_named(honest, options, message):
    with pytest.raises(InputError, match=message):
        misreported(honest, **options)


def test_a_lone_fleet_is_the_first_and_has_nowhere_to_move_its_catch():
    honest = Replicate(stock=small_stock(), quantities={})
    assert misreported(honest, fleets=[1]).quantities["scale"][5, 0] == 1.5
    with pytest.raises(InputError, match="other than those that misreport"):
        misreported(honest, moved_to="catch")
