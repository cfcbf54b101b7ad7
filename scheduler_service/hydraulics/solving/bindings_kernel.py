"""EPANET's functions, as compiled code calls them."""

import ctypes
from typing import Any

from llvmlite import binding
from numba import types
from numpy.typing import NDArray

from scheduler_service.hydraulics.epanet.library import LIBRARY
from scheduler_service.jit import inner

Array = NDArray[Any]


def bind(name: str, *arguments: Any) -> Any:
    """Link by a name of our own, since code holding an address cannot be cached."""
    address = ctypes.cast(getattr(LIBRARY, name), ctypes.c_void_p).value
    binding.add_symbol(f"pump_scheduler_{name}", address)
    return types.ExternalFunction(f"pump_scheduler_{name}", types.intc(types.intp, *arguments))


init = bind("EN_initH", types.intc)
run = bind("EN_runH", types.uintp)
next_step = bind("EN_nextH", types.uintp)
set_time = bind("EN_settimeparam", types.intc, types.long_)
get_statistic = bind("EN_getstatistic", types.intc, types.uintp)
_get_node = bind("EN_getnodevalue", types.intc, types.intc, types.uintp)
_get_link = bind("EN_getlinkvalue", types.intc, types.intc, types.uintp)
set_node = bind("EN_setnodevalue", types.intc, types.intc, types.float64)
set_link = bind("EN_setlinkvalue", types.intc, types.intc, types.float64)


@inner
def node_value(project: int, node: int, code: int, real: Array) -> Any:
    _get_node(project, node, code, real.ctypes.data)
    return real[0]


@inner
def link_value(project: int, link: int, code: int, real: Array) -> Any:
    _get_link(project, link, code, real.ctypes.data)
    return real[0]
