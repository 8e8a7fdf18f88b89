"""Stating a default changes no study, and `compare-runs` names every setting that differs."""

from dataclasses import is_dataclass, replace

import numpy as np
import pytest

from simstudy import InputError
from simstudy.closed_loop.procedure import AdviceOptions, LoopSettings
from simstudy.management.projection import ForecastSettings
from simstudy.options import as_plain, option_defaults
from simstudy.plugins.assessment import Assumptions
from simstudy.plugins.building import registered
from simstudy.reporting.runs import Runs
from simstudy.stock.selection import WINDOW_OPTIONS
from simstudy.store.upgrade.studies import stored_hashes
from simstudy.study.changes import kept_cells
from simstudy.study.defaults import Defaults
from simstudy.study.design import SIDES
from simstudy.study.loading import load_study
from tests.loops import RULE, cod, document

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")


def defaults_of(*classes):
    found = {name: value for cls in classes for name, value in option_defaults(cls).items()}
    return {name: as_plain(value) for name, value in found.items() if value is not None}


def keeps_its_fits(old, new):
    old, new = (load_study(study, stock=cod()) for study in (old, new))
    cells = kept_cells(new, old.resolved(), stored_hashes(old.stock))
    return cells == {cell: cell for cell in old.design.cells()}


FORECAST = defaults_of(ForecastSettings)


@pytest.mark.parametrize(
    "stated",
    [
        document(forecast={"draws": 1000}),
        document(forecast=FORECAST, max_f=2),
        document(rule=RULE | defaults_of(AdviceOptions) | {"rule": "ices", "forecast": FORECAST}),
        document({"truth": {"options": {"survey_likelihood": {"likelihood": "lognormal"}}}}),
        document({"misreporting": {"pattern": "none", "fleets": []}, "bounds": {}}),
        document(estimator={"model": "perfect", **defaults_of(Assumptions)}),
    ],
)
def test_a_default_may_be_stated_or_left_out(stated):
    assert keeps_its_fits(document(), stated) and keeps_its_fits(stated, document())


@pytest.mark.parametrize("name", sorted(registered("estimator")))
def test_every_default_of_an_estimator_is_left_out(name):
    stated = defaults_of(registered("estimator")[name].load())
    assert not [value for value in stated.values() if is_dataclass(value)]
    defaults = Defaults(SIDES, {})
    assert defaults.left_out("estimator", {"model": name, **stated}).keys() <= {"model"}
    truth = defaults.left_out("operating_model", {"truth": {"model": name, "options": stated}})
    assert truth["truth"].keys() <= {"model"}


def test_what_only_looks_like_a_default_is_a_change():
    few = {"forecast": {"draws": 50}}
    assert keeps_its_fits(document(**few), document(rule=RULE | few, **few))
    with pytest.raises(InputError, match=r"rule\.forecast was absent"):
        keeps_its_fits(document(**few), document(rule=RULE | {"forecast": FORECAST}, **few))
    # In a loop, a window begins with the managed years unless its years are stated.
    pattern = {"pattern": "fixed"}
    window = {WINDOW_OPTIONS[0]: defaults_of(registered("pattern")["fixed"].load())["last_years"]}
    with pytest.raises(InputError, match="last_years was absent"):
        keeps_its_fits(
            document({"misreporting": pattern}), document({"misreporting": pattern | window})
        )


def test_an_optional_part_of_the_data_cannot_come_or_go():
    plain = load_study(document(), stock=cod())
    other = replace(plain, stock=replace(cod(), m_factor=np.ones(len(cod().years))))
    for old, new in ((plain, other), (other, plain)):
        with pytest.raises(InputError, match="data differ in m_factor"):
            kept_cells(new, old.resolved(), stored_hashes(old.stock))


class Stored:
    """As much of a cube as a comparison of studies reads."""

    def __init__(self, document, data_hash="same"):
        study = load_study(document, stock=cod())
        self.study, self.kind, self.layout = study.resolved(), study.kind, self
        self.sizes = {"replicate": study.settings.replicates}
        self.attributes = {"simstudy_version": "1", "stock_name": "cod", "data_hash": data_hash}


def differences(first, second):
    return " ".join(Runs({"a": first, "b": second}, {}).differences())


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (document(blim=150_000), "closed_loop.blim: 200000 in a; 150000 in b"),
        (document(max_f=1.5), "closed_loop.max_f: 2 in a; 1.5 in b"),
        (document(first_catch=50_000), "closed_loop.first_catch: absent in a; 50000 in b"),
        (document(forecast={"draws": 50}), "closed_loop.forecast.draws: 1000 in a; 50 in b"),
        (document() | {"periods": {"short": [2016, 2017]}}, "periods.short: [2016, 2020] in a"),
        (document() | {"seed": 2}, "seed: 1 in a; 2 in b"),
        (document() | {"replicates": 7}, "replicates: 100 in a; 7 in b"),
        (document(rule=RULE | {"f_target": 0.3}), "the options of the management “rule”"),
        (document(rule=RULE | {"f_target": [0.3, 0.4]}), "f_target: absent in a; [0.3, 0.4] in b"),
    ],
)
def test_a_comparison_names_each_setting_that_differs(other, words):
    assert words in differences(Stored(document()), Stored(other))


def test_a_comparison_names_other_data_and_later_settings_but_no_stated_default():
    stated = document(
        rule=RULE | defaults_of(AdviceOptions), **defaults_of(LoopSettings) | {"years": 6}
    )
    assert differences(Stored(document()), Stored(stated | {"title": "Other"})) == ""
    other = Stored(document(), data_hash="other")
    other.study["closed_loop"]["of_a_later_release"] = 3
    said = differences(Stored(document()), other)
    assert "the stock: cod (data same) in a" in said and "of_a_later_release: absent in a" in said
