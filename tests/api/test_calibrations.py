import numpy as np
import pandas as pd
import pytest
import wntr

from scheduler_service import InputError, calibrate, load_site
from scheduler_service.api.wntr_edits import with_calibration
from scheduler_service.hydraulics.editing import plant
from scheduler_service.hydraulics.editing.adjustment import DemandFactors, adjust
from scheduler_service.hydraulics.model.reader import parse_network
from tests.support.sites import VILLAGE


def test_a_calibration_brings_a_wntr_model_to_the_readings(net1, simulate, tmp_path):
    aged = wntr.network.WaterNetworkModel("Net1")
    for _, pipe in aged.pipes():
        pipe.roughness *= 0.8
    run = simulate(aged)
    true_m = run.node["pressure"]
    readings = true_m[["11", "32"]].add_prefix("pressure:").add_suffix(" [m]")
    readings["level:2"] = true_m["2"] / 0.3048
    readings["pump:9"] = run.link["status"]["9"].astype(bool)
    readings.iloc[3, 0] = np.nan
    with pytest.raises(InputError, match="to_timedelta"):
        calibrate(net1, readings)
    readings.index = pd.to_timedelta(readings.index, unit="s")

    fit = calibrate(net1, readings)
    errors_m = [
        (simulate(model).node["pressure"] - true_m)["32"].abs().median()
        for model in (net1, fit.apply_to(net1))
    ]
    assert fit.improved and errors_m[1] < 0.05 and errors_m[0] > 0.5
    assert net1.get_link("10").roughness == 100

    si, local = fit.table(), fit.table(local=True)
    assert si["readings"]["pressure:11"] == 24
    assert local["unit"].tolist() == ["psi", "psi", "GPM"]
    assert (local["rmse_before"] / si["rmse_before"]).tolist() == pytest.approx(
        [1.4216, 1.4216, 15.85], rel=1e-3
    )
    measured = fit.table("readings")["pressure:32 [m]"]["measured"].dropna()
    assert measured.to_numpy() == pytest.approx(true_m["32"].to_numpy())
    assert fit.table("roughness")["value"].min() < 90
    assert len(fit.table("demand")) == 24
    assert fit.table("pumps", local=True)["flow [GPM]"]["9"] == pytest.approx(1750, rel=0.05)
    assert [axes.get_ylabel() for axes in fit.plot(["pressure:32"]).axes] == ["pressure:32\n[m]"]
    fit.to_inp(tmp_path / "fitted.inp")
    written = load_site(tmp_path / "fitted.inp").network.links["10"].roughness
    assert written == fit.apply_to(net1).get_link("10").roughness


@pytest.mark.filterwarnings("ignore:Changing the headloss")
@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_every_kind_of_fitted_value_reaches_the_model(village, units):
    model = village(
        JUNCTIONS="Out 0 0\nTown 10 20 day\nFarm 12 10 day\nLow 0 2 flat",
        TANKS="Tower 45 3 0 6 18 0\nBall 45 3 0 6 9 0 ball",
        PIPES=VILLAGE["PIPES"].replace(" 120 ", " 0.5 ") + "\nUp Town Ball 90 200 0.5 0 Open",
        PUMPS="A Well Out HEAD lift\nB Well Out POWER 20",
        VALVES="V Farm Low 150 PRV 20 0",
        CURVES="lift 50 48\nball 0 0\nball 3 100\nball 6 300",
        TIMES="Duration 24:00\nPattern Timestep 2:00",
        OPTIONS="Units LPS\nHeadloss D-W",
    )
    model.options.hydraulic.inpfile_units = units
    before = load_site(model).network
    factors = [DemandFactors([("Town", 0)], "day", np.linspace(0.8, 1.2, 24).tolist())]
    inp = adjust(before, {"Rise": 2.0}, factors).inp
    inp = plant.with_pump_wear(before, inp, dict.fromkeys("AB", plant.Wear(0.9, 0.95, 0.8)))
    inp = plant.with_valve_settings(
        plant.with_tank_areas(inp, {"Tower": 1.1, "Ball": 0.9}), {"V": 25}
    )
    after = parse_network(inp)

    once = with_calibration(model, before, after)
    for applied in (once, with_calibration(once, before, after)):
        got = load_site(applied).network
        assert got.links["Rise"].roughness == pytest.approx(2.0)
        assert (got.times, got.junctions) == (after.times, after.junctions)
        assert got.patterns == after.patterns
        assert plant.fixed_pressure_settings(got) == pytest.approx({"V": 25})
        assert got.pumps["B"].constant_kw == pytest.approx(after.pumps["B"].constant_kw)
        curves = [(got.pumps["A"].head_curve, after.pumps["A"].head_curve)]
        curves += [(got.pumps[n].efficiency_curve, after.pumps[n].efficiency_curve) for n in "AB"]
        curves += [(got.tanks[n].volume_curve, after.tanks[n].volume_curve) for n in got.tanks]
        for ours, wanted in curves:
            assert np.array(ours) == pytest.approx(np.array(wanted), rel=1e-4)


def test_a_table_gets_the_files_checks(net1):
    times = pd.date_range("2026-06-01", periods=3, freq="h")
    with pytest.raises(InputError, match=r"measurements, row 0: .*'99'"):
        calibrate(net1, pd.DataFrame({"pressure:99": [1.0, 2.0, 3.0]}, index=times))
    with pytest.raises(InputError, match="Give a DataFrame"):
        calibrate(net1, [1, 2])


def test_wntr_reads_a_written_model_whose_pattern_step_was_shortened(net1, tmp_path):
    network = load_site(net1).network
    factors = [DemandFactors([("11", 0)], "1", np.linspace(0.8, 1.2, 24).tolist())]
    (path := tmp_path / "fitted.inp").write_text(adjust(network, {}, factors).inp.text)
    assert net1.options.time.pattern_timestep == 7200
    assert wntr.network.WaterNetworkModel(str(path)).options.time.pattern_timestep == 3600
