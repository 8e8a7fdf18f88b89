"""Runs the commands of `commands.toml`, keeps their tables, and writes the pages from those.

python results/publish.py                              the pages alone
python results/publish.py --stocks DIR NAME [NAME ...]  those folders first
python results/publish.py --stocks DIR --all
"""

import shlex
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import pandas as pd
from pages import COMMANDS, FOLDER, pages


def run(name: str, stocks: Path, runs: Path) -> None:
    """A study resumes, so delete its folder under `runs` after a change to its methods."""
    words = [each.replace("STOCKS", str(stocks)) for each in shlex.split(COMMANDS[name]["command"])]
    program = words[1:] if words[0] == "python" else ["-m", "simstudy", *words]
    subprocess.run([sys.executable, *program, "--output", str(runs / name)], check=True)
    keep(runs / name, FOLDER / name, COMMANDS[name], stocks)


def keep(output: Path, target: Path, wanted: dict[str, Any], stocks: Path) -> None:
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    tables = [output / "tables" / f"{name}.csv" for name in wanted.get("tables", [])]
    for path in [*output.glob("*.csv"), *output.glob("tables/failures.csv"), *tables]:
        table = pd.read_csv(path, keep_default_na=False, na_values={"value": "", "mcse": ""})
        if query := wanted.get("only", {}).get(path.stem):
            table = table.query(query)
        digits = "%.5g" if "mcse" in table else "%.10g"
        table.to_csv(target / path.name, index=False, float_format=digits, lineterminator="\n")
    for name in wanted.get("figures", []):
        shutil.copy(output / "figures" / f"{name}.png", target)
    for name in wanted.get("files", []):
        text = (output / name).read_text("utf-8")
        for folder, shown in ((stocks, "STOCKS"), (stocks.parent, "STOCKS/..")):
            text = text.replace(str(folder.resolve()), shown).replace(str(folder), shown)
        (target / name).write_text(text, "utf-8", newline="\n")


def main() -> None:
    parser = ArgumentParser(description="Regenerate the published results.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a table of commands.toml")
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--stocks", type=Path, default=Path("../shared/stocks"), metavar="DIR")
    parser.add_argument("--runs", type=Path, default=Path("runs/published"), metavar="DIR")
    arguments = parser.parse_args()
    if strangers := [name for name in arguments.names if name not in COMMANDS]:
        parser.error(f"commands.toml has no {strangers[0]}")
    for name in COMMANDS if arguments.all else arguments.names:
        run(name, arguments.stocks, arguments.runs)
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    main()
