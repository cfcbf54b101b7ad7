"""Pass models to and from wntr as EPANET text, mending what its writer and its reader lose."""

import copy
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from connectors.errors import InputError, list_some
from scheduler_service.hydraulics.editing.demand import pattern_lines
from scheduler_service.hydraulics.model.inp import InpFile, as_hms, format_time, parse_time_s
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network, read_network

if TYPE_CHECKING:
    from wntr.network import WaterNetworkModel

FilePath: TypeAlias = str | PathLike[str]
Model: TypeAlias = "FilePath | WaterNetworkModel"

_J_PER_KWH = 3.6e6
_OWN_DEMAND_KEYS = ("minimum_pressure", "required_pressure", "pressure_exponent")


def network_of(model: Model, code_page: str | None = None) -> Network:
    """A file is read without wntr, which refuses some that EPANET runs."""
    if isinstance(model, str | PathLike):
        return read_network(Path(model), code_page)
    return from_wntr(model)


def copy_of(model: "WaterNetworkModel") -> "WaterNetworkModel":
    from wntr.network import WaterNetworkModel

    if not isinstance(model, WaterNetworkModel):
        raise InputError(
            f"The model is a {type(model).__name__}. Give a wntr WaterNetworkModel; functions "
            "that read a model also take the path of an .inp file."
        )
    return copy.deepcopy(model)


def from_wntr(model: "WaterNetworkModel", flow_unit: str | None = None) -> Network:
    """As it stands now, in its own flow unit unless another is given. Warns of what is left out."""
    from wntr.network import write_inpfile

    model = copy_of(model)  # writing leaves state in it
    name = Path(Path(model.name or "model").name)
    with tempfile.TemporaryDirectory(prefix="pump-scheduler-") as folder:
        path = Path(folder, "model.inp")
        try:
            write_inpfile(model, str(path), units=flow_unit)
        except Exception as error:  # it has no error type of its own
            raise InputError(
                f"{name}: wntr cannot write this model for EPANET ({error}). Correct it until "
                "wntr.network.write_inpfile can."
            ) from error
        inp = InpFile.parse(name, path.read_text("utf-8"))
    for feature in _left_out(model, inp):
        warnings.warn(f"{name}: EPANET has no {feature}, so that is left out.", stacklevel=2)
    # Above the first section stands the time of writing, which would change the digest.
    inp = replace(inp, sections=inp.sections[1:])
    return parse_network(_with_full_precision(model, inp))


def to_wntr(inp: InpFile, like: "WaterNetworkModel") -> "WaterNetworkModel":
    """An edit of the text that `from_wntr` gave for `like`, whose custom attributes it keeps."""
    from wntr.network import WaterNetworkModel

    inp = _with_control_times(inp, as_hms)
    with tempfile.TemporaryDirectory(prefix="pump-scheduler-") as folder:
        (path := Path(folder, "model.inp")).write_text(inp.text, "utf-8")
        try:
            with warnings.catch_warnings(action="ignore"):  # of unused curves and the like
                model = WaterNetworkModel(str(path))
        except Exception as error:
            raise InputError(
                f"{inp.path}: wntr cannot read the edited model ({error}). Use to_inp() instead."
            ) from error
    model.name = like.name
    model.options.hydraulic.inpfile_units = like.options.hydraulic.inpfile_units
    for old, new in ((like.nodes, model.nodes), (like.links, model.links)):
        for name, element in old():
            for key in vars(element).keys() - vars(new[name]).keys():
                setattr(new[name], key, copy.copy(getattr(element, key)))
    return model


def _with_full_precision(model: "WaterNetworkModel", inp: InpFile) -> InpFile:
    """wntr rounds prices and multipliers, and writes 20 minutes as hours that make 1199 s."""

    def restate_price(words: list[str]) -> list[str]:
        if words[-2] != "PRICE":
            return words
        is_global = words[0] == "GLOBAL"
        per_j = (
            model.options.energy.global_price if is_global else model.links[words[1]].energy_price
        )
        return [*words[:-1], f"{per_j * _J_PER_KWH:.12g}"]

    lines = [
        line
        for name, pattern in model.patterns()
        for line in pattern_lines(name, [float(each) for each in pattern.multipliers] or [1.0])
    ]
    inp = inp.with_edited("ENERGY", restate_price).with_lines("PATTERNS", [*lines, ""])
    return _with_control_times(inp, format_time)


def _with_control_times(inp: InpFile, write: Callable[[int], str]) -> InpFile:
    def restate(words: list[str]) -> list[str]:
        is_timed = words[3].upper() == "AT"
        return [*words[:5], write(parse_time_s(words[5:]))] if is_timed else words

    return inp.with_edited("CONTROLS", restate)


def _left_out(model: "WaterNetworkModel", inp: InpFile) -> Iterator[str]:
    from wntr.network import Control

    if leaking := [name for name, node in model.nodes() if getattr(node, "leak_area", 0)]:
        yield f"leaks like wntr's (at {list_some(leaking)})"
    if own := [
        name
        for name, junction in model.junctions()
        if any(getattr(junction, key) is not None for key in _OWN_DEMAND_KEYS)
    ]:
        yield f"pressure-dependent demand for single junctions ({list_some(own)})"
    simple: dict[str, Any] = {n: c for n, c in model.controls() if isinstance(c, Control)}
    if (lost := len(simple) - len(list(inp.rows("CONTROLS")))) > 0:
        yield f"way to state {lost} of the model's controls"
    if repeating := [
        name
        for name, control in simple.items()
        if type(control.condition).__name__ == "SimTimeCondition" and control.condition._repeat
    ]:
        yield f"repetition of timers ({list_some(repeating)})"
