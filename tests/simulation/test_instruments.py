from contextlib import closing
from datetime import timedelta

import pytest

from scheduler_service.simulation.plant.faults import GaugeFault
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, make_site


def open_plant(site):
    return closing(Plant(site, MONDAY, timedelta(hours=1), Truth(site.network)))


def levels_read(instruments, plant):
    return [reading.value for reading in instruments.read(plant) if reading.kind == "level"]


@pytest.mark.parametrize("failure", ["stuck", "full-scale", "dead", "offset"])
def test_a_gauge_fails_until_it_is_cleared(tmp_path, failure):
    site = make_site(tmp_path)
    instruments = Instruments(site)
    with open_plant(site) as plant:
        before = levels_read(instruments, plant)
        instruments.set_fault(GaugeFault("Tower", failure, offset_m=0.5))
        plant.advance()
        true_m = plant.levels_m["Tower"]
        shown = {"stuck": before, "full-scale": [6], "dead": [], "offset": [true_m + 0.5]}
        assert levels_read(instruments, plant) == shown[failure] != [true_m]
        instruments.clear_faults("Tower")
        assert levels_read(instruments, plant) == [true_m]


def test_a_scripted_fault_keeps_to_its_window(tmp_path):
    site = make_site(tmp_path)
    fault = GaugeFault("Tower", "dead", Window(MONDAY + STEP, MONDAY + 3 * STEP))
    instruments, counts = Instruments(site, faults=[fault]), []
    with open_plant(site) as plant:
        for _ in range(4):
            counts.append(len(levels_read(instruments, plant)))
            plant.advance()
    assert counts == [1, 0, 0, 1]


def test_only_levels_and_mapped_sensors_report_when_asked(tmp_path):
    site = make_site(tmp_path, "[[sensors]]\npump = 'A'\n[[sensors]]\nflow = 'Feed'")
    with open_plant(site) as plant:
        read = {(r.kind, r.element) for r in Instruments(site, mapped_only=True).read(plant)}
    assert read == {("level", "Tower"), ("pump", "A"), ("flow", "Feed")}
