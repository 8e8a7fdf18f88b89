"""Stock folders as people save them: the same stock, or a message with the file and the line."""

import contextlib
import random
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import InputError, read_stock, write_stock
from simstudy.errors import InputWarning
from simstudy.files.sam.defaults import default_configuration
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import CatchBounds
from tests.support import edit, shared, small_stock


@pytest.fixture
def folder(tmp_path):
    stock = small_stock()
    bounds = CatchBounds(stock.reported_catch, 1.5 * stock.reported_catch)
    write_stock(
        replace(stock, catch_bounds={"": bounds}, environment=np.arange(12) / 8), tmp_path / "s"
    )
    return tmp_path / "s"


def in_rows(change, first=5):
    """Apply it to the lines after a table's header."""
    return lambda text: "\n".join(
        change(line) if at >= first and line else line for at, line in enumerate(text.split("\n"))
    )


def at_line(number, new):
    return lambda text: "\n".join(
        new if at == number else line for at, line in enumerate(text.split("\n"), 1)
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*code page")
def test_encodings_and_line_ends(folder, encoding):
    clean = read_stock(folder).digests()
    for path in folder.iterdir():
        edit(
            path,
            lambda text: text.replace("catch numbers", "fångst… Ø").replace("\n", "\r\n"),
            encoding,
        )
    assert read_stock(folder).digests() == clean


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(" ", ", "),
        lambda text: text.replace(" ", ";").replace(".", ","),
        lambda text: text.replace(".", ","),
        lambda text: text.replace("\n", "\n\n  \n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", ",,,\n") + ",,,\n",
        lambda text: text + "Checked by the working group\n\x1a",
        lambda text: "# a comment\n" + text,
        lambda text: "\n" + text.split("\n", 1)[1],
        in_rows(lambda line: line + " provisional, see 3"),
        in_rows(lambda line: line + " 99", first=6),
        in_rows(lambda line: " ".join(f"{float(word):.17E}" for word in line.split()), first=6),
    ],
)
@pytest.mark.filterwarnings("ignore:.*surplus")
def test_forms_of_a_table_and_a_survey(folder, change):
    clean = read_stock(folder).digests()
    for name in ("cn.dat", "survey.dat"):
        edit(folder / name, change)
    assert read_stock(folder).digests() == clean


def test_prefixes_and_letter_case(folder):
    clean = read_stock(folder).digests()
    for path in list(folder.iterdir()):
        path.rename(folder / f"Cod_{path.name.upper()}")
    (folder / "._Cod_CN.DAT").write_bytes(b"\x00\x05")
    assert read_stock(folder).digests() == clean


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("2\n0.1 0.2 0.3", np.array([[0.1, 0.2, 0.3]])),
        ("3\n0.25", 0.25),
        ("5\n" + "\n".join(f"{year / 10}" for year in range(12)), np.arange(12)[:, None] / 10),
        ("5\n" + " ".join(f"{year / 10}" for year in range(12)), np.arange(12)[:, None] / 10),
    ],
)
def test_layout_codes(folder, body, expected):
    (folder / "nm.dat").write_text(f"M\n1 5\n2000 2011\n1 3\n{body}\n")
    assert (read_stock(folder).natural_mortality == np.broadcast_to(expected, (12, 3))).all()


