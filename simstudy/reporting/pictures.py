"""Drawing a report's figures, and writing them beside its page."""

import base64
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.plots.style import encoded
from simstudy.remarks import gathered_remarks
from simstudy.store.output import Output


@dataclass(frozen=True)
class Plan:
    """A figure to draw. Its caption says what it shows, and how to read it."""

    name: str
    caption: str
    make: Callable[[], Figure]


@dataclass(frozen=True)
class Picture:
    """`png` is in base 64, so that the page needs no other file."""

    name: str
    caption: str
    png: str


@dataclass(frozen=True)
class Pictures:
    """`warnings` are those that drawing gave, which the page repeats."""

    each: Sequence[Picture]
    warnings: Sequence[str]

    def led_by(self, *names: str) -> list[Picture]:
        """Return all the pictures, with the first of the named ones that was drawn in front."""
        drawn = [picture.name for picture in self.each]
        first = next((name for name in names if name in drawn), None)
        return sorted(self.each, key=lambda picture: picture.name != first)


def publish_figures(output: Output, plans: Iterable[Plan]) -> Pictures:
    pictures = []
    with gathered_remarks() as remarks:
        for plan in plans:
            try:
                files = encoded(figure := plan.make())
            except InputError:
                continue  # The study has no such results.
            for suffix, content in files.items():
                output.publish(f"figures/{plan.name}.{suffix}", content)
            png = base64.b64encode(files["png"]).decode()
            is_log = any("log" in (ax.get_xscale(), ax.get_yscale()) for ax in figure.axes)
            caption = plan.caption + " Note the logarithmic scale." * is_log
            pictures.append(Picture(plan.name, caption, png))
    return Pictures(pictures, remarks.warnings)
