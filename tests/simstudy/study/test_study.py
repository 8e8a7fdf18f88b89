import numpy as np
import pytest

from simstudy import InputError
from simstudy.bundled import bundled_studies, study_template
from simstudy.study.loading import load_study

HEAD = 'stock = "north-sea-cod"\n'
HONEST, SAM = "[operating_models.none]\n", "[estimators.sam]\n"
FIXED = '[estimators.fixed]\nmodel = "sam-fixed"\n'


def load(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return load_study(tmp_path / "study.toml", **overrides)


@pytest.mark.parametrize("source", [*bundled_studies(), study_template()])
def test_bundled_studies_are_valid_and_resolve_to_themselves(source):
    study = load_study(source)
    assert load_study(study.resolved()).resolved() == study.resolved()


def test_a_users_folders_do_not_hide_a_bundled_study(tmp_path, monkeypatch):
    for name in ("experiments", "misreporting", "north-sea-cod"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path)
    assert load_study("misreporting").design.shape == (4, 3)


def test_a_list_makes_a_factor_unless_the_option_takes_a_list(tmp_path):
    pattern = (
        'misreporting = { pattern = "fixed", last_years = [5, 10], high = { factor = "most" } }\n'
    )
    text = f"{HEAD}factors.most = {{ low = 2, high = 9 }}\n{HONEST}{pattern}"
    text += f"{FIXED}last_years = [4, 8, 12]\nage_groups = [1, 3]"
    design = load(tmp_path, text).design
    assert {name: factor.labels for name, factor in list(design.factors.items())[2:]} == {
        "most": ("low", "high"),
        "operating_model_last_years": (5, 10),
        "estimator_last_years": (4, 8, 12),
    }
    assert design.data_factors == ("operating_model", "most", "operating_model_last_years")
    cell = (0, 0, 1, 0, 2)
    assert design.table("operating_model", cell)["misreporting"] == {
        "pattern": "fixed",
        "last_years": 5,
        "high": 9,
    }
    assert design.table("estimator", cell) == {
        "model": "sam-fixed",
        "last_years": 12,
        "age_groups": [1, 3],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(tmp_path, encoding):
    assert (
        load(
            tmp_path, f'title = "Ørsted"\n{HEAD}{HONEST}{SAM}'.replace("\n", "\r\n"), encoding
        ).settings.title
        == "Ørsted"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"replicats = 3\n{HEAD}{HONEST}{SAM}",
            "unknown key 'replicats'; did you mean 'replicates'",
        ),
        (f'{HEAD}{HONEST}{SAM}model = "sam-fxed"', r"\[estimators.sam\].*did you mean 'sam-fixed'"),
        (f"{HEAD}{HONEST}{FIXED}last_year_s = 4", "did you mean 'last_years'"),
        (f'{HEAD}{HONEST}{FIXED}last_years = "ten"', "last_years: expected a whole number"),
        (f'{HEAD}{HONEST}misreporting = "unifrom"\n{SAM}', "did you mean 'uniform'"),
        (f'{HEAD}{HONEST}misreporting = {{ pattern = "fixed", low = 11 }}\n{SAM}', "low <= high"),
        (f"{HEAD}{HONEST}truth.options.m_shift = 1\n{SAM}", "truth: unknown option 'm_shift'"),
        (f"{HEAD}{HONEST}truht = 1\n{SAM}", "did you mean 'truth'"),
        (f'{HEAD}{HONEST}{SAM}model = "os:system"', "is not a valid estimator"),
        (f'{HEAD}{HONEST}{SAM}model = "absent.py:Mine"', "cannot load"),
        (f"{HEAD}{HONEST}{FIXED}last_years = [5, 5]", "appears twice"),
        (f'{HEAD}{HONEST}{FIXED}last_years = {{ factor = "w" }}', "unknown factor 'w'"),
        (f"{HEAD}factors.year = [1]\n{HONEST}{SAM}", "'year' is reserved"),
        (f"{HEAD}factors.spare = [1]\n{HONEST}{SAM}", "no option uses it"),
        (f"{HEAD}replicates = 0\n{HONEST}{SAM}", "at least 1"),
        (f"{HEAD}replicates = 10_000_000\n{HONEST}{SAM}", "past the limit"),
        (f"{HEAD}replicates = true\n{HONEST}{SAM}", "whole number"),
        (f"{HEAD}peels = 50\n{HONEST}{SAM}", "fewer than 3 years"),
        (f"{HEAD}periods.late = [2010, 2030]\n{HONEST}{SAM}", "must lie within"),
        (f"{HEAD}seed = 1,5\n{HONEST}{SAM}", "line 2"),
        (f"{HEAD}{HONEST}", r"at least one \[estimators"),
        (f"{HONEST}{SAM}", "needs `stock`"),
        (f'stock = "~nobody-at-all/cod"\n{HONEST}{SAM}', "no file or folder"),
        (f'{HEAD}file = "cn.dat"\n{HONEST}{SAM}', "file: expected a table"),
        (f'{HEAD}object = "fit"\n{HONEST}{SAM}', "a built-in stock takes no object"),
        (f'stock = "north-sea-cot"\n{HONEST}{SAM}', "did you mean 'north-sea-cod'"),
    ],
)
def test_faults_name_the_file_the_place_and_the_nearest(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        load(tmp_path, text)


def test_an_estimator_flag_also_sets_the_truths_model_and_its_own_options():
    options = {"m_multiplier": 2, "age_groups": [1, 3], "last_years": [5, 10]}
    resolved = load_study("self-test", estimator="sam-fixed", options=options).resolved()
    assert resolved["estimators"] == {
        "sam-fixed": {"model": "sam-fixed", **options, "last_years": {"factor": "last_years"}}
    }
    assert resolved["operating_models"]["conditional"]["truth"] == {
        "kind": "conditional",
        "model": "sam-fixed",
        "options": {"age_groups": [1, 3]},
    }


@pytest.mark.parametrize("levels", [np.arange(5, 8), range(5, 8), list(np.arange(5, 8))])
def test_a_study_from_python_takes_numpy_values_and_none(levels):
    def study(years, seed):
        fixed = {"model": "sam-fixed", "last_years": years, "first_year": None}
        tables = {"operating_models": {"none": {}}, "estimators": {"fixed": fixed}}
        return load_study(tables, stock="north-sea-cod", seed=seed).resolved()

    assert study(levels, np.int64(3)) == study([5, 6, 7], 3)