def test_effort_divides_and_gaps_are_missing(folder):
    edit(folder / "survey.dat", at_line(7, "4 8 NA -1"))
    assert read_stock(folder).surveys[0].values[0] == pytest.approx(
        [2, np.nan, np.nan], nan_ok=True
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").upper(),
        lambda text: "Bounds, in tonnes\n\n" + text + ",,\n",
        lambda text: "\n".join(
            ",".join(f'"{cell}"' for cell in line.split(",")[::-1]) for line in text.split()
        ),
    ],
)
def test_forms_of_a_yearly_table(folder, change):
    clean = read_stock(folder).digests()
    edit(folder / "catch-bounds.csv", change)
    assert read_stock(folder).digests() == clean


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("cn.dat", at_line(8, "1.5 2.5"), r"cn.dat, line 8: .*short"),
        ("cn.dat", at_line(8, "1.5,,2.5,3.5"), r"line 8: .*empty"),
        ("cn.dat", at_line(8, "1.5 2,5 3.5"), r"line 8: .*decimal comma"),
        ("cn.dat", at_line(8, "1.5 2.5x 3.5"), r"line 8: .*'2.5x'"),
        ("cn.dat", at_line(8, "1.5 inf 3.5"), r"line 8: .*'inf'"),
        ("cn.dat", at_line(3, "2000 2010"), r"line 17: one row more"),
        ("cn.dat", at_line(3, "2000 2012"), r"line 17: the rows end"),
        ("cn.dat", at_line(3, "2000 99999999"), r"line 3: .*limit of 300"),
        ("cn.dat", at_line(4, "1 5000"), r"line 4: .*limit of 60"),
        ("cn.dat", at_line(5, "4"), r"line 5: the layout code"),
        (
            "nm.dat",
            lambda text: "M\n1 5\n2000 2011\n1 3\n3\n0,2\n",
            r"nm.dat, line 6: .*decimal comma",
        ),
        ("nm.dat", at_line(3, "2001 2012"), r"nm.dat, line 3: it covers years 2001 to 2012"),
        ("mo.dat", at_line(7, "20 60 100"), r"mo.dat, line 7: maturity in 2001 .*above 1"),
        ("sw.dat", at_line(6, "1 NA 2"), r"sw.dat, line 6: .*age 2 is missing"),
        ("survey.dat", at_line(5, "1 1 3 4"), r"survey.dat, line 5: the season"),
        ("survey.dat", at_line(5, "1 1 0.9 0.1"), r"line 5: .*ends before it starts"),
        ("survey.dat", at_line(4, "0 11"), r"survey.dat, line 4: 'trawl' has the years 0 to 11"),
        ("survey.dat", in_rows(lambda line: line[2:], 6), r"^[^\n]*line 7: .*effort[^\n]*$"),
        ("survey.dat", in_rows(lambda line: "1 " + line.split()[1], 6), r"line 6: .*ages -1 -1"),
        (
            "cn.dat",
            lambda text: at_line(8, "1\t\t3\t4")(in_rows(lambda line: "1\t2\t3\t4")(text)),
            r"cn.dat, line 8: column 2 is empty",
        ),
        (
            "catch-bounds.csv",
            at_line(3, "2001,5,4"),
            r"bounds.csv, line 3: the upper bound is below",
        ),
        ("catch-bounds.csv", at_line(3, "2000,4,5"), r"line 3: the year 2000 appears twice"),
        ("catch-bounds.csv", at_line(3, "2001,4,5,6,5"), r"line 3: 5 columns"),
        (
            "catch-bounds.csv",
            lambda text: "year;lower;upper\n2001;1,200;2,400",
            r"line 2: .*thousands",
        ),
        (
            "model.cfg",
            lambda text: text + "$stockWeightModel\n1",
            r"line \d+: \$stockWeightModel is switched on",
        ),
        (
            "model.cfg",
            lambda text: text + '$obsLikelihoodFlag\n"LN" "ALN"',
            r"\$obsLikelihoodFlag is switched on",
        ),
        ("model.cfg", lambda text: text.replace("$corFlag", "$corflag"), r"did you mean \$corFlag"),
        (
            "model.cfg",
            lambda text: text.replace("ModelCode\n0", "ModelCode\n50"),
            r"\$stockRecruitmentModelCode is 50",
        ),
        ("model.cfg", lambda text: text.replace("$maxAge\n3", "$maxAge\n4"), r"\$maxAge disagrees"),
        (
            "model.cfg",
            lambda text: text.replace("0 1 1\n-1 -1 -1", "0 1 1\n2 2 2", 1),
            r"gives F to more fleets than the 1 whose catch was read",
        ),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(folder, name, change, message):
    edit(folder / name, change)
    with pytest.raises(InputError, match=message):
        read_stock(folder)


