"""ASAP3 input files: what is read from them, and that a damaged one is never read."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.errors import InputError
from tests.asap3_files import asap3_text, entries, simulated, write_asap3
from tests.r_programs import need_r, run_r
from tests.support import shared
from tests.wham_inputs import assert_same_data, assert_same_model, r_object

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")

TRUTH, TEXT = simulated(), asap3_text()
LINES = TEXT.split("\n")
OF_NUMBERS = [at for at, line in enumerate(LINES) if line and not line.startswith("#")]
REAL = ("bluefish", "gbyt", "gomcod", "mackerel", "snemayt", "snemayt-2011")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("asap3") / "stock.dat"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return simstudy.read_stock(path)

    return read


def line_of(heading, row=0):
    return LINES.index(f"# {heading}") + 2 + row


def edited(changes):
    """Change the text of some lines, by their numbers from 1."""
    return "\n".join(changes.get(at, str)(line) for at, line in enumerate(LINES, start=1))


def test_the_stock_has_the_totals_and_the_compositions_that_were_written(read):
    with warnings.catch_warnings(action="error"):
        stock = read(TEXT)
    assert [fleet.name for fleet in stock.fleets] == ["trawl", "spring", "autumn"]
    assert (stock.years, stock.ages) == (TRUTH.years, TRUTH.ages)
    assert stock.reported_catch == pytest.approx(TRUTH.catch.totals)
    shares = stock.catch_at_age / stock.catch_at_age.sum(axis=1, keepdims=True)
    assert shares == pytest.approx(TRUTH.catch.counts / 200)
    assert stock.catch.design.blocks.tolist() == [0] * 10 + [1] * 10
    spring, autumn = stock.surveys
    assert (spring.timing, autumn.timing) == (0.25, 0.75)
    assert spring.values.sum(axis=1) == pytest.approx(TRUTH.indices[0].totals)
    assert (autumn.values * TRUTH.weight).sum(axis=1)[2:] == pytest.approx(
        TRUTH.indices[1].totals[2:]
    )
    assert autumn.design.sample_size.tolist() == TRUTH.indices[1].sizes.tolist()
    assert spring.design.total_sd == pytest.approx(np.full(20, 0.198042), rel=1e-5)
    assert "WHAM's defaults are assumed" in stock.inputs.notes[0]


@pytest.mark.slow
def test_the_data_and_the_model_are_those_that_wham_prepares(tmp_path):
    need_r("wham")
    paths = [write_asap3(tmp_path / "s.dat"), *(shared(f"wham/{name}.dat") for name in REAL)]
    calls = ", ".join(f'prepare_wham_input(read_asap3_dat("{p.as_posix()}"))' for p in paths)
    done = run_r(f'library(wham); saveRDS(list({calls}), "all.rds")', tmp_path)
    assert not done.returncode, done.stderr
    for path, (_, prepared) in zip(paths, r_object(tmp_path / "all.rds").items(), strict=True):
        stock = simstudy.read_stock(path)
        assert_same_data(stock, prepared)
        assert_same_model(stock, prepared)


def numbers_only(text):
    return re.sub("#(?!\\$).*", "", text)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.replace("\n", "\r"), "utf-8"),
        (lambda text: text.replace(" ", "\t").replace("\n", "\t\n\n"), "utf-16"),
        (lambda text: text.replace("simulated", "simulé"), "cp1252"),
        (lambda text: text.replace("#$", ""), "utf-8"),
        (lambda text: re.sub(r"(\d)\n", r"\1 # 2 notes\n", text), "utf-8"),
        (lambda text: edited({line_of("Catch", 5): lambda line: f"# revised\n{line}"}), "utf-8"),
        (numbers_only, "utf-8"),
        (lambda text: re.sub(r"\s+(?=-?\d)", " ", numbers_only(text)), "utf-8"),
        (lambda text: numbers_only(text).replace(" ", "\n"), "utf-8"),
    ],
)
def test_another_way_of_saving_gives_the_same_stock(change, encoding, read):
    assert read(change(TEXT), encoding).digests() == read(TEXT).digests()


def test_the_file_is_known_by_its_content_also_in_a_folder(tmp_path):
    write_asap3(tmp_path / "run7.inp")
    (tmp_path / "notes.txt").write_text("The final run.")
    assert simstudy.read_stock(tmp_path).name == "run7"
    write_asap3(tmp_path / "run8")
    with pytest.raises(InputError, match=r"several ASAP3 files, run7\.inp and run8"):
        simstudy.read_stock(tmp_path)


def test_asaps_results_are_named_as_such(tmp_path):
    (tmp_path / "run.RDAT").write_text("structure(list(info = 1))")
    with pytest.raises(InputError, match="holds the results of ASAP"):
        simstudy.read_stock(tmp_path / "run.RDAT")


@pytest.mark.parametrize(
    ("heading", "row", "change", "cause"),
    [
        ("Maturity", 3, lambda line: line.replace(".", ","), "decimals with a point"),
        ("Maturity", 3, lambda line: "47 " + line.split(" ", 1)[1], "must be from 0 to 1"),
        ("Catch", 0, lambda line: line.split(" ", 1)[1], "with 7 numbers, but the line has 6"),
        ("Catch", 19, lambda line: line + " 1", "with 7 numbers, but the line has 8"),
        ("Catch", 2, lambda line: "NA " + line.split(" ", 1)[1], "write -999"),
        ("Index 2 data", 4, lambda line: "2006" + line[4:], "must be 2005, but is 2006"),
        ("Index month", 0, lambda line: "4 14", "must be from 1 to 13"),
        ("Use index", 0, lambda line: "1 0.5", "a whole number"),
        ("Use index", 0, lambda line: "0 0", "all the indices are switched off"),
        ("Selectivity block of each year", 7, lambda line: "3", "must be from 1 to 2"),
        ("Weight pointers", 4, lambda line: "0", "must be from 1 to 1"),
        ("Fbar ages", 0, lambda line: "5 4", "must be from 5 to 6"),
        ("Number of years", 0, lambda line: "1e9", "must be from 3 to 300"),
        ("Test value", 0, lambda line: "-2345", "must be -23456"),
    ],
)
def test_a_fault_is_named_with_its_line(heading, row, change, cause, read):
    line = line_of(heading, row)
    with pytest.raises(InputError, match=rf"stock\.dat, line {line}: .*{cause}"):
        read(edited({line: change}))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(20, TEXT.index("-23456") + 5))
def test_a_file_that_is_cut_off_is_refused(read, length):
    with pytest.raises(InputError, match=r"line \d+: .*ASAP3"):
        read(TEXT[:length])


def heading_above(at):
    return max(above for above in range(at) if LINES[above].startswith("#"))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(OF_NUMBERS), st.sampled_from(OF_NUMBERS), st.booleans())
def test_a_loss_that_is_made_up_elsewhere_changes_nothing_or_is_refused(
    read, lost, added, are_rows
):
    if heading_above(lost) == heading_above(added):
        return
    if are_rows:
        changes = {lost + 1: lambda line: "", added + 1: lambda line: f"{line}\n{line}"}
    else:
        changes = {
            lost + 1: lambda line: line.partition(" ")[2],
            added + 1: lambda line: f"{line} 1",
        }
    try:
        digests = read(edited(changes)).digests()
    except InputError as error:
        assert re.search(r"line \d+: .*ASAP3", str(error))
    else:
        assert digests == read(TEXT).digests()


def test_a_row_that_slips_from_one_column_into_the_next_is_refused(read):
    lost, added = line_of("Catch CV", 3), line_of("Catch sample size", 3)
    with pytest.raises(InputError, match="this heading falls within the CVs of the catch"):
        read(edited({lost: lambda line: "", added: lambda line: f"{line}\n{line}"}))


def test_rows_about_the_indices_that_have_moved_up_are_refused(read):
    lost, added = line_of("Index units"), line_of("Index weight matrix")
    with pytest.raises(InputError, match=f"line {added + 1}: .* it has no heading"):
        read(edited({lost: lambda line: "", added: lambda line: f"{line}\n{line}"}))


def with_cell(heading, at, value):
    table = np.array(entries(TRUTH)[heading], dtype=float)
    table[at] = value
    return {heading: table}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (with_cell("Discards", (4, 6), 12), "ignores the discards of 'trawl'"),
        (with_cell("Released", (4, 0), 0.5), "ignores the releases of 'trawl'"),
        (with_cell("Selectivity block 2", (6, 2), 1), "ignores ASAP's penalties on selectivity"),
        ({"Lambda of recruitment": 1}, "ignores ASAP's penalties on recruitment"),
        ({"Fecundity option": 1}, "ignores the fecundity option"),
        ({"Fbar weighting": 2}, "ignores the weighting of Fbar"),
        ({"Index first age": [1, 2]}, "ignores the first and last ages of 'autumn'"),
        ({"Index link to a fleet": [1, -1]}, "ignores the link .* of 'spring'"),
        ({"Catch lambda": 0}, "ignores the lambda .* of 'trawl'"),
        (with_cell("Phases", 3, -1), "ignores the phases that fix first-year numbers"),
        (with_cell("Phases", 5, 2), "ignores the changes in catchability"),
        (with_cell("Phases", 7, 2), "ignores the stock-recruit curve"),
        ({"Index month": [0, 10]}, "'spring' has the month 0, .* the start of the year"),
        (with_cell("Catch CV", 2, 0), "'trawl' has no CV in 2003"),
        (with_cell("Catch", (2, 6), 0), "'trawl' has no total catch in 2003"),
        ({"Use index composition": [1, 0]}, None),
        (with_cell("Index 2 selectivity", (slice(6), 1), 1), "no age fixed above 0"),
    ],
)
def test_what_wham_makes_no_use_of_has_a_warning(changes, words, read):
    found = read(asap3_text(changes=changes)).inputs.warnings
    assert len(found) == bool(words)
    assert all(re.search(words, warning) for warning in found)


def test_an_index_that_is_switched_off_is_left_out(read):
    stock = read(asap3_text(changes={"Use index": [0, 1], "Index month": [0, 10]}))
    assert [survey.name for survey in stock.surveys] == ["autumn"]
    assert stock.surveys[0].design.blocks[0] == 2 and not stock.inputs.warnings
    assert stock.configuration.structure.blocks[2].form == "age-specific"
