"""Making a study's cube, or checking and extending the one that is there."""

import hashlib
import json
import math
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

import simstudy
from simstudy.errors import InputError, InputWarning
from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.plugins.estimate import AT_AGE, SERIES, Status, interval_kinds
from simstudy.store.cube import CUBE, Cube, stored_attributes
from simstudy.store.output import WORK, Output
from simstudy.store.schema import FORMAT_VERSION, VARIABLES
from simstudy.study.study import Study

Labels = Mapping[str, Sequence[Any]]

_PACKAGES = ("numpy", "scipy", "jax", "jaxlib", "numba", "dask", "xarray", "zarr")
_USUAL_BATCH, _MOST_BATCHES, _MOST_BATCH_BYTES = 72, 500, 2**27
_OF_THE_STOCK = ("stock", "config", "file", "object")
_NO_EFFECT_ON_FITS = ("title", "description", "verdict", "periods", *_OF_THE_STOCK)


def prepare_cube(output: Output, study: Study, own_labels: Callable[[], Labels]) -> Cube:
    """`own_labels` gives the estimators' parameters and statistics, if a new cube needs them."""
    stored = stored_attributes(output)
    if stored:
        refuse_changes(output, stored, study)
    labels = None if stored else own_labels()
    output.claim(holds_our_cube=bool(stored))
    with output.lock("cube"):
        if (stored := stored_attributes(output)) is None:
            all_labels = axis_labels(study) | dict(labels or own_labels())
            _create(output, _metadata(study, all_labels, batch_shape(study), _attributes(study)))
            return Cube(output)
        refuse_changes(output, stored, study)
        cube = Cube(output)
        attributes = stored | {"study": json.dumps(study.resolved())}
        moved = any(cube.study.get(key) != study.origin.get(key) for key in _OF_THE_STOCK)
        if moved or "inputs" not in stored:
            attributes["inputs"] = json.dumps(inputs_with_agreement(study.stock))
        count = max(study.settings.replicates, cube.sizes["replicate"])
        if count == cube.sizes["replicate"] and attributes == stored:
            return cube
        labels = cube.labels | {"replicate": range(1, count + 1)}
        for key, content in _metadata(study, labels, cube.chunks, attributes).items():
            output.write(f"{CUBE}/{key}", content)
    return Cube(output)


def axis_labels(study: Study) -> dict[str, Sequence[Any]]:
    settings = study.settings
    return {
        **{name: factor.labels for name, factor in study.design.factors.items()},
        "replicate": range(1, settings.replicates + 1),
        "quantity": SERIES,
        "at_age": AT_AGE,
        "year": study.stock.years,
        "age": study.stock.ages,
        "peel": range(1, settings.peels + 1),
        "interval": interval_kinds(settings.interval_thresholds),
    }


def fit_bytes(study: Study) -> int:
    """The most that one fit adds to the cube, before compression."""
    sizes = {axis: len(labels) for axis, labels in axis_labels(study).items()}
    return sum(8 * math.prod(sizes.get(axis, 20) for axis in v.axes) for v in VARIABLES.values())