def test_all_faults_come_at_once(folder):
    (folder / "old_sw.dat").write_text("")
    (folder / "mo.dat").unlink()
    edit(folder / "cn.dat", at_line(8, "1"))
    edit(folder / "model.cfg", lambda text: text + "$keyScaleMModel\n1")
    with pytest.raises(InputError) as caught:
        read_stock(folder)
    assert all(
        word in str(caught.value) for word in ("old_sw.dat", "mo.dat", "line 8", "keyScaleMModel")
    )


def test_r_code_in_a_comment_is_not_run_and_not_passed_over_in_silence(folder):
    edit(folder / "cn.dat", lambda text: text + f"#' @ file.create('{folder}/made')\n")
    with pytest.warns(InputWarning, match="line 18"):
        read_stock(folder)
    assert not (folder / "made").exists()


@pytest.mark.parametrize("mark", ["#'@weight", "##' @ weight", "  #'\t@cov"])
def test_every_form_of_r_code_points_to_the_saved_fit(folder, mark):
    edit(folder / "survey.dat", lambda text: f"{text}{mark} 1\n")
    with pytest.warns(InputWarning, match="line 19.*SAM's fit differs.*saved fit"):
        read_stock(folder)


def test_an_empty_configuration_is_not_taken_for_the_defaults_in_silence(folder):
    (folder / "model.cfg").write_text("# To be written\n")
    with pytest.warns(InputWarning, match="model.cfg: it holds no entry, so SAM's defaults"):
        assert read_stock(folder).configuration == small_stock().configuration


def test_a_fleet_is_found_however_its_accents_are_stored(folder):
    edit(folder / "survey.dat", lambda text: text.replace("trawl", "tr\u00e5l"))
    survey = read_stock(folder).surveys[0]
    row = f"tra\u030al,{survey.years[0]},{survey.ages[0]},2.5"
    (folder / "observation-weights.csv").write_text(f"fleet,year,age,weight\n{row}\n", "utf-8")
    assert read_stock(folder).surveys[0].weights[0, 0] == 2.5


def test_a_guessed_code_page_is_mentioned(folder):
    edit(folder / "survey.dat", lambda text: text.replace("trawl", "trål"), "cp1252")
    with pytest.warns(InputWarning, match="survey.dat, line 3.*Windows-1252"):
        assert read_stock(folder).surveys[0].name == "trål"


@pytest.mark.parametrize("space", [" ", "\u00a0", "\u202f", "'"])
def test_thousands_that_a_spreadsheet_has_grouped(folder, space):
    text = "year;lower;upper\n2001;4_300;7_500,5\n".replace("_", space)
    (folder / "catch-bounds.csv").write_text(text, "utf-8")
    bounds = read_stock(folder).catch_bounds[""]
    assert (bounds.lower[1], bounds.upper[1]) == (4300, 7500.5)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(
            "$obsCorStruct", '$obsCorStruct | Possible values are: "ID" "AR"'
        ),
        lambda text: text + "$seasonTimes\n0 1\n$seasonFirstYear\n-Inf\n$fecundityScaling\n1\n",
        lambda text: text + "$keyStockWeightMean\n0 1 2\n$hockeyStickCurve\n20\n$keyXtraSd\n",
        lambda text: text.replace("$keyVarLogN\n0 1 1", "$keyVarLogN\n0 1 1 1 1"),
        lambda text: text.replace("0 1 1\n-1 -1 -1", "0 1 1 -1\n-1 -1 -1 -1", 1),
        lambda text: text.replace("$fracMixF\n0.0\n", ""),
    ],
)
def test_configurations_of_any_age(folder, change):
    clean, before = read_stock(folder).digests(), (folder / "model.cfg").read_text()
    edit(folder / "model.cfg", change)
    assert (folder / "model.cfg").read_text() != before
    assert read_stock(folder).digests() == clean


