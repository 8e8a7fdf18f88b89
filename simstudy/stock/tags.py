"""Tagged fish that were released, and how many of them were found again."""

from dataclasses import dataclass, fields, replace

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.stock.configuration import Keys


@dataclass(frozen=True, eq=False, kw_only=True)
class Tags:
    """Tag recaptures, with a row for each release and year of recapture.

    `year` and `age` are those of the release. Of the fish that were `scanned`, `recaptured` bore
    one of the `released` tags; NaN is missing. Each `type`, from 1, has its own parameters.
    """

    year: Floats
    age: Floats
    recapture_year: Floats
    scanned: Floats
    released: Floats
    recaptured: Floats
    type: Floats

    @property
    def type_keys(self) -> Keys:
        return tuple(int(each) - 1 for each in np.unique(self.type))

    def only(self, rows: Mask) -> "Tags":
        return Tags(**{each.name: getattr(self, each.name)[rows] for each in fields(self)})

    def peel(self, count: int) -> "Tags":
        """Blank the last `count` years of release. The rows stay, to keep the model's shape."""
        last = self.year[~np.isnan(self.recaptured)].max(initial=0)
        return replace(self, recaptured=np.where(self.year > last - count, np.nan, self.recaptured))