def batch_shape(study: Study) -> dict[str, int]:
    """Enough fits to keep the files few, and all the estimators of each data set together."""
    design, replicates = study.design, study.settings.replicates
    sizes = dict(zip(design.factors, design.shape, strict=True))
    fits = math.prod(design.shape) * replicates
    target = max(min(_USUAL_BATCH, math.ceil(fits / 4)), math.ceil(fits / _MOST_BATCHES))
    # A design of few cells is often one of slow fits, which need finer shares.
    if math.prod(design.shape) <= 4:
        target = max(min(target, fits // 24), math.ceil(fits / _MOST_BATCHES))
    target = study.settings.batch_size or min(target, _MOST_BATCH_BYTES // fit_bytes(study))
    shape = {dim: size for dim, size in sizes.items() if dim not in design.data_factors}
    for dim in reversed(design.data_factors):
        shape[dim] = min(max(target // math.prod(shape.values()), 1), sizes[dim])
    return shape | {"replicate": max(round(target / math.prod(shape.values())), 1)}


def _attributes(study: Study) -> dict[str, Any]:
    digests = study.stock.digests()
    return {
        "format_version": FORMAT_VERSION,
        "simstudy_version": simstudy.__version__,
        "study": json.dumps(study.resolved()),
        "study_source": study.source,
        "study_overrides": json.dumps(study.overrides),
        "seed": study.settings.seed,
        "stock_name": study.stock.name,
        "inputs": json.dumps(inputs_with_agreement(study.stock)),
        "data_hash": hashlib.sha256(json.dumps(digests).encode()).hexdigest(),
        "data_hashes": json.dumps(digests),
        "plugin_hashes": json.dumps(_plugin_hashes(study)),
        "package_versions": json.dumps({name: version(name) for name in _PACKAGES}),
    }


def _plugin_hashes(study: Study) -> dict[str, str]:
    return {name: hashlib.sha256(text).hexdigest() for name, text in study.plugin_files.items()}


def refuse_changes(output: Output, stored: Mapping[str, Any], study: Study) -> None:
    old, new = json.loads(stored["study"]), study.resolved()
    changes = [
        change
        for key in new
        if key not in _NO_EFFECT_ON_FITS
        for change in _differences(key, old.get(key), new[key], depth=0)
    ]
    old_hashes = json.loads(stored["data_hashes"])
    parts = [
        name for name, each in study.stock.digests().items() if old_hashes.get(name, each) != each
    ]
    if parts:
        changes.append(f"the stock's data differ in {', '.join(parts)}")
    if changes:
        faults = (f"{output.shown}: the cube there is of another study: {each}" for each in changes)
        raise InputError(*faults, "choose another --output, or undo the change")
    if json.loads(stored["plugin_hashes"]) != _plugin_hashes(study):
        message = f"{output.shown}: a plug-in's file has changed since this cube was begun"
        warnings.warn(message, InputWarning, stacklevel=1)


def _differences(place: str, old: Any, new: Any, depth: int) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(f"{place}.{key}", old.get(key), new.get(key), depth + 1)
        are_labels = depth == 0 or (depth == 1 and place.startswith("factors."))
        if are_labels and old.keys() == new.keys() and list(old) != list(new):
            yield f"{place} are in another order"
    elif old != new:
        words = ("absent" if each is None else json.dumps(each) for each in (old, new))
        yield "{} was {}, and is now {}".format(place, *words)


def _metadata(
    study: Study, labels: Labels, chunks: Mapping[str, int], attributes: Mapping[str, Any]
) -> dict[str, bytes]:
    """The files of an empty cube, with the root last: readers go by the root alone."""
    files: dict[str, Any] = {}
    group = zarr.create_group(files, attributes=dict(attributes))

    def add(
        name: str, dims: Sequence[str], dtype: Any, sizes: Sequence[int], **settings: Any
    ) -> Any:
        return group.create_array(
            name,
            shape=[len(labels[dim]) for dim in dims],
            chunks=tuple(sizes),
            dtype=str if dtype == "str" else dtype,
            dimension_names=dims,
            # Dots and not folders, which would count against a quota of inodes.
            chunk_key_encoding={"name": "default", "separator": "."},
            compressors=ZstdCodec(level=1, checksum=True),
            **settings,
        )

    for dim, values in labels.items():
        if len(values):
            dtype = "str" if isinstance(values[0], str) else np.array(values).dtype
            size = 100_000 if dim == "replicate" else len(values)
            described = {"long_name": dim.replace("_", " "), "units": "1"}
            add(dim, [dim], dtype, [size], attributes=described)[:] = np.array(values)
    for name, variable in VARIABLES.items():
        if all(len(labels.get(axis, ())) for axis in variable.axes):
            factors = study.design.data_factors if variable.of_data else study.design.factors
            dims = (*factors, "replicate", *variable.axes)
            described = {"long_name": variable.long_name, "units": variable.units}
            flags: dict[str, Any] = {
                "flag_values": [status.value for status in Status],
                "flag_meanings": " ".join(status.label for status in Status),
            }
            sizes = [chunks.get(dim) or len(labels[dim]) for dim in dims]
            described |= flags if name == "status" else {}
            add(name, dims, variable.dtype, sizes, fill_value=variable.fill, attributes=described)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(files)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: key == "zarr.json")}


def _create(output: Output, files: Mapping[str, bytes]) -> None:
    if output.path is None:
        for key, content in files.items():
            output.write(f"{CUBE}/{key}", content)
        return
    if (output.path / CUBE).exists():
        raise InputError(f"{output.shown}/{CUBE}: it is damaged, or not simstudy's")
    # What earlier runs left of a cube that has been deleted must not be taken for this one's.
    for name in output.names(WORK):
        if name.endswith((".journal", ".hang")):
            output.remove(f"{WORK}/{name}")
    draft = f"{WORK}/new-cube"
    shutil.rmtree(output.path / draft, ignore_errors=True)
    for key, content in files.items():
        output.write(f"{draft}/{key}", content)
    (output.path / draft).rename(output.path / CUBE)
