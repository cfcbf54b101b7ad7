import json
import re
import tempfile
from datetime import timedelta

import numpy as np
import pytest
import wntr

from scheduler_service import InputError, load_site, make_site
from tests.support.sites import VILLAGE, write_model, write_site


def test_a_wntr_model_is_read_as_its_file_is(net1):
    theirs, ours = load_site(net1.name), load_site(net1)
    assert (ours.name, ours.network.units, ours.tanks) == (
        "Net1",
        theirs.network.units,
        theirs.tanks,
    )
    assert ours.network.pumps == theirs.network.pumps
    assert ours.network.junctions == theirs.network.junctions
    assert ours.is_bare_model


def test_reading_changes_nothing_and_leaves_no_file(net1, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    net1.get_node("2").init_level = 35.0
    before = json.dumps(net1.to_dict(), default=str)
    site = load_site(net1)
    assert json.dumps(net1.to_dict(), default=str) == before
    assert not list(tmp_path.iterdir())
    assert site.tanks["2"].initial_level_m == pytest.approx(35.0)


def test_what_wntrs_writer_rounds_is_kept(village):
    model = village(
        CONTROLS="LINK A CLOSED AT TIME 0:20",
        ENERGY="Global Price 0.03416\nPump B Price 0.00004",
        PATTERNS=VILLAGE["PATTERNS"] + "\ntiny 0.00000123",
    )
    network = load_site(model).network
    assert next(network.inp.rows("CONTROLS"))[-1] == "0:20:00"
    assert [pump.price_per_kwh for pump in network.pumps.values()] == pytest.approx([0.03416, 4e-5])
    assert network.patterns["tiny"] == pytest.approx((1.23e-6,))


def test_a_model_built_in_python_needs_no_file():
    model = wntr.network.WaterNetworkModel()
    model.add_reservoir("R", 50)
    model.add_junction("J", base_demand=0.01, elevation=12)
    model.add_pipe("P", "R", "J")
    junction = load_site(model).network.junctions["J"]
    assert (junction.elevation_m, junction.demands[0].base_m3s) == pytest.approx((12, 0.01), 1e-5)


def test_what_epanet_lacks_is_not_dropped_in_silence(net1):
    net1.get_node("22").add_leak(net1, area=0.01, start_time=3600)
    net1.get_node("23").required_pressure = 30
    with pytest.warns(UserWarning) as caught:
        load_site(net1)
    said = " ".join(str(each.message) for each in caught)
    assert "leaks like wntr's (at 22)" in said and "(23)" in said and "1 of the model's" in said


def test_plain_data_gives_the_site_that_the_file_gives(tmp_path):
    text = 'timezone = "Europe/Rome"\n[pumps."*"]\nmax_starts = 3\nmin_run = "90min"\n'
    text += '[tanks.Tower]\nmin_level = "20%"\n[stations.S]\npumps = ["A", "B"]\nmax_running = 1'
    of_file = load_site(write_site(tmp_path, text))
    of_data = make_site(
        {
            "network": tmp_path / "village.inp",
            "timezone": "Europe/Rome",
            "tariff": None,
            "pumps": {"*": {"max_starts": np.int64(3), "min_run": timedelta(minutes=90)}},
            "tanks": {"Tower": {"min_level": "20%"}},
            "stations": {"S": {"pumps": ("A", "B"), "max_running": 1}},
        }
    )
    for key in ("name", "zone", "tanks", "stations", "is_bare_model"):
        assert getattr(of_data, key) == getattr(of_file, key)
    assert (of_data.pumps["B"].max_starts, of_data.pumps["B"].min_run_s) == (3, 5400)


def test_bare_numbers_are_in_the_models_units(net1):
    site = make_site({"network": net1, "tanks": {2: {"min_level": 110}}})
    assert site.tanks["2"].min_level_m == pytest.approx(110 * 0.3048)


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("[pumps.A]\nmax_start = 3", {"pumps": {"A": {"max_start": 3}}}),
        ("[tanks.tower]", {"tanks": {"tower": {}}}),
        ("[tanks.Tower]\nmin_level = 9", {"tanks": {"Tower": {"min_level": 9}}}),
        ("[planning]\nstep = 60", {"planning": {"step": 60}}),
    ],
)
def test_plain_data_gets_the_files_messages(tmp_path, village, text, data):
    with pytest.raises(InputError) as of_file:
        load_site(write_site(tmp_path, text))
    with pytest.raises(InputError) as of_data:
        make_site({"network": village(), **data})
    assert str(of_data.value) == re.sub(r".*, line \d+:", "settings:", str(of_file.value))


def test_what_is_no_site_is_refused(tmp_path):
    with pytest.raises(InputError, match="network: is required"):
        make_site({})
    with pytest.raises(InputError, match=r"tariff: there is no file none\.csv"):
        make_site({"network": write_model(tmp_path), "tariff": "none.csv"})
    with pytest.raises(InputError, match="make_site"):
        load_site({"network": "a.inp"})
    with pytest.raises(InputError, match="WaterNetworkModel"):
        load_site(3)
