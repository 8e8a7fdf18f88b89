"""The statistics in a closed loop's summary. `performance.py` computes them."""

import math

_NONE, _MOST = math.nan, math.inf
# By metric and quantity: the label, the ideal, and the greatest value.
MAIN = {
    ("prob1", ""): ("Mean yearly risk of SSB below Blim", 0.0, 1.0),
    ("prob3", ""): ("Greatest yearly risk of SSB below Blim", 0.0, 1.0),
    ("mean", "catch"): ("Mean true catch", _MOST, _MOST),
    ("median", "catch"): ("Median true catch", _MOST, _MOST),
    ("median", "ssb"): ("Median true SSB", _MOST, _MOST),
    ("median", "fbar"): ("Median true Fbar", _NONE, _MOST),
    ("median_change", "catch"): ("Median yearly change in catch (share)", 0.0, _MOST),
    ("believed_over_true", "ssb"): ("Assessed over true SSB", 1.0, _MOST),
}
_FURTHER = {
    ("prob2", ""): ("Risk of SSB ever below Blim", 0.0, 1.0),
    ("unseen_below_blim", ""): ("Years below Blim unseen (share)", 0.0, 1.0),
    ("capped", ""): ("Years with F at its cap (share)", 0.0, 1.0),
    ("median", "recruitment"): ("Median true recruitment", _MOST, _MOST),
    ("median", "reported_catch"): ("Median reported catch", _MOST, _MOST),
    ("median", "tac"): ("Median TAC", _MOST, _MOST),
    ("median", "unreported_catch"): ("Median unreported catch", 0.0, _NONE),
    ("median_change", "tac"): ("Median yearly change in TAC (share)", 0.0, _MOST),
    ("assessed_over_true", "ssb"): ("Terminal-year assessed over true SSB", 1.0, _MOST),
    ("realised_over_intended", "fbar"): ("Realised over intended Fbar", 1.0, _MOST),
    ("median", "believed_scale"): ("Median estimated catch scale", _NONE, _MOST),
    ("below_trigger", ""): ("Years assessed below Btrigger (share)", 0.0, 1.0),
    ("failed_fits", ""): ("Failed assessments (share)", 0.0, 1.0),
    ("reached_trigger", ""): ("Replicates that reach Btrigger (share)", 1.0, 1.0),
    ("years_to_trigger", ""): ("Median years to Btrigger", 0.0, _MOST),
}
STATISTICS = MAIN | _FURTHER
