"""The help of the command line is complete, and its examples and defaults are true."""

import inspect
import re
import subprocess
import sys

import pytest

from simstudy import diagnostics
from simstudy.cli.parser import build_parser

PARSER = build_parser()
(COMMANDS,) = (action.choices for action in PARSER._actions if action.dest == "command")


@pytest.fixture(autouse=True)
def plain_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("PYTHON_COLORS", "0")


def test_every_command_is_in_exactly_one_group():
    _, *groups = PARSER.description.split("\n\n")
    assert all(re.fullmatch(r"[A-Z].+:(\n  [a-z-]+  +\w.+)+", group) for group in groups)
    listed = [line.split()[0] for group in groups for line in group.splitlines()[1:]]
    assert sorted(listed) == sorted(COMMANDS)
    assert PARSER.description in PARSER.format_help()


def test_the_commands_to_start_with_are_accepted():
    lines = re.findall(r"^  simstudy (.+?)  ", PARSER.format_help(), re.MULTILINE)
    commands = [PARSER.parse_args(line.split()).command for line in lines]
    assert commands == ["fit", "audit", "new", "run"]


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_is_ascii_and_fits_80_columns(name):
    text = COMMANDS.get(name, PARSER).format_help()
    assert text.isascii()
    assert max(map(len, text.splitlines())) < 80


@pytest.mark.parametrize("name", COMMANDS)
def test_every_argument_has_help_that_gives_its_default(name):
    assert re.fullmatch(r"[A-Z].+\.", COMMANDS[name].description, re.DOTALL)
    for action in COMMANDS[name]._actions:
        assert action.help, action.dest
        if action.nargs != 0 and not action.required:
            assert "(default: " in action.help, action.dest


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_of_that_command(name):
    heading, example = COMMANDS[name].format_help().splitlines()[-2:]
    program, *arguments = example.split()
    assert (heading, program) == ("example:", "simstudy")
    assert PARSER.parse_args(arguments).command == name


@pytest.mark.parametrize("name", [n for n in diagnostics.__all__ if n.islower()])
def test_the_stated_defaults_are_those_of_the_function(name):
    parameters = inspect.signature(getattr(diagnostics, name)).parameters
    for action in COMMANDS[name.replace("_", "-")]._actions:
        default = getattr(parameters.get(action.dest), "default", None)
        if type(default) in (int, float, str):
            assert f"(default: {default})" in action.help


@pytest.mark.parametrize(
    ("arguments", "words"),
    [([], "required: COMMAND"), (["fti"], "invalid choice: 'fti'")],
)
def test_a_missing_or_unknown_command_exits_with_2(capsys, arguments, words):
    with pytest.raises(SystemExit) as stop:
        PARSER.parse_args(arguments)
    out, err = capsys.readouterr()
    assert (stop.value.code, out) == (2, "")
    assert words in err
    assert "simstudy --help" in err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "simstudy", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not re.search(r"\b(numpy|jax|pandas|dask|matplotlib)\b", done.stderr)
