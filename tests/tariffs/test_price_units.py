from zoneinfo import ZoneInfo

import pytest

from connectors.errors import InputError
from tariffs.readers.files import describe_units, read_tariff
from tariffs.readers.terms import Terms


def read(tmp_path, header, cells="12.5"):
    (path := tmp_path / "p.csv").write_text(
        f"start;end;{header}\n2026-06-13 00:00;2026-06-13 07:00;{cells}\n", "utf-8"
    )
    return read_tariff(path, Terms(ZoneInfo("UTC")))


@pytest.mark.parametrize(
    "header",
    [
        "price_per_kwh [cents]", "Prix (c€/kWh)", "Preis (ct./kWh)", "Price per kWh (p)",
        "Price per kWh (pence)", "Pris (øre/kWh)", "Pris öre per kWh", "Tarif [Rp./kWh]",
        "Cena (gr/kWh)", "Hinta snt/kWh", "Rate ¢/kWh", "price_per_kwh_cents", "price_p_per_kwh",
        "Preis in Cent pro kWh", "Prix (centimes d'euro par kWh)", "Precio (cts €/kWh)",
        "Price (GBp/kWh)", "centsPerKwh", "Unit rate (p/kWh inc VAT)", "Prijs (€ct/kWh)",
        "Price (EUR cent/kWh)", "Pence per kilowatt-hour",
    ],
)  # fmt: skip
def test_small_coins_are_hundredths(tmp_path, header):
    tariff = read(tmp_path, header)
    assert tariff.energy.entries[0].per_kwh == pytest.approx(0.125)
    assert tariff.notes == ()


@pytest.mark.parametrize(
    ("header", "per_kwh", "currency"),
    [
        ("Tariff C (EUR/kWh)", 12.5, "EUR"),
        ("price_eur_mwh", 0.0125, "EUR"),
        ("Price FR [€/MWh]", 0.0125, "EUR"),
        ("Price ($/MWh)", 0.0125, None),
        ("All-in price per kWh", 12.5, None),
        ("Cena [Kč/kWh]", 12.5, "CZK"),
        ("price_per_kwh [EUR/MWh]", 0.0125, "EUR"),
    ],
)
def test_names_are_not_taken_for_coins(tmp_path, header, per_kwh, currency):
    tariff = read(tmp_path, header)
    assert (tariff.energy.entries[0].per_kwh, tariff.currency) == (pytest.approx(per_kwh), currency)


@pytest.mark.parametrize(
    "header",
    [
        "Price per kWh (fils)", "Price (groats/kWh)", "Price (EUR/100 kWh)", "Price (k€/MWh)",
        "Price (EUR/kWh x100)", "Price per MWh (ct/kWh)", "Prijs (€ p/kWh)", "Price (0.01 EUR/kWh)",
        "Price (EUR/MWh/day)", "Consumption (kWh)", "Price (EUR bits/kWh)", "Price p (per kWh)",
    ],
)  # fmt: skip
def test_what_might_change_the_value_is_refused(tmp_path, header):
    with pytest.raises(InputError, match=r"line 1: .*unit.*numbers are in") as refusal:
        read(tmp_path, header)
    assert "price_per_kwh" not in str(refusal.value)


def test_unit_and_currency_may_have_columns(tmp_path):
    tariff = read(tmp_path, "price;unit;currency", "12.5;ct/kWh;EUR")
    assert (tariff.energy.entries[0].per_kwh, tariff.currency) == (0.125, "EUR")
    assert describe_units(tariff)[0].endswith("are read as ct/kWh.")


def test_what_is_passed_over_is_reported(tmp_path):
    said = " ".join(read(tmp_path, "Zephyr price [EUR/MWh];margin", "50;3").notes)
    assert "not understood in it: 'zephyr'" in said
    assert "not read: 'margin'" in said


def test_a_strange_remark_is_only_reported_where_no_coin_would_fit(tmp_path):
    tariff = read(tmp_path, "price_per_kwh (Zephyr)", "0.25")
    assert tariff.energy.entries[0].per_kwh == 0.25
    assert "'zephyr'" in tariff.notes[0]


def test_two_price_columns_are_never_to_be_renamed(tmp_path):
    with pytest.raises(InputError, match="Choose one with area") as refusal:
        read(tmp_path, "Buy [EUR/MWh];Sell [EUR/MWh]", "50;40")
    assert "price_per_kwh" not in str(refusal.value)


@pytest.mark.parametrize(
    ("header", "cell", "doubt"),
    [
        ("price_per_kwh", "50", "high"),
        ("price [GBP/kWh]", "12.5", "high"),
        ("price [EUR/MWh]", "0.25", "low"),
        ("price [HUF/kWh]", "50", None),
        ("price [öre/kWh]", "350", None),
    ],
)
def test_a_price_is_judged_by_its_currency(tmp_path, header, cell, doubt):
    notes = read(tmp_path, header, cell).notes
    assert [f"implausibly {doubt}" in note for note in notes] == ([True] if doubt else [])


@pytest.mark.parametrize(("currency", "count"), [("GBP", 1), ("JPY", 0)])
def test_a_tariff_file_is_judged_too(tmp_path, currency, count):
    (path := tmp_path / "t.toml").write_text(f'currency = "{currency}"\nprice_per_kwh = 28.5\n')
    assert len(read_tariff(path, Terms(ZoneInfo("UTC"))).notes) == count
