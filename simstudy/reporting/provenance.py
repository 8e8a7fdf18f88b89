"""What every study's page says of its inputs, its design, and how to run it again."""

import json
from typing import Any

import pandas as pd

from simstudy.platforms import command_line
from simstudy.reporting.documents import stock_arguments
from simstudy.stock.statement import statement_rows
from simstudy.store.cube import Cube
from simstudy.study.design import sides_of


def provenance(cube: Cube) -> dict[str, Any]:
    study, attributes, replicates = cube.study, cube.attributes, cube.layout.sizes["replicate"]
    command = ["simstudy", "run", attributes["study_source"], "--stock", *stock_arguments(study)]
    command += ["--replicates", str(replicates), "--seed", str(study["seed"])]
    command += json.loads(attributes["study_overrides"])
    sections = {side: study[section] for side, section in sides_of(study).items()}
    titles = json.loads(attributes.get("titles", "{}"))
    design = [
        (
            name.replace("_", " ") if name in sections else name,
            label,
            titles.get(name, {}).get(label, ""),
            json.dumps(level, ensure_ascii=False),
        )
        for name, levels in (*sections.items(), *study["factors"].items())
        for label, level in levels.items()
    ]
    inputs = json.loads(attributes.get("inputs", "{}"))
    return {
        "study": study,
        "attributes": attributes,
        "inputs": inputs,
        "statement": statement_rows(inputs) if inputs else [],
        "replicates": replicates,
        "design": pd.DataFrame(design, columns=["factor", "label", "title", "options"]),
        "command": command_line(command),
        "versions": json.loads(attributes["package_versions"]),
    }
