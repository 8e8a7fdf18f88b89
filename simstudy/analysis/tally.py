"""Running means over replicates, so that no table needs the whole cube in memory."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from simstudy.store.layout import Region

_GROUPS = 20


class Tally:
    """The count, sum and sum of squares of a score in each cell of the design.

    With `grouped`, sums are also kept for groups of replicates, for a jackknife.
    """

    def __init__(self, sizes: Mapping[str, int], grouped: bool = False) -> None:
        self.sizes, self.grouped = sizes, grouped
        self._sums: np.ndarray = np.zeros(0)
        self._dims: tuple[str, ...] = ()

    def add(self, scores: xr.DataArray, region: Region) -> None:
        factors = [dim for dim in self.sizes if dim != "replicate"]
        scores = scores.transpose("replicate", *factors, ...)
        shape = [self.sizes.get(str(dim), size) for dim, size in scores.sizes.items()][1:]
        if not self._dims:
            self._dims = tuple(map(str, scores.dims[1:]))
            self._sums = np.zeros((3, _GROUPS if self.grouped else 1, *shape))
        elif any(new > old for new, old in zip(shape, self._sums.shape[2:], strict=True)):
            growth = [
                (0, max(new - old, 0)) for new, old in zip(shape, self._sums.shape[2:], strict=True)
            ]
            self._sums = np.pad(self._sums, [(0, 0), (0, 0), *growth])
        cells = tuple(
            region.get(dim, slice(size)) for dim, size in zip(self._dims, shape, strict=True)
        )
        count = self._sums.shape[1]
        for offset in range(min(count, len(scores))):
            values = scores.values[offset::count]
            present = ~np.isnan(values)
            values = np.where(present, values, 0.0)
            sums = self._sums[:, (region["replicate"].start + offset) % count]
            for total, part in zip(sums, (present, values, values**2), strict=True):
                total[cells] += part.sum(axis=0)

    def _total(self, which: int) -> xr.DataArray:
        return xr.DataArray(self._sums[which].sum(axis=0), dims=self._dims)

    @property
    def n(self) -> xr.DataArray:
        return self._total(0).astype(int)

    @property
    def mean(self) -> xr.DataArray:
        return self._total(1) / self.n

    @property
    def sd(self) -> xr.DataArray:
        spread = (self._total(2) - self.n * self.mean**2).clip(min=0)
        return (spread / (self.n - 1).where(self.n > 1)) ** 0.5

    @property
    def mcse(self) -> xr.DataArray:
        return self.sd / self.n**0.5

    def means_without_each_group(self) -> xr.DataArray:
        """NaN for a group that is empty."""
        counts, sums = (xr.DataArray(each, dims=("group", *self._dims)) for each in self._sums[:2])
        return ((sums.sum("group") - sums) / (counts.sum("group") - counts)).where(counts > 0)


def jackknife(
    statistic: Callable[..., xr.DataArray], *tallies: Tally
) -> tuple[xr.DataArray, xr.DataArray]:
    """A function of the tallies' means, and its Monte Carlo standard error."""
    values = statistic(*(tally.means_without_each_group() for tally in tallies))
    groups = values.count("group")
    spread = ((values - values.sum("group") / groups) ** 2).sum("group")
    return statistic(*(tally.mean for tally in tallies)), (
        spread * (groups - 1) / groups.where(groups > 1)
    ) ** 0.5
