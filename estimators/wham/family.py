"""WHAM as a family. It holds only names, so that asking it loads no model."""

from collections.abc import Mapping
from typing import ClassVar

from simstudy.protocols.family import Role


class WhamFamily:
    """The Woods Hole Assessment Model, and its extensions for misreported catch."""

    name = "WHAM"
    terms = "us"
    models: ClassVar[Mapping[Role, str]] = {
        "assessment": "wham",
        "catch_scale": "wham-fixed",
        "m_change": "wham-m-change",
        "q_change": "wham-q-change",
        "averaged": "wham-averaged",
        "scan": "wham-scan",
    }
