"""The R function that reads a fit or a closed loop as an FLStock, which goes beside the results."""

from pathlib import Path

from simstudy.errors import warn

R_READER = "read_flstock.R"


def r_reader() -> bytes:
    return Path(__file__).with_name(R_READER).read_bytes()


def write_r_reader(folder: Path) -> None:
    """Put the function in the folder, but never in place of another file of its name."""
    path, script = folder / R_READER, r_reader()
    try:
        if path.exists() and not path.read_bytes().startswith(script.partition(b"\n")[0]):
            warn(f"{path}: it is not simstudy's R function, so it is left as it is")
        else:
            path.write_bytes(script)
    except OSError as error:
        warn(f"{path}: cannot be written: {error.strerror}")
