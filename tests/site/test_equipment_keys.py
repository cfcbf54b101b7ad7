"""The keys for speeds, valves and sources: their errors, `init`'s suggestions and `check`'s doubts."""

import re

import pytest

from connectors.errors import InputError
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.planning.site_check import concerns
from scheduler_service.site.load import load_site
from scheduler_service.site.template import draft_site
from tests.planning.equipment.works import BYPASS, EVERYTHING, with_import
from tests.support.sites import MONDAY, make_site, write_model


@pytest.mark.parametrize(
    ("table", "lines", "words"),
    [
        ("pumps.A", "min_speed = 70", "min_speed"),
        ("pumps.A", "min_speed = 0.9\nmax_speed = 0.8", "above the max_speed"),
        ("pumps.A", "min_speed = 0.9\nspeed = 0.95", "contradicts min_speed"),
        ("pumps.A", "max_speed = 0.9", "only with a min_speed"),
        ("pumps.A", "max_speed_changes = 0", "only with a min_speed"),
        ("pumps.A", "speed_change_cost = 2", "only with a min_speed"),
        ("pumps.A", "drive_efficiency = 0.97", "percentage"),
        ("pumps.A", 'drive_efficiency = "9.7%"', "between"),
        ("pumps.A", "min_flow = 50\nmax_flow = 40", "not below max_flow"),
        ("pumps.A", 'min_flow = "3 bar"', "not a unit"),
        ('pumps."*"', 'label = "Pump"', "all one name"),
        ("valves.A", "", "is a pump"),
        ("valves.W", "", "valve or pipe"),
        ("valves.Spur", "", "check valve"),
        ("valves.Tap", "states = [3]", "has no setting"),
        ("valves.V", 'states = ["shut"]', '"closed"'),
        ("valves.V", "states = [4, 4.0]", "twice"),
        ("valves.V", "states = []", "states"),
        ("valves.V", 'bypass_of = "C"', "no pump"),
        ("valves.V", 'bypass_of = "A"\nstates = [1, 2]', "two states"),
        ("valves.V", 'bypass_of = "A"\n[pumps.A]\nscheduled = false', "not scheduled"),
        ("sources.Tower", "", "reservoir"),
        ("sources.Well", "cost_per_m3 = -1", "cost_per_m3"),
        ("sources.Well", "max_m3_per_day = nan", "max_m3_per_day"),
        ("sources.Well", 'licence_year_starts = "02-29"', "a month and a day"),
        ("sources.Well", "min_flow = 20\nmax_m3_per_day = 1000", "1,728"),
        ("sources.Well", "max_change = -1", "0"),
        ("sources.Well", 'level = "50%"', "not a unit"),
        ("tanks.Tower", "min_turnover = 0.2", "percentage"),
    ],
)
def test_a_mistake_is_named(tmp_path, table, lines, words):
    with pytest.raises(InputError) as raised:
        make_site(tmp_path, f"[{table}]\n{lines}", **with_import())
    assert "village.toml" in str(raised.value)
    assert words in str(raised.value).split("village.toml", 1)[1]


def drafted(folder, **sections):
    """What `init` writes, as it is and with the lines for this equipment uncommented."""
    text = draft_site(read_network(write_model(folder, **sections)), "village.inp").text
    keys = r"\[valves|\[sources|label|m.._speed|states|max_sw|bypass_of|cost_per|max_m3|min_turn"
    for each in (text, re.sub(rf"(?m)^# (?={keys})", "", text)):
        (folder / "village.toml").write_text(each, encoding="utf-8")
        yield load_site(folder / "village.toml")


def test_init_suggests_the_models_own_speeds_and_settings_and_turns_none_on(tmp_path):
    controls = "LINK A 0.9 AT TIME 0\nLINK A 1.1 AT TIME 5\nLINK V CLOSED AT TIME 3"
    rules = "RULE 1\nIF TANK Tower LEVEL < 2\nAND VALVE V SETTING < 11\nTHEN VALVE V SETTING IS 14"
    plain, full = drafted(tmp_path, **with_import(), CONTROLS=controls, RULES=rules)
    assert not any([plain.valves, plain.sources, plain.link_labels, plain.pumps["A"].speed_range])
    assert (full.pumps["A"].speed_range.least, full.pumps["A"].speed) == (0.9, 1.1)
    assert full.valves["V"].states == (10, "closed", 14)
    assert list(full.sources) == ["Well", "Main"]
    assert full.tanks["Tower"].min_turnover == 0.2


def test_init_ties_a_bypass_to_its_pumps(tmp_path):
    _, full = drafted(tmp_path, **BYPASS)
    assert full.valves["Round"].bypass_of == ("A", "B")


# A pump shuts off at 64 m and lifts about 43 m, so it needs a speed of 0.82, and gives 50 L/s.
@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("[pumps.A]\nmin_speed = 0.5\nmax_speed = 0.7", "nothing in its speed range"),
        ("[pumps.A]\nmin_speed = 0.7", "needs a speed of 0.82"),
        ("[pumps.A]\nmin_flow = 65", "cannot reach its min_flow"),
        ("[pumps.A]\nmax_flow = 30", "cannot keep to its max_flow"),
        ('[sources."*"]\nmax_m3_per_day = 1000', "allow 2,000 m³ a day, and the demand is 2,592"),
        ("[valves.Lane]", "Closing Lane cuts Farm off"),
        ('[valves."*"]\nmax_switches = 2', "does nothing"),
        (
            '[tanks.Tower]\nmin_level = 2.95\nmax_level = 3.05\nmin_turnover = "25%"',
            "Widen the band",
        ),
    ],
)
def test_check_doubts(tmp_path, lines, words):
    assert words in " ".join(concerns(make_site(tmp_path, lines, **with_import()), MONDAY))


def test_check_has_no_doubt_about_sound_equipment(tmp_path):
    sound = EVERYTHING.replace("min_speed", "min_flow = 30\nmax_flow = 60\nmin_speed")
    plain, equipped = (make_site(tmp_path, each, **with_import()) for each in ("", sound))
    assert set(concerns(equipped, MONDAY)) <= set(concerns(plain, MONDAY))
