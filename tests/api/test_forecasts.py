import numpy as np
import pandas as pd
import pytest

from scheduler_service import InputError, forecast


def history():
    """It ends on the day before the clocks go back."""
    times = pd.date_range("2026-10-04", "2026-10-25", freq="h", tz="Europe/Rome", inclusive="left")
    return pd.DataFrame({"North [L/s]": 10.125 + times.hour, "South": 5.0}, index=times)


def test_a_forecast_follows_the_clock_of_its_history():
    past = history()
    past.iloc[100:104, 0] = np.nan
    found = forecast(past, horizon="25h")
    local = found.table(local=True)
    assert local.index.hour.tolist() == [0, 1, 2, *range(2, 24)]
    assert local["North [L/s]"].to_numpy() == pytest.approx(10.125 + local.index.hour, rel=0.02)
    assert found.table().index[0] == pd.Timestamp("2026-10-24 22:00Z")
    assert any("holidays of IT" in note for note in found.notes)
    assert found.plot().axes[1].lines[1].get_ydata() == pytest.approx(local["South"].to_numpy())


def test_a_file_a_column_of_times_and_a_series_agree(tmp_path):
    past = history()["North [L/s]"]
    past.rename_axis("time").to_csv(tmp_path / "past.csv")
    wanted = forecast(past).table()
    for given in (tmp_path / "past.csv", past.tz_localize(None).rename_axis("time").reset_index()):
        assert forecast(given, timezone="Europe/Rome").table().equals(wanted)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"horizon": 24}, "horizon: 24 is not a duration"),
        ({"timezone": "Europe/Roma"}, "timezone: .*Europe/Rome"),
        ({"start": "2026-01-01"}, "history: there are no two values before"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        forecast(history(), **given)
