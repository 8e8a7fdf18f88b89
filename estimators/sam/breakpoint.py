"""Starting values for a hockey stick, whose likelihood is flat outside the stock's range of SSB."""

from collections.abc import Iterator

import numpy as np

from estimators.engine.fitting import Fit, Start
from estimators.engine.model import state_columns
from estimators.parts.constraints import free_values
from estimators.parts.population import lagged
from estimators.parts.recruitment import hockey_stick_starts
from estimators.sam.structure import Structure


def starts_from_pilot(structure: Structure, pilot: Fit) -> Iterator[Start]:
    """A pilot fit, with the breakpoint held anywhere, gives SSB and recruitment on their scales."""
    laplace, logs = pilot.laplace, pilot.log_quantities()
    table = laplace.states(pilot.point)[: laplace.problem.years]
    states = {name: table[:, at] for name, at in state_columns(laplace.problem.model).items()}
    parameters = {name: pilot.theta[at] for name, at in laplace.layout.parameter_columns.items()}
    parents = lagged(logs["ssb"][:, 0], structure.ages.start)
    curve = structure.configuration.recruitment
    for values in hockey_stick_starts(curve, logs["recruitment"][1:, 0], parents[1:]):
        own = free_values({"rec_pars": np.array(values)}, structure.maps)["rec_pars"]
        yield Start(states, {**parameters, "rec_pars": own})
