"""Say in words what is wrong with a sensor or the network."""

from connectors.errors import list_some
from scheduler_service.calibration.fitting.diagnosis import Suspect
from scheduler_service.calibration.fitting.fit import Mask
from scheduler_service.calibration.fitting.wrong_scales import likely_mistake
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.calibration.result import (
    Finding,
)
from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.site.model import Site


def spike_findings(
    site: Site, measured: Measurements, seen: Observations, spikes: Mask
) -> list[Finding]:
    findings = []
    for sensor, rows in zip(seen.sensors, spikes.T, strict=True):
        if rows.any() and sensor.kind != "inflow":
            when = list_some(
                f"{measured.moment(t).astimezone(site.zone):%a %H:%M}" for t in seen.time_s[rows]
            )
            message = f"{sensor.name} spikes at {when}. That is left out."
            findings.append(Finding(kind="spike", sensor=sensor.name, message=message))
    return findings


def describe_suspect(site: Site, suspect: Suspect) -> Finding:
    units, sensor = site.network.units, None if suspect.kind == "closed" else suspect.place
    kind, _, name = sensor.partition(":") if sensor else ("", "", suspect.place)
    if suspect.kind == "scale":
        mistake = likely_mistake(units, kind, suspect.size)
        message = (
            f"{sensor} reads {suspect.size:.3g} times what the model and the other readings allow"
            f"{f', as if {mistake}' if mistake else ''}. It is left out. Check its unit, scale and sign."
        )
    elif suspect.kind == "offset":
        way = "high" if suspect.size > 0 else "low"
        message = (
            f"{sensor} reads about {units.show_length(abs(suspect.size))} of head too {way} at every flow. "
            "Check the gauge's zero and the junction's elevation. The offset is kept out of the model."
        )
    elif suspect.kind == "leak":
        message = (
            f"The readings look like a leak of about {suspect.size / units.m3s_per_flow:.3g} "
            f"{flow_label(units.flow)}, "
            f"nearest to the gauge at {name}. Look for it before you trust this calibration."
        )
    else:
        message = (
            f"The readings look like a closed valve in or near pipe {name}. "
            "Check it before you trust this calibration."
        )
    return Finding(kind=suspect.kind, sensor=sensor, message=message)
