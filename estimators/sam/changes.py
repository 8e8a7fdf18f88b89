"""SAM with a change in its catch, its natural mortality or its catchability.

`estimators.changes` has the models, the searches and their options.
"""

from dataclasses import dataclass

from estimators.changes.averaged import AveragedCatchScale
from estimators.changes.known_window import FixedCatchScale, MChange, QChange, WalkingCatchScale
from estimators.changes.scan import Scan
from estimators.changes.unknown_window import UnknownWindow
from estimators.sam.estimator import Sam
from estimators.sam.family import SamFamily
from estimators.sam.likelihood_option import AS_IN_SAM, SurveyLikelihood


@dataclass(frozen=True, kw_only=True)
class SamFixed(FixedCatchScale, Sam):
    """SAM with one estimated catch scale (true over reported catch) in a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamRandomWalk(WalkingCatchScale, Sam):
    """SAM with a catch scale at each age that follows a random walk over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamMChange(MChange, Sam):
    """SAM with an estimated multiplier on natural mortality over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamQChange(QChange, Sam):
    """SAM with an estimated multiplier on survey catchability over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamUnknownWindow(UnknownWindow):
    """SAM with one catch scale, for which the window of misreported years is estimated too."""

    survey_likelihood: SurveyLikelihood = AS_IN_SAM

    assessment = Sam()
    mirrors_sam = True

    @property
    def unscaled(self) -> Sam:
        return Sam(survey_likelihood=self.survey_likelihood)


class SamAveraged(AveragedCatchScale):
    """SAM with a catch scale that is averaged over misreporting and its honest rivals."""

    assessment = Sam()
    mirrors_sam = True


class SamScan(Scan):
    """SAM with the audit's evidence for a change in reporting, M or catchability."""

    assessment = Sam()
    family = SamFamily()
    mirrors_sam = True
