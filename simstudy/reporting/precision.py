"""What a report says of the precision that its study asked for."""

from simstudy.reporting.results import StudyResults
from simstudy.runner.attainment import attainments
from simstudy.runner.stages import outcome_in_words
from simstudy.store.cube import Cube
from simstudy.study.precision import stored_precision


def precision_sentences(cube: Cube, results: StudyResults) -> list[str]:
    """State each target and whether it was met. A study with no target has no sentence."""
    if not (precision := stored_precision(cube.attributes)):
        return []
    if results.is_partial:
        return [
            f"The target of a Monte Carlo standard error of at most {target.mcse:g} in "
            f"{target.name} is judged when no {results.kind.unit} is pending."
            for target in precision.targets
        ]
    found = attainments(precision, results)
    return list(outcome_in_words(precision, found, cube.layout.sizes["replicate"]))
