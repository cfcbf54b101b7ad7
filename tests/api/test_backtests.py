import pandas as pd
import pytest

from scheduler_service import InputError, backtest, make_site

DEMAND = pd.Series(
    900.0, index=pd.date_range("2026-06-03", periods=12, freq="h", tz="UTC"), name="total [gpm]"
)


def test_a_backtest_of_a_wntr_model_on_recorded_demand(net1):
    net1.options.energy.global_price = 0.1 / 3.6e6
    site = make_site({"network": net1, "timezone": "US/Central"})
    done = backtest(site, days=0.25, demand=DEMAND, max_evaluations=20, trip=False, burst=False)
    assert done.start == DEMAND.index[0] and done.control.plans > 0
    accounts = done.table()
    assert accounts["baseline"]["cost"] - accounts["advised"]["cost"] == pytest.approx(
        done.saving, abs=0.02
    )
    assert accounts["baseline"]["bill"] == pytest.approx(0.1 * done.baseline.energy_kwh, rel=0.01)
    levels = done.table("levels", local=True)
    assert (levels.index[0].hour, len(levels)) == (19, 73)
    assert levels["advised"]["level:2 [ft]"].iloc[0] == pytest.approx(120)
    assert done.table("days").index.tolist() == ["2026-06-02", "2026-06-03"]
    unaided = done.plot(local=True).axes[1].lines[0].get_ydata()
    assert unaided[-1] == pytest.approx(levels["baseline"].iloc[-1, 0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"demand": DEMAND}, "demand: runs from 2026-06-03.*Choose start and days"),
        ({"demand_error": 10}, "demand_error is 10. Give a number from 0 to 0.5"),
        ({"gauge_fault": "stuk"}, "Did you mean 'stuck'"),
    ],
)
def test_bad_input_is_named(net1, given, message):
    with pytest.raises(InputError, match=message):
        backtest(net1, **given)
