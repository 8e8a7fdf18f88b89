"""Array types that name their axes."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]
Integers = NDArray[np.integer]

ByYear = Annotated[Floats, "year"]
ByAge = Annotated[Floats, "age"]
ByYearAge = Annotated[Floats, "year age"]
ByYearFleetAge = Annotated[Floats, "year catch_fleet age"]
YearMask = Annotated[Mask, "year"]
