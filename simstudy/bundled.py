"""The studies and stocks that ship with simstudy."""

from pathlib import Path

# By place and not by import, so that a user's own `experiments` can never hide it.
_FOLDER = Path(__file__).parents[1] / "experiments"


def bundled_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def built_in_stocks() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("stocks/*.toml"))}


def study_template() -> Path:
    return _FOLDER / "templates" / "study.toml"
