"""Open a model in EPANET, and explain why when it will not open."""

import ctypes
import os
import re
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any, Self

from connectors.errors import InputError
from connectors.text import WESTERN
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.epanet.library import LIBRARY, native_path
from scheduler_service.hydraulics.model.dialects import with_quotes_padded
from scheduler_service.hydraulics.model.inp import InpFile, split_words

_MAX_ID_BYTES = 31
_MOST_ERRORS_SHOWN = 8
_PARSER_LOCK = threading.Lock()  # EPANET's parser calls strtok


class Project:
    """An open EPANET project. It leaves no file behind, even if the process is killed."""

    def __init__(self, inp: InpFile) -> None:
        self._encoding = _choose_encoding(inp)
        self.handle = en.createproject()
        self.close = weakref.finalize(self, _delete, self.handle)
        with tempfile.TemporaryDirectory(prefix="pump-scheduler-") as folder, _PARSER_LOCK:
            copy = Path(folder, "model.inp")
            copy.write_text(with_quotes_padded(_without_file_output(inp)).text, self._encoding)
            if code := _open(self.handle, copy, Path(os.devnull)):
                self.close()
                raise _explain(inp, copy, code, self._encoding)
        LIBRARY.EN_closeH(self.handle)
        en.setstatusreport(self.handle, en.NO_REPORT)
        en.setreport(self.handle, "MESSAGES NO")
        self.nodes = self._index(en.NODECOUNT, en.getnodeid)
        self.links = self._index(en.LINKCOUNT, en.getlinkid)
        self._restate_pump_powers(inp)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def decode(self, name: str) -> str:
        """An id from the toolkit, as the file spells it."""
        return name.encode("utf-8", "surrogateescape").decode(self._encoding, "replace")

    def node_value(self, index: int, code: int) -> float:
        return float(en.getnodevalue(self.handle, index, code))

    def link_value(self, index: int, code: int) -> float:
        return float(en.getlinkvalue(self.handle, index, code))

    def is_enabled(self, control: int) -> bool:
        return bool(en.getcontrolenabled(self.handle, control))

    def count(self, code: int) -> range:
        """The toolkit's indices for one kind of element."""
        return range(1, en.getcount(self.handle, code) + 1)

    def curve(self, index: int) -> tuple[tuple[float, float], ...]:
        """A curve's points in the model's units; none for index 0."""
        points = range(1, en.getcurvelen(self.handle, index) + 1) if index else ()
        return tuple(tuple(en.getcurvevalue(self.handle, index, point)) for point in points)

    def full_level(self, node: int) -> float:
        """The highest level that a tank accepts, and is left at.

        EPANET shuts an inlet only at exactly its maximum head, which a rounded level can miss.
        """
        top = self.node_value(node, en.MAXLEVEL)
        accepted, refused = top - 1e-6, top + 1e-6
        while accepted < (middle := (accepted + refused) / 2) < refused:
            if LIBRARY.EN_setnodevalue(self.handle, node, en.TANKLEVEL, ctypes.c_double(middle)):
                refused = middle
            else:
                accepted = middle
        return accepted

    def _index(self, code: int, get_id: Any) -> dict[str, int]:
        return {self.decode(get_id(self.handle, index)): index for index in self.count(code)}

    def _restate_pump_powers(self, inp: InpFile) -> None:
        """EPANET 2.3.5 converts kW to horsepower twice when it reads a constant-power pump."""
        for words in inp.rows("PUMPS"):
            for key, value in zip(words[3::2], words[4::2], strict=False):
                index = self.links[words[0]]
                if key.upper().startswith("POWE") and self.link_value(index, en.PUMP_POWER):
                    en.setlinkvalue(self.handle, index, en.PUMP_POWER, float(value))


def _delete(handle: ctypes.c_void_p) -> None:
    LIBRARY.EN_closeH(handle)
    en.deleteproject(handle)


def _choose_encoding(inp: InpFile) -> str:
    """UTF-8, unless that would push an accented id past EPANET's limit, which is in bytes."""
    text = inp.text
    if text.isascii():
        return "utf-8"
    names = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "PATTERNS", "CURVES")
    fits = all(len(row[0].encode()) <= _MAX_ID_BYTES for name in names for row in inp.rows(name))
    narrow = inp.code_page or WESTERN
    is_lossless = text.encode(narrow, "replace").decode(narrow) == text
    return narrow if is_lossless and not fits else "utf-8"


def _without_file_output(inp: InpFile) -> InpFile:
    """Drop the options with which a model names files for EPANET to read or write."""
    return inp.with_edited(
        "OPTIONS", lambda words: None if words[0].upper().startswith("HYDR") else words
    ).with_edited("REPORT", lambda words: None if words[0].upper().startswith("FILE") else words)


def _open(handle: ctypes.c_void_p, model: Path, report: Path) -> int:
    """Parse and validate; the error code, or 0."""
    code = LIBRARY.EN_open(handle, native_path(model), native_path(report), b"")
    code = code if code >= en.FIRST_ERROR_CODE else LIBRARY.EN_openH(handle)
    return int(code) if code >= en.FIRST_ERROR_CODE else 0


def _explain(inp: InpFile, copy: Path, code: int, encoding: str) -> InputError:
    """Open the model again with a report file, which alone holds the details."""
    report, handle = copy.with_suffix(".rpt"), en.createproject()
    _open(handle, copy, report)
    LIBRARY.EN_close(handle)
    en.deleteproject(handle)
    lines = report.read_text(encoding, "replace").split("\n") if report.exists() else []
    faults = []
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        found = re.match(r"\s*(?:Input )?Error (\d+): *(?:Error \d+: *)?(.*)", line)
        if found and found[1] not in ("200", "110", "233"):  # these only sum up the others
            meaning = " ".join(found[2].split())
            quoted = following if meaning.endswith(":") else ""
            number, text = _locate(inp, meaning, quoted)
            place = f"{inp.path}, line {number}" if number else str(inp.path)
            shown = f"\n    {' '.join(text.split())}" if text else ""
            faults.append(f"{place}: EPANET error {found[1]}: {meaning.rstrip(':')}{shown}")
            if len(faults) == _MOST_ERRORS_SHOWN:
                break
    faults = faults or [f"{inp.path}: EPANET {en.error_text(code)}"]
    return InputError(
        "\n".join([*faults, "Correct the model, or export it again as an .inp file."])
    )


def _locate(inp: InpFile, meaning: str, quoted: str) -> tuple[int | None, str]:
    """The line that EPANET quotes, or else the one that defines the element it names."""
    words, lowered = split_words(quoted), meaning.lower()
    named = re.search(r"\[\w+\]", meaning)
    if named and "keyword" in lowered:
        words, named = [named[0]], None
    kinds = {"curve": "[CURVES]", "tank": "[TANKS]", "pump": "[PUMPS]", "node": "[JUNCTIONS]"}
    homes = [header for kind, header in kinds.items() if kind in lowered]
    section = ""
    for number, line in enumerate(inp.text.split("\n"), start=1):
        section = line.strip().upper() if line.lstrip().startswith("[") else section
        here = split_words(line)
        if words and here == words and (not named or section.startswith(named[0])):
            return number, line
        if not words and here[:1] == meaning.split()[-1:] and section in homes:
            return number, line
    return None, quoted
