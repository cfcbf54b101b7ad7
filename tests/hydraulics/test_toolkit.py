import ctypes
import re
from importlib.metadata import distribution

import pytest

from scheduler_service.hydraulics.epanet import codes
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.epanet.library import LIBRARY
from tests.support.sites import model_text


def header(name):
    return distribution("epanet-plus").locate_file(f"epanet-src/include/{name}").read_text()


def test_the_library_is_the_version_whose_faults_are_worked_around():
    version = ctypes.c_int()
    LIBRARY.EN_getversion(ctypes.byref(version))
    assert version.value == 20305


def test_every_code_is_that_of_the_librarys_own_header():
    text = header("epanet2_enums.h")
    declared = dict(re.findall(r"^(?:#define)?\s*EN_(\w+)\s*=?\s+\(?(-?[\d.E]+)", text, re.M))
    ours = {name: value for name, value in vars(codes).items() if name.isupper()}
    assert ours == {name: float(declared[name]) for name in ours}


def test_every_function_takes_the_types_of_the_librarys_own_header():
    """A wrong width would go unnoticed on Linux, and corrupt memory on Windows."""
    text = header("epanet2_2.h")
    with open(en.__file__, encoding="utf-8") as source:  # noqa: PTH123
        bound = re.findall(r'= _function\("(\w+)"(?:, "(\w*)")?(?:, "(\w*)")?\)', source.read())
    assert len(bound) > 40
    for name, takes, gives in bound:
        _, *arguments = re.search(rf"DLLEXPORT\s+EN_{name}\(([^)]*)\)", text)[1].split(",")
        found = [
            ("s" if "char" in each else each.split()[0][0], "*" in each and "const" not in each)
            for each in arguments
        ]
        assert found == [(k, False) for k in takes] + [(k, True) for k in gives], name


def test_an_error_is_raised_in_epanets_words(tmp_path):
    (model := tmp_path / "vallée.inp").write_text(model_text())
    project = en.createproject()
    en.open(project, model, tmp_path / "model.rpt")
    assert en.getnodeid(project, en.getnodeindex(project, "Tower")) == "Tower"
    with pytest.raises(en.EpanetError, match=r"203.*undefined node"):
        en.getnodeindex(project, "Nowhere")
    en.deleteproject(project)
