"""Calibrate Net1 to two days of readings. They come from a copy of it with rougher pipes."""

import pandas as pd
import wntr

from scheduler_service import calibrate

model = wntr.network.WaterNetworkModel("Net1")

aged = wntr.network.WaterNetworkModel("Net1")
aged.options.time.duration = 48 * 3600
for _, pipe in aged.pipes():
    pipe.roughness *= 0.8
run = wntr.sim.EpanetSimulator(aged).run_sim()
readings = pd.DataFrame(
    {
        "pressure:11 [m]": run.node["pressure"]["11"],
        "pressure:32 [m]": run.node["pressure"]["32"],
        "level:2 [m]": run.node["pressure"]["2"],
        "flow:9 [m3/s]": run.link["flowrate"]["9"],
        "pump:9": run.link["status"]["9"],
    }
)
readings.index = pd.to_timedelta(readings.index, unit="s")

fit = calibrate(model, readings)
print("Improved:", fit.improved)
print(fit.table("sensors"))
fit.plot().savefig("calibration.png")

calibrated = fit.apply_to(model)
for name, each in {"model": model, "calibrated": calibrated, "true": aged}.items():
    print(f"Roughness of pipe 10, {name}: {each.get_link('10').roughness:.0f}")
