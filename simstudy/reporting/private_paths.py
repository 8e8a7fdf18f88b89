"""Taking absolute paths out of what users send on, since they name people and network drives."""

import re
from pathlib import Path
from typing import Any

_WORD = r"""(?:[^\s\\/'":<>|]|(?<=\w)'(?=\w))+"""
# A folder's name may have blanks in it, as in "OneDrive - Marine Institute".
_FOLDER = rf"{_WORD}(?: {_WORD}){{0,8}}"
# The doubled backslashes are those of a path within JSON, or within Python's own messages.
_ABSOLUTE = re.compile(
    rf"""(?<![\w.~+*%)\]/\\-])(?:file://)?
    (?: /(?:(?-x:{_FOLDER})/+(?=[^\s'"/]))+
      | (?:/?[A-Za-z]:[\\/]+|\\{{2,4}}(?=\w))(?:(?-x:{_FOLDER})[\\/]+(?=[^\s'"\\/]))*
    )""",
    re.VERBOSE,
)


def without_paths(value: Any) -> Any:
    """Shorten each absolute path in a text, or in the texts of plain data.

    A path within the working directory becomes relative to it, and any other becomes its last name.
    """
    if isinstance(value, dict):
        return {key: without_paths(part) for key, part in value.items()}
    if isinstance(value, list):
        return [without_paths(part) for part in value]
    if not isinstance(value, str) or not re.search(r"[\\/]", value):
        return value
    here = Path.cwd()
    # From above the home folder, even a relative path would name the user.
    if here != here.parent and here not in Path("~").expanduser().parents:
        start = r"[\\/]+".join(map(re.escape, re.split(r"[\\/]", str(here))))
        value = re.sub(rf"(?<![\w./\\]){start}[\\/]+(?=[^\s'\"])", "", value)
    return _ABSOLUTE.sub("", value)
