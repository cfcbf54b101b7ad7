from zoneinfo import ZoneInfo

import pytest

from scheduler_service.cli.tariff import tariff
from tariffs.readers.files import read_tariff
from tariffs.readers.terms import Terms

ENTSOE = "MTU (CET/CEST),Day-ahead Price [EUR/MWh]\n"


@pytest.mark.parametrize(
    ("text", "starts"),
    [
        (
            "Date,Hour Ending,Price ($/MWh)\n06/13/2026,01:00,30\n06/13/2026,02:00,31",
            ["13 00:00", "13 01:00"],
        ),
        (
            f"{ENTSOE}29.03.2026 01:00 - 29.03.2026 02:00,50\n29.03.2026 02:00 - 29.03.2026 03:00,\n"
            "29.03.2026 03:00 - 29.03.2026 04:00,51",
            ["29 00:00", "29 01:00"],
        ),
        (
            "Datum;Anfang;Ende;Deutschland/Luxemburg [€/MWh] Originalauflösungen\n"
            "01.06.2023;22:00;23:00;50,1\n01.06.2023;23:00;00:00;51,1",
            ["01 20:00", "01 21:00"],
        ),
    ],
)
def test_a_price_table_is_read_on_its_own_clock(tmp_path, text, starts):
    (path := tmp_path / "p.csv").write_text(text, "utf-8")
    entries = read_tariff(path, Terms(ZoneInfo("UTC"))).energy.entries
    assert [f"{price.start:%d %H:%M}" for price in entries] == starts


def test_a_market_day_is_shown_on_another_clock_with_its_unit(tmp_path, capsys):
    (path := tmp_path / "p.csv").write_text(f"{ENTSOE}15.06.2026 17:00 - 15.06.2026 18:00,300")
    tariff(path, day="2026-06-15", timezone="Europe/Helsinki")
    shown = " ".join(capsys.readouterr().out.split())
    assert "0.30000" in shown
    assert "are read as EUR/MWh" in shown
    assert "prices only from 18:00 to 19:00" in shown
