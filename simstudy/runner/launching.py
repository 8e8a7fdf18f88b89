"""Where and how a study is run: its folder, and its workers or jobs."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from simstudy.bundled import bundled_studies
from simstudy.cluster.batch_systems import Resources
from simstudy.cluster.jobqueue import cluster_class, cores_of_a_job, job_workers
from simstudy.cluster.local import connection, default_workers
from simstudy.cluster.workers import Connect
from simstudy.errors import InputError, warn
from simstudy.runner.run import fill_cube
from simstudy.store.cube import Cube
from simstudy.store.output import CUBE, Output
from simstudy.store.ownership import Holding, default_folder, find_cube, holding
from simstudy.store.upgrade.studies import differing_data
from simstudy.study.changes import OF_THE_STOCK
from simstudy.study.study import Study


def default_output(study: Study, name: str) -> Output:
    """`runs/NAME`, unless other work has that folder."""
    identity = _place_of(study.source), study.origin
    return default_folder(name, identity, partial(_may_continue, study))


def _place_of(source: str) -> str:
    return source if source in bundled_studies() else str(Path(source).resolve())


def _may_continue(study: Study, output: Output) -> bool:
    """Whether the folder is free, or holds this study on this stock, though either was edited."""
    if not (cube := find_cube(output)):
        return holding(output) in (None, Holding.STUDY)
    source = _place_of(cube.attributes["study_source"])
    has_moved = source not in bundled_studies() and not Path(source).exists()
    has_same_files = all(cube.study.get(key) == study.origin.get(key) for key in OF_THE_STOCK)
    has_same_data = not differing_data(study.stock, json.loads(cube.attributes["data_hashes"]))
    return (has_moved or source == _place_of(study.source)) and (has_same_files or has_same_data)


@dataclass(frozen=True)
class Venue:
    """Where fits are made: by `workers` here, a Dask `client`, or the jobs of a `cluster`.

    Of N runs that share the study, this is the `shard` (I, N).
    """

    workers: int | None = None
    client: Any = None
    cluster: Resources | None = None
    shard: tuple[int, int] = (1, 1)

    def connect(self, output: Output) -> Connect:
        if not self.cluster:
            return connection(self.workers, self.client)
        if self.workers is not None or self.client:
            raise InputError("--cluster takes --jobs and --cores, not --workers or --scheduler")
        cluster_class(self.cluster.system)
        return partial(job_workers, self.cluster, output)

    def worker_count(self, output: Output) -> int:
        """How many fits this run could make at once. It starts no worker."""
        connect = self.connect(output)
        if self.cluster:
            return self.cluster.jobs * cores_of_a_job(self.cluster)
        if self.client is None:
            return self.workers or default_workers()
        with connect(1) as workers:
            return max(sum(workers.client.nthreads().values()), 1)

    def cores(self, output: Output) -> int:
        """The cores of all the jobs, shards or workers together, or 1 for a run on a few."""
        shards = self.shard[1]
        if self.cluster:
            return self.cluster.jobs * cores_of_a_job(self.cluster) * shards
        # A few workers do well with the usual batches, and a resume on many rewrites no cube.
        is_new_here = output.path and shards == 1 and not (self.client or output.exists(CUBE))
        if is_new_here and (count := self.worker_count(output)) > 8:
            return count
        # On a URL, no lock settles which shard makes the cube, so they must all make the same.
        return shards * (self.workers or 1) if shards > 1 and output.path else shards


def launch(study: Study, output: Output, venue: Venue, **how: Any) -> Cube:
    """Run the fits that the output lacks. The keywords are those of `fill_cube`."""
    connect, cores = venue.connect(output), venue.cores(output)
    return fill_cube(study, output, connect, shard=venue.shard, cores=cores, **how)[0]


def warn_of_idle_cores(study: Study, batches: int, cores: int) -> None:
    if batches < cores:
        cause = "its batch_size" if study.settings.batch_size else "one for each data set at most"
        warn(
            f"the study has {batches:,} batches ({cause}), so {cores - batches:,} of the "
            f"{cores:,} cores will be idle; ask for fewer --jobs or --cores"
        )
