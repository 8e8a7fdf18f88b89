"""Reading and writing several catch fleets, tags and modelled biology."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.sam.estimator import Sam
from simstudy import InputError, read_stock, write_stock
from simstudy.errors import InputWarning
from simstudy.stock.statement import inputs_record, statement_rows
from tests.further_stocks import VARIANTS, further_folder, further_stock
from tests.support import edit, shared

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")


@pytest.mark.parametrize("name", VARIANTS)
def test_a_folder_is_written_and_read_back_whole_and_so_is_its_peel(name, tmp_path):
    stock = further_stock(tmp_path, name)
    write_stock(stock, tmp_path / "whole")
    assert read_stock(tmp_path / "whole").digests() == stock.digests()
    write_stock(stock.peel(2), tmp_path / "peel")
    found, expected = (
        Sam().problem(each) for each in (read_stock(tmp_path / "peel"), stock.peel(2))
    )
    for term, table in expected.observed.items():
        assert np.sort(found.observed[term][np.isfinite(found.observed[term])]) == pytest.approx(
            np.sort(table[np.isfinite(table)])
        )


@pytest.mark.parametrize(
    "name",
    [
        *(f"{name}.RData" for name in ("mack", "WBSS", "nscod-sum", "herringVar", "nscodXtraSd")),
        *("nscodFidx-10.RData", "nscodsw-2.RData", "nscodbiopro.RData", "cod-ns-2021.rds"),
    ],
)
def test_a_saved_fit_is_the_same_problem_as_a_folder(name, tmp_path):
    stock = read_stock(shared(f"fits/{name}"))
    write_stock(stock, tmp_path)
    found, expected = Sam().problem(read_stock(tmp_path)), Sam().problem(stock)
    assert found.model == expected.model
    for part in ("observed", "covariates", "masks"):
        for key, table in getattr(expected, part).items():
            np.testing.assert_allclose(getattr(found, part)[key], table, 1e-12, err_msg=key)


def test_the_catch_is_the_total_of_the_fleets_and_their_sum(tmp_path):
    stock = further_stock(tmp_path, "fleets")
    a, b, c = (np.nan_to_num(each.values) for each in stock.catch_fleets)
    assert stock.catch.values[4:] == pytest.approx(a + b + c[4:])
    assert stock.catch.values[:4] == pytest.approx(
        np.nan_to_num(stock.catch_sums[0].values) + c[:4]
    )
    weights = stock.fleet_tables["catch_weight"][4:]
    assert stock.counted_catch[4:] == pytest.approx(
        np.nansum(np.stack([a, b, c[4:]], axis=1) * weights, axis=(1, 2))
    )
    doubled = stock.with_catch(2 * stock.catch_at_age)
    for before, after in zip(stock.fleets, doubled.fleets, strict=True):
        factor = 1 if before.is_survey else 2
        assert after.values == pytest.approx(factor * before.values, nan_ok=True)
    rows = dict(statement_rows(inputs_record(stock)))
    assert rows["catch fleet names"] == "A; B; C; AB (the sum of 1 and 2)"
    assert rows["catch weight of B"].endswith("cw_2.dat")


def test_names_of_fleets_stay_text_in_their_list(tmp_path):
    stock = further_stock(tmp_path, "fleet-weights")
    first, second, *others = stock.fleets
    named = [replace(first, name="=1+1"), replace(second, name='nets; "set", 2'), *others]
    write_stock(stock.with_fleets(named), tmp_path / "out")
    names = [each.name for each in read_stock(tmp_path / "out").catch_fleets]
    assert names == ["fleet =1+1", "nets; 'set', 2"]


def test_tags_are_read_only_if_the_configuration_or_the_user_asks(tmp_path):
    folder = further_folder(tmp_path, "tags")
    tags = read_stock(folder).tags
    assert (tags.year[0], tags.age[0], tags.scanned[0], tags.released[0]) == (2002, 2, 9500, 900)
    assert np.nanmax(np.where(np.isnan(tags.peel(2).recaptured), 0, tags.year)) == 2006
    edit(folder / "model.cfg", lambda text: text.replace("-1 -1 -1 -1\n", "", 1))
    with pytest.warns(InputWarning, match=r"not used \(tag recaptures.*--file tag=PATH.*tag.dat"):
        assert read_stock(folder).tags is None
    (folder / "tag.dat").rename(folder / "marks.csv")
    edit(folder / "marks.csv", lambda text: text.replace(" ", ";") + "1990;1991;1988;10;10;0;1\n")
    with pytest.warns(InputWarning, match=r"marks.csv, line 44: this row is left out \(1 in all"):
        named = read_stock(folder, file={"tag": "marks.csv"})
    assert list(named.tags.recaptured) == list(tags.recaptured)
    assert named.configuration.tag_keys == (0, 1)


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "message"),
    [
        ("tags", "tag.dat", "R r", "r R", "line 1: expected the header ReleaseY"),
        ("tags", "tag.dat", "2002 2003 2000 9500", "2002 2003 2000", "tag.dat, line 2"),
        ("tags", "tag.dat", "2002 2003 2000 9500", "2002 2003 2000 9 500", "line 2: 8 numbers"),
        ("tags", "tag.dat", "2002 2003 2000", "2002 2001 2000", "line 2: the recapture is earlier"),
        (
            "tags",
            "tag.dat",
            "2002 2003 2000 9500",
            "2002 2003 2000 NA",
            "line 2: the numbers scanned",
        ),
        ("fleets", "catch-fleets.csv", "1+2", "1+4", "line 5: sum_of must give the numbers"),
        ("fleets", "catch-fleets.csv", "B,cn_2", "A,cn_2", "line 3: each fleet needs a name"),
        ("fleets", "catch-fleets.csv", "B,cn_2", "\x1bB,cn_2", "line 3: the name .* be printed"),
        ("fleets", "catch-fleets.csv", "cn_2", "cn_1", "line 3: each fleet needs a file"),
        ("fleets", "catch-fleets.csv", "cw_2.dat", "", "'B' needs a file in the column cw"),
        ("fleets", "catch-fleets.csv", "cn_2", "cn_9", "cn_9.dat"),
        ("fleets", "catch-fleets.csv", "C,", "trawl,", "two fleets have the name 'trawl'"),
        ("fleets", "model.cfg", "5 6 7 7", "4 5 6 6", "must number each catch fleet's F after"),
        ("fleets", "model.cfg", "2 0 1", "3 0 1", "separable F needs one catch fleet"),
        ("fleets", "model.cfg", "2 0 1", "2 0", "corFlag has 2 values, but needs 1 or 3"),
        ("separable", "model.cfg", "2 2005 3 1", "1 2003 2 1", "a second key in 2003 at age 2"),
        ("separable", "model.cfg", "2 2005 3 1", "3 2005 3 1", "needs a fleet's number"),
        ("separable", "model.cfg", "-1 -1 -1 -1", "3 4 5 5", "catch-fleets.csv"),
        ("biology", "model.cfg", "$matureModel\n1", "$matureModel\n0", "mo.dat, line 6: .*missing"),
        ("biology", "model.cfg", "$matureModel\n1", "$matureModel\n3", "matureModel is 3"),
        ("biology", "model.cfg", "0 1 1 1", "NA NA NA NA", r"needs keys in \$keyMortalityMean"),
        (
            "biology",
            "model.cfg",
            "$fbarRange",
            "$keyMortalityCovariate\n0\n$fbarRange",
            "a covariate",
        ),
        ("biology", "sw.dat", "NA", "0", "stock weight in 2004 at age 2 is 0"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, name, file, old, new, message):
    folder = further_folder(tmp_path, name)
    assert old in (folder / file).read_text("utf-8")
    edit(folder / file, lambda text: text.replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        read_stock(folder)


def test_a_saved_fits_gaps_are_refused_without_their_process_model():
    with pytest.raises(InputError, match="maturity in 1963 at age 1 is missing"):
        read_stock(shared("fits/cod-ns-2021.rds"), "defaults")
