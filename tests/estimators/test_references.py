"""Whole stocks against fits made with SAM and TMB."""

import shutil
from dataclasses import replace

import pytest

import simstudy
from tests.references import assess, check
from tests.support import reference, shared, slow_cases, writable_copy

pytestmark = pytest.mark.filterwarnings("ignore:not used", "ignore:.*no configuration was read")


def read(name, config=None):
    return simstudy.read_stock(shared(f"stocks/{name}"), config)


@pytest.mark.slow
def test_plaice():
    estimate = assess(read("grand-bank-plaice"), estimator="perreault")
    expected = reference("stocks/grand-bank-plaice/expected.json")
    check(estimate, expected, nll=0.01, values=0.005, errors=0.03)
    assert len(estimate.parameters) == expected["parameter_count"]
    assert [p.label for p in estimate.parameters if p.at_boundary] == [
        "Fall age 4 to 5",
        "Fall age 6 to 7",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("bounds", ["informed", "intuitive", "uncensored"])
def test_mackerel(bounds):
    estimate = assess(read("atlantic-mackerel"), estimator="van-beveren", bounds=bounds)
    check(
        estimate, reference(f"stocks/atlantic-mackerel/expected-{bounds}.json"), 0.01, 0.005, 0.03
    )


@pytest.mark.parametrize(
    "name",
    [
        "north-sea-cod",
        "north-sea-herring",
        *slow_cases("north-sea-cod-scaled", "greenland-cod", "bluefin-tuna"),
        *slow_cases("arctic-haddock", "white-hake"),
    ],
)
def test_sam_stocks(name):
    expected = reference(f"stocks/{name}/expected.json")
    estimate = assess(read(name), expected)
    check(estimate, expected)
    assert [p.name for p in estimate.parameters] == [p["name"] for p in expected["parameters"]]
    assert [p.se for p in estimate.parameters] == pytest.approx(
        [p["se"] for p in expected["parameters"]], rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["default", "beverton-holt", "constant-recruitment", "unstructured", "ricker"]
)
def test_cod_variants(name):
    expected = reference(f"stocks/north-sea-cod/variants/{name}.json")
    estimate = assess(read("north-sea-cod", shared(f"stocks/north-sea-cod/variants/{name}.cfg")))
    if name in ("ricker", "beverton-holt"):
        assert estimate.nll == pytest.approx(expected["nll"], abs=0.01)
        assert [p.key for p in estimate.parameters if p.at_boundary] == ["rec_pars[log beta]"]
    else:
        check(estimate, expected)


@pytest.mark.parametrize("pattern", ["none", "fixed", "random-walk", "uniform"])
def test_replicates(pattern, tmp_path):
    folder = writable_copy(shared("stocks/north-sea-cod"), tmp_path / "cod")
    for name in ("cn.dat", "survey.dat"):
        shutil.copyfile(shared(f"replicates/{pattern}/{name}"), folder / name)
    for label, estimator in (("none", "sam"), ("fixed", "sam-fixed")):
        expected = reference(f"replicates/{pattern}/expected-{label}.json")
        check(assess(simstudy.read_stock(folder), expected, estimator), expected)


@pytest.mark.slow
def test_one_scale_on_real_cod():
    estimate = assess(read("north-sea-cod"), estimator="sam-fixed")
    assert estimate.nll == pytest.approx(295.09535, abs=1e-3)
    assert estimate.quantities["scale"][-11:, 0] == pytest.approx([1] + [1.1885] * 10, rel=1e-3)


def with_fleet(configuration, number, **changes):
    fleets = [
        replace(f, **changes) if at == number else f for at, f in enumerate(configuration.fleets)
    ]
    return replace(configuration, fleets=tuple(fleets))


# Each nll is SAM 0.12.0's, on the files that `write_stock` makes of that stock.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change", "nll"),
    [
        ("north-sea-cod", lambda c: replace(c, f_correlation="ar1", f_heavy_tail=0.1), 282.25821),
        (
            "north-sea-cod",
            lambda c: replace(c, n_heavy_tails=(0.2, 0.1, 0.1, 0.1, 0.05, 0)),
            296.92587,
        ),
        ("north-sea-herring", lambda c: replace(c, recruitment="ricker"), 565.07710),
        (
            "north-sea-cod",
            lambda c: with_fleet(
                with_fleet(
                    replace(c, recruitment="constant", recruitment_breaks=(1980, 1997)),
                    0,
                    plus_group=False,
                ),
                1,
                correlation="ar",
                gap_keys=(0, 0, 1, 1),
                heavy_tail=0.1,
            ),
            261.65893,
        ),
    ],
)
def test_entries_that_no_reference_stock_uses(name, change, nll):
    stock = read(name)
    assert assess(replace(stock, configuration=change(stock.configuration))).nll == pytest.approx(
        nll, abs=1e-3
    )
