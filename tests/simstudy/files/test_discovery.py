"""Folders as their owners keep them."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

from simstudy import InputError, read_stock, write_stock
from simstudy.errors import InputWarning
from tests.references import assess, check
from tests.support import FITS, edit, reference, shared, small_stock

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

STOCK = small_stock()
# Not SAM's defaults, so that taking those would show.
STOCK = replace(
    STOCK,
    configuration=replace(STOCK.configuration, f_correlation="independent"),
    f_before_spawning=STOCK.f_before_spawning + 0.25,
)
FLR_NAMES = {
    "cn": "canum",
    "cw": "weca",
    "sw": "west",
    "mo": "matprop",
    "nm": "natmor",
    "pf": "fprop",
    "pm": "mprop",
    "survey": "fleet",
}


def project(root, data=".", config="model.cfg"):
    write_stock(STOCK, root / data)
    (root / config).parent.mkdir(parents=True, exist_ok=True)
    (root / data / "model.cfg").rename(root / config)
    return root


@pytest.mark.parametrize(
    ("data", "config"),
    [
        ("data", "conf/model.cfg"),
        ("data", "model.cfg"),
        ("boot/data", "boot/initial/cfg/final.cfg"),
        ("bootstrap/initial/data", "bootstrap/initial/conf/model.cfg"),
        ("Input Data", "config/settings.txt"),
        (".", "cod2024.cfg"),
    ],
)
def test_the_root_and_the_data_folder_give_the_same_model(tmp_path, monkeypatch, data, config):
    root = project(tmp_path / "cod", data, config)
    monkeypatch.chdir(root / data)
    for given in (root, root / data, "."):
        stock = read_stock(given)
        assert stock.digests() == STOCK.digests()
        assert Path(stock.inputs.configuration).samefile(root / config)


def test_the_usual_names_are_taken_and_named(tmp_path):
    root = project(tmp_path)
    for old, new in FLR_NAMES.items():
        (root / f"{old}.dat").rename(root / f"{new}.txt")
    stock = read_stock(root)
    assert stock.digests() == STOCK.digests()
    assert all(f"{name}.txt" in " ".join(stock.inputs.notes) for name in FLR_NAMES.values())


def test_an_index_file_names_the_tables(tmp_path):
    root, names = project(tmp_path), ["survey.dat"]
    for number, (table, code) in enumerate({"cn": 2, "cw": 3, "sw": 4, "nm": 5, "mo": 6}.items()):
        edit(root / f"{table}.dat", lambda text, code=code: text.replace("1 2\n", f"1 {code}\n", 1))
        names.append((root / f"{table}.dat").rename(root / f"table{number}.txt").name.upper())
    (root / "cod.idx").write_text("Cod\n1\n" + "\n".join(f"C:\\vpa\\{name}" for name in names))
    assert read_stock(root).digests() == read_stock(root / "cod.idx").digests() == STOCK.digests()


def test_no_default_stands_in_for_a_table_that_the_index_lists(tmp_path):
    root = project(tmp_path)
    names = [(root / f"{old}.dat").rename(root / f"{new}.txt") for old, new in FLR_NAMES.items()]
    (root / "index.txt").write_text("Cod\n1\n" + "\n".join(path.name for path in names))
    (root / "fprop.txt").unlink()
    with pytest.raises(InputError, match=r"lists fprop\.txt, which does not exist.*--file pf="):
        read_stock(root)


def test_the_reference_folder_with_an_index_in_another_layout():
    with pytest.warns(InputWarning, match=r"not used .*ages -1 -1.*ssb\.txt"):
        stock = read_stock(shared("faults/unnamed-biomass-index"))
    assert [Path(path).name for path in stock.inputs.unused] == ["ssb.txt"]


def test_several_candidates_are_listed_until_one_is_chosen(tmp_path):
    root = project(tmp_path, "data", "conf/a.cfg")
    (root / "conf/b.cfg").write_text("$corFlag\n1\n")
    shutil.copy((root / "data/cn.dat").rename(root / "data/cn_A.dat"), root / "data/cn_B.dat")
    with pytest.raises(InputError, match=r"(?s)cn_A.dat and cn_B.dat.*--file.*a.cfg.*b.cfg"):
        read_stock(root)
    with pytest.warns(InputWarning, match="not used"):
        stock = read_stock(root, "conf/a.cfg", file={"cn": root / "data/cn_A.dat"})
    assert stock.digests() == STOCK.digests()
    assert {Path(path).name for path in stock.inputs.unused} == {"b.cfg", "cn_B.dat"}


def test_several_stocks_are_listed_and_never_mixed(tmp_path):
    project(tmp_path / "cod")
    write_stock(small_stock(seed=1), tmp_path / "ling")
    (tmp_path / "ling/model.cfg").unlink()
    with pytest.raises(InputError, match=r"cod and .*ling each hold a stock's data"):
        read_stock(tmp_path)
    with pytest.warns(InputWarning, match="SAM's defaults are used"):
        assert read_stock(tmp_path / "ling").inputs.configuration is None


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("tag.dat", "ReleaseY RecaptureY Yearclass\n"),
        ("catch_bounds.csv", "year,lower,upper\n"),
        ("varCatch.txt", "0.1 0.2 0.3\n"),
        ("pf.txt", "pf\n1 7\n2000 2011\n1 3\n3\n0.5\n"),
        ("src/model.R", "conf$corFlag <- 0\n"),
        ("ssb.txt", "Egg survey\n1 2 2\n'YEAR' 'VPA' 'EGG'\n2010 1 42.01\n2011 1 34.39\n"),
        ("larvae.ica", "Larvae\n1 2 2\n2010 1 42.01\n2011 1 34.39\n"),
        ("acoustic.csv", "survey;year;age;value\nspring;2010;1;3,5\nspring;2010;2;1,25\n"),
        ("surveys/eggs", "2010\t42.01\n2011\t34.39\n"),
        ("data/M at age.prn", "0.8 0.35 0.25 0.2\n"),
        ("recruits.xlsx", "PK"),
    ],
)
def test_what_looks_like_input_and_is_not_used_is_named(tmp_path, name, text):
    path = project(tmp_path) / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    (tmp_path / "notes.txt").write_text("Checked in May\nby 2 of us, who added 2010 and 2011\n")
    (tmp_path / "expected.json").write_text("[\n1,\n2,\n3,\n4\n]\n")
    (tmp_path / "results").mkdir()
    (tmp_path / "results/ssb.csv").write_text("year,ssb\n2010,42.01\n2011,34.39\n")
    with pytest.warns(InputWarning, match=f"not used.*{path.name}"):
        stock = read_stock(tmp_path)
    assert (stock.digests(), stock.inputs.unused) == (STOCK.digests(), (str(path),))


def test_a_saved_fit_nearby_is_mentioned(tmp_path):
    (project(tmp_path, "data") / "run").mkdir()
    shutil.copy(FITS, tmp_path / "run/model.RData")
    assert "model.RData lies nearby" in " ".join(read_stock(tmp_path / "data").inputs.notes)
    shutil.rmtree(tmp_path / "data")
    with pytest.raises(InputError, match=r"model\.RData lies nearby"):
        read_stock(tmp_path)


def read_real(name, *more, **keywords):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return read_stock(shared(f"folders/{name}"), *more, **keywords)


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("blue-whiting", None),
        ("blue-whiting/data", None),
        *(
            pytest.param(name, None, marks=pytest.mark.slow)
            for name in ("coastal-cod", "turbot", "faroe-cod", "mackerel-with-tags")
        ),
        pytest.param("spring-herring", "suggestedConf/conf05CorObs.cfg", marks=pytest.mark.slow),
    ],
)
def test_real_folders_give_sams_fit(name, config):
    expected = reference(f"folders/{name.removesuffix('/data')}/expected.json")
    stock = read_real(name, config)
    if name == "faroe-cod":
        # The reference sets these ages in R; the folder holds no configuration.
        stock = replace(stock, configuration=replace(stock.configuration, fbar_ages=(3, 7)))
    check(assess(stock), expected)


def test_real_folders_say_what_was_read():
    assert "SAM's defaults are used" in " ".join(read_real("turbot").inputs.warnings)
    assert "tag.dat" in " ".join(read_real("mackerel-with-tags").inputs.warnings)
    # The Fbar ages are those of SAM's defcon.
    faroe = read_real("faroe-cod")
    assert (Path(faroe.inputs.files["catch"]).name, faroe.configuration.fbar_ages) == (
        "cn2.dat",
        (5, 9),
    )
    with pytest.raises(InputError, match=r"(\.cfg.*){5}--config"):
        read_real("spring-herring")
    with pytest.raises(InputError, match=r"CANUM-inflated.txt and .*CANUM-reported.txt"):
        read_real("bluefin-reported")
    tuna = read_real("bluefin-reported", file={"cn": "bfte2014-CANUM-reported.txt"})
    assert Path(tuna.inputs.files["surveys"]).name == "index.txt"
