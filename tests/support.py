"""The reference material, small stocks and a toy study that the tests share."""

import json
import lzma
import os
import shutil
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import simstudy
from simstudy.bundled import built_in_stocks
from simstudy.files.built_in import read_built_in
from simstudy.fits.findings import findings_by_topic
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.operating_model import Streams
from simstudy.store.schema import VARIABLES

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
TOYS = Path(__file__).parent / "toy_plugins.py"
R_FILES = Path(__file__).parent / "r_files"
FITS = R_FILES / "fits.RData"
SERIES = ("ssb", "fbar", "recruitment", "catch")

only_on_unix = pytest.mark.skipif(
    os.name == "nt", reason="it needs Unix's shell, signals or sessions"
)


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"the reference material ../shared/{path} is absent")
    return SHARED / path


def slow_cases(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def writable_copy(source, target):
    return (
        Path(shutil.copytree(source, target, copy_function=shutil.copyfile)).chmod(0o755) or target
    )


def edit(path, change, encoding="utf-8"):
    path.write_bytes(change(path.read_text("utf-8")).encode(encoding))


def altered_fits(target, old, new):
    """A copy of the small saved fits, with one number replaced."""
    content, pattern = lzma.decompress(FITS.read_bytes()), struct.pack(">d", old)
    assert pattern in content
    target.write_bytes(content.replace(pattern, struct.pack(">d", new)))
    return target


def reference(path):
    return json.loads(shared(path).read_text("utf-8"))


def built_in(name="north-sea-cod"):
    return read_built_in(built_in_stocks()[name])


def simulate(stock=None, replicate=1, seed=1, **table):
    return OperatingModel.of(table).prepare(stock or built_in(), seed)(Streams(seed, replicate))


def replicates(count, stock=None, **table):
    """The first of an operating model, which is prepared once."""
    draw = OperatingModel.of(table).prepare(stock or built_in(), 1)
    return [draw(Streams(1, replicate)) for replicate in range(1, count + 1)]


def small_stock(years=12, ages=3, seed=0):
    """Plausible numbers with no model behind them."""
    rng = np.random.default_rng(seed)
    coords = {"year": np.arange(2000, 2000 + years), "age": np.arange(1, ages + 1)}
    cohorts = rng.normal(8, 0.5, years + ages)[np.subtract.outer(range(years), range(ages)) + ages]

    def table(values):
        return xr.DataArray(np.broadcast_to(values, (years, ages)), coords)

    def observed(level):
        return table(
            np.exp(cohorts - 0.6 * np.arange(ages) + level + rng.normal(0, 0.2, cohorts.shape))
        )

    weight, maturity = table(coords["age"] * 0.5), table(np.linspace(0.2, 1, ages))
    biology = {"stock_weight": weight, "catch_weight": weight, "maturity": maturity}
    data = xr.Dataset({"catch": observed(-1.2), "natural_mortality": table(0.2), **biology})
    return simstudy.make_stock(data, {"trawl": observed(-4)}, {"trawl": 0.5})


def toy_study(
    folder, replicates=8, estimators='[estimators.b]\nmodel = "toys.py:Scaled"\nfactor = 1.1'
):
    """A study file of NumPy plug-ins, on which a fit takes microseconds."""
    folder.mkdir(exist_ok=True)
    shutil.copy(TOYS, folder / "toys.py")
    (folder / "study.toml").write_text(f"""
stock = "north-sea-cod"
replicates = {replicates}
batch_size = 8
[operating_models.honest]
truth = "toys.py:Flat"
[operating_models.halved]
truth = "toys.py:Flat"
misreporting = {{ pattern = "scheme-b", kappa = 1 }}
[estimators.a]
model = "toys.py:Scaled"
{estimators}
""")
    return folder / "study.toml"


def command(*arguments):
    return [sys.executable, "-P", "-m", "simstudy", *map(str, arguments)]


def cli(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=900, **options
    )


def assert_same_cube(first, second, older=()):
    """`older` selects the fits of `first` from a format that stored no `parameter_at_boundary`."""
    found, expected = (
        xr.open_zarr(f"{each}/cube.zarr").drop_vars("seconds").load() for each in (first, second)
    )
    for fits in older:
        expected["parameter_at_boundary"].loc[fits] = float("nan")
    xr.testing.assert_equal(found, expected)


def as_format(version, output):
    """Make a run's cube what an earlier format would have stored, but for its `quantity` labels."""
    cube = output / "cube.zarr"
    later = [name for name, variable in VARIABLES.items() if variable.since > version]
    for name in later + ["peel_status"] * (version == 1):
        shutil.rmtree(cube / name, ignore_errors=True)
    group = zarr.open_group(cube, mode="r+", use_consolidated=False)
    dropped = ["catch_years", "metrics"]
    if version == 1:
        # It has no chunk that holds no value.
        for _, array in group.arrays():
            values = array[...]
            for chunk in (cube / array.basename).glob("c.*"):
                chunk.unlink()
            array[...] = values
        dropped.append("labels")
        (output / ".simstudy/layout").unlink()
    kept = {name: value for name, value in group.attrs.items() if name not in dropped}
    group.attrs.put(kept | {"format_version": version})
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(cube)


def findings(results):
    return [sentence for each in findings_by_topic(results).values() for sentence in each]
