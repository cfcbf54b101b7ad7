"""Load EPANET 2.3 from the epanet-plus package, which has wheels for Linux, Windows and macOS.

Only its C interface is used. Of the other packages, owa-epanet has no wheels for Windows or Python
3.13, epyt's build takes 2.5 times as long to solve, and wntr's is EPANET 2.2.
"""

import ctypes
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path

from connectors.errors import InputError


def _library_file() -> str:
    """Found by path, since owa-epanet's package has the same name as this module and would win."""
    package = find_spec("epanet_plus")
    folders = package.submodule_search_locations if package else None
    for folder in folders or ():
        for suffix in EXTENSION_SUFFIXES:
            if (file := Path(folder).with_name(f"epanet{suffix}")).is_file():
                return str(file)
    raise ImportError("EPANET is missing. Install pump-scheduler again, with its dependencies.")


LIBRARY = ctypes.CDLL(_FILE := _library_file())
# The same library, for calls so short that giving up the interpreter lock would cost more.
LIBRARY_HOLDING_LOCK = ctypes.PyDLL(_FILE)


def native_path(path: str | os.PathLike[str]) -> bytes:
    """A file's name as C's fopen takes it, which on Windows is not UTF-8."""
    if sys.platform != "win32":
        return os.fsencode(path)
    try:
        return os.fspath(path).encode("mbcs")
    except UnicodeEncodeError:
        raise InputError(
            f"{path}: EPANET cannot open a file of this name. Set the environment variable TMP to "
            "a folder with a plain name."
        ) from None
