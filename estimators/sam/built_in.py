"""The SAM that a built-in stock's own figures give, with no fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from estimators.engine.inference import simulation
from estimators.engine.inference.simulation import Process
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.parameters import Vector, join
from estimators.engine.native.xla import float64
from estimators.state_space.simulation import SimulatingEstimator, Simulator, StateSpaceDraw
from simstudy.arrays import Floats
from simstudy.protocols.operating_model import Streams
from simstudy.stock.stock import Stock


def built_in_model(sam: SimulatingEstimator, stock: Stock) -> Simulator:
    known, kind = stock.known or {}, Simulator
    if "hockey_stick" in known:
        with_curve = replace(stock.configuration, recruitment="hockey-stick")
        stock, kind = replace(stock, configuration=with_curve), _WithGivenHistory
    with float64():
        laplace = Laplace(sam.problem(stock))
    return kind(sam, stock, _given_point(laplace, known))


class _WithGivenHistory(Simulator):
    """F varies about a given trend, and recruitment about a curve that SAM is not told of."""

    def unconditional(
        self, max_f: float, redraw_first_year: bool, persistence: Mapping[str, float]
    ) -> StateSpaceDraw:
        draw = super().unconditional(max_f, redraw_first_year, persistence)
        return replace(draw, unscored=("stock_recruit",))

    def fresh_states(self, process: Process, max_f: float, streams: Streams) -> tuple[Vector, int]:
        assert self.stock.known
        laplace, (years, multipliers) = self.laplace, self.stock.known["f_trend"].T
        trend = np.interp(self.stock.years, years, np.log(multipliers))[:, None]
        point, redraws = super().fresh_states(process, max_f, streams)
        laplace.states(point)[:, laplace.layout.state_columns["log_f"]] += trend
        rng, at_this_f = streams("process given F"), replace(process, held=("log_f",))
        return simulation.fresh_states(laplace, point, rng, at_this_f), redraws


def _given_point(laplace: Laplace, known: Mapping[str, Floats]) -> Vector:
    first_year = {"log_r": known["log_n"][:1], "log_n": known["log_n"][1:], "log_f": known["log_f"]}
    parameters = {
        "logFpar": np.log(known["catchability"]),
        "logSdLogFsta": np.log(known["sd_f"]),
        "logSdLogN": np.log(known["sd_n"]),
        "logSdLogObs": np.log(known["sd_observation"]),
    }
    if "hockey_stick" in known:
        parameters["rec_pars"] = np.log(known["hockey_stick"])
    if "logit_release_survival" in known:
        parameters["logitReleaseSurvival"] = known["logit_release_survival"]
        parameters["logitRecapturePhi"] = known["logit_recapture_phi"]
    problem = laplace.problem
    return laplace.point(
        problem.state_table(first_year), join(problem.model.parameters, parameters)
    )
