"""The village with a second source, and a run in plain EPANET that shares no code with a plan."""

from types import SimpleNamespace

import numpy as np

from scheduler_service.hydraulics.epanet import toolkit as en
from tests.support.sites import VILLAGE


def with_import(valve="FCV 10"):
    """A neighbour's main can also fill the tower, by gravity through valve V."""
    return {
        "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nIn 20 0\nOn 20 0",
        "RESERVOIRS": "Well 5\nMain 75",
        "PIPES": VILLAGE["PIPES"]
        + "\nTap Main In 2000 150 120 0 Open\nSpur On Tower 2000 150 120 0 CV",
        "VALVES": f"V In On 150 {valve} 0",
    }


BYPASS = {
    "PIPES": VILLAGE["PIPES"] + "\nRound Well By 10 50 120 0 Open\nBack By Out 10 50 120 0 CV",
    "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nBy 0 0",
    "CONTROLS": VILLAGE["CONTROLS"]
    + "\nLINK Round CLOSED IF NODE Tower BELOW 3.2\nLINK Round OPEN IF NODE Tower ABOVE 4",
}

EVERYTHING = """
[pumps.A]
label = "Intake <b>1"
min_speed = 0.85
max_speed_changes = 4
drive_efficiency = "96%"
[valves.V]
label = "Import valve"
states = ["closed", 8, 12]
max_switches = 4
[sources.Well]
label = "Chalk well"
cost_per_m3 = 0.01
max_m3_per_day = 2000
[sources.Main]
cost_per_m3 = 0.09
max_m3_per_year = 900000
[tanks.Tower]
label = "Hill tower"
min_level = 1
min_turnover = "20%"
"""


def run_in_epanet(path):
    """Each hydraulic step of an LPS model: its time and length, and flows, powers and pressures."""
    project, rows = en.createproject(), []
    en.open(project, path, path.with_suffix(".rpt"))
    links = {en.getlinkid(project, n + 1): n + 1 for n in range(en.getcount(project, en.LINKCOUNT))}
    nodes = {en.getnodeid(project, n + 1): n + 1 for n in range(en.getcount(project, en.NODECOUNT))}
    en.openH(project)
    en.initH(project, 0)
    while not rows or rows[-1]["seconds"]:
        row = {"time_s": en.runH(project)}
        for key, code in (("lps", en.FLOW), ("kw", en.ENERGY), ("setting", en.SETTING)):
            row |= {f"{key}_{k}": en.getlinkvalue(project, n, code) for k, n in links.items()}
        row |= {f"head_{k}": en.getnodevalue(project, n, en.HEAD) for k, n in nodes.items()}
        rows.append(row | {"seconds": en.nextH(project)})
    en.closeH(project)
    en.deleteproject(project)
    return SimpleNamespace(**{key: np.array([row[key] for row in rows]) for key in rows[0]})
