"""Size the pipes of Net2 for its first day, then check the pressures in wntr."""

import pandas as pd
import wntr

from scheduler_service import design

model = wntr.network.WaterNetworkModel("Net2")
model.options.time.duration = 24 * 3600
catalogue = pd.DataFrame(
    {"diameter_in": [4, 6, 8, 10, 12], "cost_per_ft": [18, 26, 35, 46, 58]},
    index=["4 in", "6 in", "8 in", "10 in", "12 in"],
)

sized = design(model, catalogue, min_pressure_m=18, max_pressure_m=90, max_evaluations=300)
print("Feasible:", sized.feasible)
print(sized.table("quantities", local=True))
sized.plot().savefig("design.png")

results = wntr.sim.EpanetSimulator(sized.apply_to(model)).run_sim()
customers = [name for name, junction in model.junctions() if junction.base_demand > 0]
print(f"Lowest pressure in wntr: {results.node['pressure'][customers].min().min():.2f} m")
