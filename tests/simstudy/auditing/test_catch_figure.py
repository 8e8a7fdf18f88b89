"""The audit's figure of the corrected catch."""

from types import SimpleNamespace

import pandas as pd
import pytest

from simstudy.auditing.figures import corrected_catch


@pytest.mark.parametrize(("high", "is_whole"), [(30.0, True), (1e4, False)])
def test_a_wide_interval_does_not_flatten_the_lines(high, is_whole):
    catch = {
        "reported": 10.0,
        "assessed": 10.0,
        "averaged": 11.0,
        "corrected": 20.0,
        "low": 5.0,
        "high": high,
    }
    table = pd.DataFrame({"year": [2000, 2001, 2002]} | catch)
    top = corrected_catch(SimpleNamespace(tables={"catch": table})).axes[0].get_ylim()[1]
    assert 20 < top <= 60 and (top >= high) == is_whole
