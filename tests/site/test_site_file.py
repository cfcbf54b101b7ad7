from datetime import UTC, datetime

import pytest

from connectors.errors import InputError
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.planning.site_check import concerns
from scheduler_service.site.load import load_site
from tests.support.sites import EXAMPLE, MONDAY, make_site, write_model


def test_only_the_network_is_required(tmp_path):
    site = make_site(tmp_path)
    assert (site.name, site.topic_prefix) == ("village", "pump-scheduler/village")
    assert (site.planning.horizon_s, site.planning.step_s, site.hydraulic_step_s) == (
        86400,
        3600,
        300,
    )
    assert site.default_start(datetime(2026, 6, 4, 9, tzinfo=UTC)) == datetime(
        2026, 6, 1, tzinfo=UTC
    )


def test_a_named_entry_overrides_the_star_key_by_key(tmp_path):
    site = make_site(
        tmp_path, '[pumps."*"]\nmax_starts = 3\nmin_run = "1h"\n[pumps.B]\nmax_starts = 1'
    )
    assert [(p.max_starts, p.min_run_s) for p in site.pumps.values()] == [(3, 3600), (1, 3600)]


def test_quantities_are_in_the_models_units_unless_they_say(tmp_path):
    settings = (
        '[tanks.Tower]\nmin_level = 1\nmax_level = "150 cm"\ninitial_level = "50%"\n'
        '[min_pressure]\n"*" = 20\nFarm = "2 bar"'
    )
    site = make_site(tmp_path, settings, OPTIONS="Units GPM")
    tank = site.tanks["Tower"]
    assert (tank.min_level_m, tank.max_level_m, tank.initial_level_m) == pytest.approx(
        (0.3048, 1.5, 0.9144)
    )
    assert site.min_pressure_m == pytest.approx({"Town": 14.07, "Farm": 20.40}, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[planning]\nhorizn = '24h'", "line 3: planning.horizn: .*Did you mean 'horizon'"),
        ("[planning]\nstep = 60", "line 3: planning.step: .*with a unit"),
        ("[planning]\nstep = '7min'", "whole number of steps"),
        ("[planning]\nhorizon = '30d'", "between 5min and 168h"),
        ("[planning]\nalgorithm = 'bitabk'", "Did you mean 'bitabc'"),
        ("[planning]\ndemand_margin = 0.1", 'like "10%"'),
        ("[planning]\nstep = 1h", "not valid TOML.*line 3"),
        ("[pumps.A]\n[pumps.A]", "line 3.*given earlier too"),
        ("timezone = 'Europe/Londn'", "line 2: timezone: .*Europe/London"),
        ("tariff = 'absent.csv'", "line 2: tariff: there is no file"),
        ("[tanks.tower]", "line 2: .*no tank 'tower'. Did you mean 'Tower'"),
        ("[tanks.Tower]\nmin_level = 48", "line 3: .*outside tank Tower's range, 0.00 m to 6.00 m"),
        ("[tanks.'*']\nmin_level = 4\nmax_level = 3", r"line 3: tanks.\*.min_level: .*Widen"),
        ("[tanks.Tower]\nmin_level = '2 bar'", "'bar' is not a unit here"),
        ("[tanks.Tower]\nmin_level = nan", "should be a number"),
        ("[pumps.A]\nmax_starts = -1", "line 3: pumps.A.max_starts: should be greater"),
        ("[pumps]\nmax_starts = 3", "should be a table"),
        ("[min_pressure]\nTwon = 20", "line 3: .*Did you mean 'Town'"),
        ("[stations.S]\npumps = ['A', 'C']", "no pump 'C'"),
        ("[zones.z]\njunctions = ['Out']", "holds no demand"),
        ("[mqtt]\nhost = 'mqtt://broker'", "line 3: mqtt.host: .*address alone"),
        ("[mqtt]\nhost = 'broker:1883'", "address alone"),
        ("[mqtt]\nprefix = 'a/#'", "without # or"),
    ],
)
def test_mistakes_name_the_place_and_the_cure(tmp_path, settings, message):
    with pytest.raises(InputError, match=f"village.toml.*{message}"):
        make_site(tmp_path, settings)


def test_one_kind_of_file_in_place_of_another(tmp_path):
    with pytest.raises(InputError, match="not a site file"):
        load_site(EXAMPLE / "tariff.toml")
    with pytest.raises(InputError, match="Give the EPANET model itself"):
        read_network(EXAMPLE / "site.toml")


def test_limits_that_do_not_do_what_was_meant_are_pointed_out(tmp_path):
    settings = "[tanks.Tower]\nmin_level = 1\n[min_pressure]\nTown = 200"
    site = make_site(tmp_path, settings, TANKS="Tower 45 3 2 6 18 0")
    said = " ".join(concerns(site, MONDAY))
    assert "empty at 2.00 m, so its min_level keeps no water" in said
    assert "Under the model's own controls: Pressure at Town" in said


def test_a_bare_model_may_fill_only_tanks_that_its_controls_fill(tmp_path):
    assert not load_site(write_model(tmp_path)).tanks["Tower"].may_fill
    site = load_site(write_model(tmp_path, CONTROLS=""))
    assert site.tanks["Tower"].may_fill
    assert "may_fill = true for Tower" in " ".join(site.notes)