@pytest.mark.parametrize(
    ("name", "fbar"),
    [
        ("north-sea-cod", (4, 6)),
        ("north-sea-herring", (3, 7)),
        ("greenland-cod", (6, 9)),
        ("arctic-haddock", (6, 11)),
    ],
)
def test_default_fbar_ages_are_sams(name, fbar):
    stock = read_stock(shared(f"stocks/{name}"))
    assert default_configuration(stock.ages, stock.fleets, stock.catch_weight).fbar_ages == fbar


@pytest.mark.filterwarnings("ignore:not used")
def test_no_file_gives_sams_default_configuration():
    stock = read_stock(
        shared("stocks/north-sea-cod"), shared("stocks/north-sea-cod/variants/default.cfg")
    )
    assert (
        default_configuration(stock.ages, stock.fleets, stock.catch_weight) == stock.configuration
    )


@given(st.integers(3, 15), st.integers(2, 6), st.integers(0, 999), st.data())
def test_a_written_stock_reads_back_the_same(tmp_path_factory, years, ages, seed, data):
    stock, rng = small_stock(years, ages, seed), np.random.default_rng(seed)
    catch = stock.catch_at_age
    catch[1:][rng.random(catch[1:].shape) < 0.2] = data.draw(
        st.sampled_from([np.nan, 0.0, 1e-300, 1e300])
    )
    index = Fleet.survey(
        "egg survey", stock.years[1:], None, rng.random((years - 1, 1)), data.draw(st.floats(0, 1))
    )
    stock = replace(stock.with_catch(catch), surveys=(*stock.surveys, index))
    settings = default_configuration(stock.ages, stock.fleets)
    fleets = (
        replace(
            settings.fleets[0],
            correlation="ar",
            gap_keys=(0,) * (ages - 1),
            variance_link_keys=(0,) * ages,
        ),
        replace(
            settings.fleets[1],
            correlation="unstructured",
            plus_group=data.draw(st.booleans()),
            heavy_tail=0.1,
        ),
        replace(
            settings.fleets[2],
            biomass=data.draw(st.sampled_from(["ssb", "catch", "fishable", "total"])),
        ),
    )
    scales = (
        {"scaled_years": (2001,), "scale_keys": ((0,) * ages,)} if data.draw(st.booleans()) else {}
    )
    kind = data.draw(st.sampled_from(["random-walk", "ricker", "beverton-holt", "constant"]))
    settings = replace(
        settings,
        fleets=fleets,
        recruitment=kind,
        recruitment_breaks=(2001.5,) * (kind == "constant"),
        **scales,
    )
    stock = replace(
        stock,
        configuration=settings,
        catch_bounds={"open": CatchBounds(np.ones(years), np.full(years, np.inf))},
    )
    target = tmp_path_factory.mktemp("written")
    write_stock(stock, target)
    assert read_stock(target).digests() == stock.digests()


def test_the_writer_overwrites_nothing(folder):
    with pytest.raises(InputError, match="not an empty folder"):
        write_stock(small_stock(), folder)


def test_fuzzed_files_are_read_or_refused(folder):
    rng, refused = random.Random(1), 0
    junk = [
        b"",
        b"\n",
        b",",
        b";",
        b"-1",
        b"NA",
        b"0",
        b"1e999",
        b"9" * 30,
        b"\xff\xfe",
        b"\x00",
        b"$",
        b'"',
        b"#",
        b"-5",
        b"0.5",
    ]
    paths = [
        folder / name
        for name in ("cn.dat", "survey.dat", "nm.dat", "model.cfg", "model.cfg", "catch-bounds.csv")
    ]
    for _ in range(700):
        path = rng.choice(paths)
        clean = path.read_bytes()
        pieces = re.split(rb"([\s,]+)", clean)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(min(len(pieces), rng.choice([30, 999])))
            pieces[at : at + rng.choice([0, 1, 1, 1, 9, 999])] = [rng.choice(junk)]
        path.write_bytes(b"".join(pieces))
        refused += 1
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            read_stock(folder)
            refused -= 1
        path.write_bytes(clean)
    assert 200 < refused < 700
