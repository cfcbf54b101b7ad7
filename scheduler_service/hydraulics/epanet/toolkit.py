"""EPANET's functions and codes, under the names of its manual less the EN_.

A function returns what the C function writes through its pointers. Errors are raised; warnings, such
as negative pressures, are left for the caller to find in the results.
"""

import ctypes
import os
from collections.abc import Callable
from typing import Any

from scheduler_service.hydraulics.epanet.codes import *  # noqa: F403
from scheduler_service.hydraulics.epanet.library import LIBRARY_HOLDING_LOCK, native_path

FIRST_ERROR_CODE = 101  # lower codes are warnings

_TEXT_BYTES = 256
_C_TYPES: dict[str, Any] = {
    "i": ctypes.c_int,
    "l": ctypes.c_long,  # 32 bits on Windows
    "d": ctypes.c_double,
    "s": ctypes.c_char_p,
}


class EpanetError(Exception):
    pass


def error_text(code: int) -> str:
    message = ctypes.create_string_buffer(_TEXT_BYTES)
    LIBRARY_HOLDING_LOCK.EN_geterror(code, message, _TEXT_BYTES - 1)
    return message.value.decode()


def _function(name: str, takes: str = "", gives: str = "") -> Callable[..., Any]:
    """Each letter is one argument after the project: an int, a long, a double or a string."""
    function = LIBRARY_HOLDING_LOCK[f"EN_{name}"]
    outputs = [ctypes.c_char * _TEXT_BYTES if kind == "s" else _C_TYPES[kind] for kind in gives]
    function.argtypes = [
        ctypes.c_void_p,
        *(_C_TYPES[kind] for kind in takes),
        *map(ctypes.POINTER, outputs),
    ]

    def call(project: ctypes.c_void_p, *arguments: Any) -> Any:
        if "s" in takes:
            arguments = tuple(a.encode() if isinstance(a, str) else a for a in arguments)
        results = [output() for output in outputs]
        if (code := function(project, *arguments, *results)) >= FIRST_ERROR_CODE:
            raise EpanetError(error_text(code))
        if gives == "s":
            return results[0].value.decode("utf-8", "surrogateescape")
        return results[0].value if len(results) == 1 else [result.value for result in results]

    return call


def createproject() -> ctypes.c_void_p:
    project = ctypes.c_void_p()
    if code := LIBRARY_HOLDING_LOCK.EN_createproject(ctypes.byref(project)):
        raise EpanetError(error_text(code))
    return project


def open(
    project: ctypes.c_void_p, model: str | os.PathLike[str], report: str | os.PathLike[str]
) -> None:
    _open(project, native_path(model), native_path(report), b"")


_open = _function("open", "sss")
deleteproject = _function("deleteproject")

openH = _function("openH")
initH = _function("initH", "i")
runH = _function("runH", "", "l")
nextH = _function("nextH", "", "l")
closeH = _function("closeH")
openQ = _function("openQ")
initQ = _function("initQ", "i")
closeQ = _function("closeQ")

getcount = _function("getcount", "i", "i")
getflowunits = _function("getflowunits", "", "i")
getdemandmodel = _function("getdemandmodel", "", "iddd")
getoption = _function("getoption", "i", "d")
setoption = _function("setoption", "id")
gettimeparam = _function("gettimeparam", "i", "l")
settimeparam = _function("settimeparam", "il")
getstatistic = _function("getstatistic", "i", "d")
setreport = _function("setreport", "s")
setstatusreport = _function("setstatusreport", "i")

getnodeid = _function("getnodeid", "i", "s")
getnodeindex = _function("getnodeindex", "s", "i")
getnodetype = _function("getnodetype", "i", "i")
getnodevalue = _function("getnodevalue", "ii", "d")
setnodevalue = _function("setnodevalue", "iid")
getnumdemands = _function("getnumdemands", "i", "i")
getbasedemand = _function("getbasedemand", "ii", "d")
getdemandpattern = _function("getdemandpattern", "ii", "i")

getlinkid = _function("getlinkid", "i", "s")
getlinkindex = _function("getlinkindex", "s", "i")
getlinktype = _function("getlinktype", "i", "i")
getlinknodes = _function("getlinknodes", "i", "ii")
getlinkvalue = _function("getlinkvalue", "ii", "d")
setlinkvalue = _function("setlinkvalue", "iid")

getpatternid = _function("getpatternid", "i", "s")
getpatternindex = _function("getpatternindex", "s", "i")
getpatternlen = _function("getpatternlen", "i", "i")
getpatternvalue = _function("getpatternvalue", "ii", "d")
getcurvelen = _function("getcurvelen", "i", "i")
getcurvevalue = _function("getcurvevalue", "ii", "dd")

addcontrol = _function("addcontrol", "iidid", "i")
deletecontrol = _function("deletecontrol", "i")
getcontrol = _function("getcontrol", "i", "iidid")
getcontrolenabled = _function("getcontrolenabled", "i", "i")
setcontrolenabled = _function("setcontrolenabled", "ii")
deleterule = _function("deleterule", "i")
getrule = _function("getrule", "i", "iiid")
getpremise = _function("getpremise", "ii", "iiiiiid")
getthenaction = _function("getthenaction", "ii", "iid")
getelseaction = _function("getelseaction", "ii", "iid")
