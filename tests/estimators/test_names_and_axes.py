"""A misspelt name, or an array with other axes than its annotation names, is an error."""

import numpy as np
import pytest
from jaxtyping import TypeCheckError

from estimators.engine.model.parameters import join
from estimators.sam.estimator import Sam
from estimators.state_space.starting_values import mean_by_key, rough_log_ssb
from tests.support import small_stock


def test_a_misspelt_starting_value_is_refused():
    problem = Sam().problem(small_stock())
    assert join(problem.model.parameters, {"logSdLogObs": 1.0}).sum() == 2
    with pytest.raises(ValueError, match=r"no parameter 'logSdLogobs'; it has .*logSdLogObs"):
        join(problem.model.parameters, {"logSdLogobs": 1.0})
    with pytest.raises(ValueError, match=r"no random effect 'logF'; it has .*log_f"):
        problem.state_table({"logF": 0.0})


def test_the_tests_check_the_axes_of_every_call():
    assert mean_by_key(np.ones((4, 3)), np.zeros(3, int), 1) == 1
    # NumPy alone would broadcast both of these.
    with pytest.raises(TypeCheckError, match="keys"):
        mean_by_key(np.ones((4, 3)), np.zeros(1, int), 1)
    with pytest.raises(TypeCheckError, match="log_n"):
        rough_log_ssb(small_stock(), np.zeros(3))
