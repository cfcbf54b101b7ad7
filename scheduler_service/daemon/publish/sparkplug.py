"""Publish the advice and the state of the service as Sparkplug B tags."""

from datetime import datetime

from connectors.sparkplug.edge import EdgeNode
from connectors.sparkplug.payload import DataType
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.planning.plan import Plan


class SparkplugPublisher(Publisher):
    def __init__(self, node: EdgeNode) -> None:
        self._node = node
        self.plan(None)

    def plan(self, plan: Plan | None) -> None:
        put = self._node.set
        put("Plan/Sequence", DataType.INT64, plan and plan.sequence)
        put("Plan/ExpiresAt", DataType.DATETIME, _ms(plan.expires_at if plan else None))
        put("Plan/Cost", DataType.DOUBLE, plan and plan.cost.total)
        put("Plan/Feasible", DataType.BOOLEAN, plan and plan.feasible)
        put("Plan/Document", DataType.STRING, plan.to_json() if plan and plan.feasible else None)

    def advice(self, pump: str, advice: Advice) -> None:
        put, folder = self._node.set, f"Pumps/{pump.replace('/', '%2F')}"
        if advice.has_range:
            put(
                f"{folder}/Speed", DataType.DOUBLE, None if advice.running is None else advice.speed
            )
            put(f"{folder}/Flow", DataType.DOUBLE, advice.flow_lps)
            put(f"{folder}/DischargePressure", DataType.DOUBLE, advice.discharge_pressure_m)
        put(f"{folder}/Run", DataType.BOOLEAN, advice.running)
        put(f"{folder}/NextSwitch", DataType.DATETIME, _ms(advice.next_switch))
        put(f"{folder}/Sequence", DataType.INT64, advice.sequence)
        put(f"{folder}/ExpiresAt", DataType.DATETIME, _ms(advice.expires_at))

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        put, folder = self._node.set, f"Valves/{valve.replace('/', '%2F')}"
        is_open = None if advice.state is None else advice.state != "closed"
        put(f"{folder}/Setting", DataType.DOUBLE, advice.setting)
        put(f"{folder}/Open", DataType.BOOLEAN, is_open)
        put(f"{folder}/NextSwitch", DataType.DATETIME, _ms(advice.next_switch))
        put(f"{folder}/Sequence", DataType.INT64, advice.sequence)
        put(f"{folder}/ExpiresAt", DataType.DATETIME, _ms(advice.expires_at))

    def status(self, status: Json) -> None:
        self._node.set("Status/State", DataType.STRING, status["state"])
        self._node.set("Status/Reasons", DataType.STRING, "; ".join(status["reasons"]))

    def step(self) -> None:
        self._node.flush()


def _ms(moment: datetime | None) -> int | None:
    return None if moment is None else round(moment.timestamp() * 1000)
