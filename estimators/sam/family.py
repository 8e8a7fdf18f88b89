"""SAM as a family. It holds only names, so that asking it loads no model."""

from collections.abc import Mapping
from typing import ClassVar

from simstudy.protocols.family import Role


class SamFamily:
    """The state-space assessment model SAM, and its extensions for misreported catch."""

    name = "SAM"
    models: ClassVar[Mapping[Role, str]] = {
        "assessment": "sam",
        "catch_scale": "sam-fixed",
        "m_change": "sam-m-change",
        "q_change": "sam-q-change",
        "averaged": "sam-averaged",
        "scan": "sam-scan",
    }
