"""Plan a day on Net3 with tomorrow's prices and a pump out of service, then run it in wntr."""

import pandas as pd
import wntr

from scheduler_service import make_plan, make_site

model = wntr.network.WaterNetworkModel("Net3")
site = make_site(
    {
        "network": model,
        "timezone": "America/New_York",
        "pumps": {"*": {"max_starts": 3}},
        "valves": {"330": {"bypass_of": "335"}},
        "tanks": {"*": {"min_level": "10%"}},
    }
)
hours = pd.date_range("2026-06-01", periods=24, freq="h", tz="America/New_York")
prices = pd.Series(0.08, index=hours)
prices[(hours.hour >= 14) & (hours.hour < 20)] = 0.24

plan = make_plan(
    site,
    start=hours[0],
    prices_per_kwh=prices,
    outages={"10": [(hours[9], hours[11])]},
    max_evaluations=1000,
)
print("Feasible:", plan.feasible)
print(plan.table("pumps"))
print(plan.table("runs", local=True)[["pump", "start", "end"]])
plan.plot(local=True).savefig("plan.png")

results = wntr.sim.EpanetSimulator(plan.apply_to(model)).run_sim()
for name, tank in plan.tanks.items():
    level_m = results.node["pressure"][name].iloc[-1]
    print(f"Tank {name} ends at {tank.level_m[-1]:.2f} m in the plan, and {level_m:.2f} m in wntr")
