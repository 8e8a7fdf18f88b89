"""A quick audit of every real stock in a folder of reference material, as one table.

python results/real_audits.py MATERIAL [--only NAME ...] [--workers N] --output DIR
"""

import json
import math
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.auditing.result import LEAST_REPLICATES

# These folders hold several configurations or catch tables, of which one must be named.
FLAGS = {
    "spring-herring": ["--config", "suggestedConf/conf05CorObs.cfg"],
    "bluefin-reported": ["--file", "cn=bfte2014-CANUM-inflated.txt"],
}


def real_stocks(material: Path) -> dict[str, Path]:
    paths = (each for kind in ("stocks", "folders", "fits") for each in (material / kind).iterdir())
    return {path.name: path for path in sorted(paths) if path.suffix != ".md"}


def audit(path: Path, output: Path, workers: int | None) -> str:
    """Audit the stock, and return the error if there is one."""
    command = [sys.executable, "-m", "simstudy", "audit", str(path), *FLAGS.get(path.name, ())]
    command += ["--quick", "--replicates", str(LEAST_REPLICATES), "--output", str(output)]
    command += ["--workers", str(workers)] if workers else []
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stderr.strip().splitlines()[-1] if done.returncode else ""


def row(found: dict[str, Any]) -> dict[str, Any]:
    catch, fits = found["causes"]["catch"], found["explanations"]
    intervals = [each["multiplier"] for each in (*found["causes"].values(), *fits)]
    intervals.append(found["averaged_multiplier"])
    divided = {each["multiplier"]: each for each in found["own_power"]}
    return {
        "year_effects": found["flaws"][0]["bayes_factor"],
        "change": found["bayes_factor"],
        "change_p": found["p_value"],
        "leader": max(found["hypotheses"], key=lambda each: each["probability"])["hypothesis"],
        "catch": catch["bayes_factor"],
        "catch_p": catch["p_value"],
        **{name: catch[name] for name in ("first_year", "last_year")},
        **catch["multiplier"],
        "averaged": found["averaged_multiplier"]["estimate"],
        "doubled": divided[2]["bayes_factor"],
        "doubled_found": divided[2]["found"],
        "tripled": divided[3]["bayes_factor"],
        "tripled_found": divided[3]["found"],
        "least_found": found["detectable"][0]["approximation"] or math.inf,
        "widest": max(each["high"] / each["low"] for each in intervals if each["low"]),
        "not_identifiable": sum(bool(each["message"]) for each in fits),
        "second_optima": sum(each["optimum"] > 1 for each in fits),
    }


def main() -> None:
    parser = ArgumentParser(description="Audit every real stock.")
    parser.add_argument("material", type=Path)
    parser.add_argument("--only", nargs="+", default=(), metavar="NAME", help="audit these anew")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", type=Path, required=True)
    given, rows = parser.parse_args(), []
    for name, path in real_stocks(given.material).items():
        folder = given.output / name
        if not given.only or name in given.only:
            print(name, audit(path, folder, given.workers) or "reached its page", flush=True)
        stored = folder / "audit.json"
        found = row(json.loads(stored.read_text("utf-8"))) if stored.exists() else {}
        rows.append({"stock": name, **found})
    pd.DataFrame(rows).to_csv(given.output / "audits.csv", index=False)


if __name__ == "__main__":
    main()
