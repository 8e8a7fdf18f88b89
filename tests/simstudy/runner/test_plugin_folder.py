import shutil

from simstudy.fits.simulation import FitSimulation
from simstudy.study.loading import load_study
from tests.support import ROOT, built_in


def test_a_metric_and_a_likelihood_travel_to_a_worker_that_cannot_see_their_files(tmp_path):
    examples = shutil.copytree(ROOT / "docs/examples", tmp_path / "examples")
    with (examples / "own_likelihood.toml").open("a") as file:
        file.write('[metrics.mine]\nmetric = "own_metric.py:BiomassError"')
    study = load_study(examples / "own_likelihood.toml")
    shutil.rmtree(examples)
    simulation = FitSimulation(study)
    assert type(simulation.metrics[0].metric).__name__ == "BiomassError"
    option = simulation.assessment((0, 1)).estimator.survey_likelihood
    assert option.by_fleet(built_in())[1].cls.__name__ == "LogLogistic"
