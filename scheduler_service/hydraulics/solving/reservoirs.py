"""Read and set a reservoir's head in a running simulation."""

from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.project import Project


def reservoir_head_m(network: Network, project: Project, reservoir: str) -> float:
    head = en.getnodevalue(project.handle, project.nodes[reservoir], en.HEAD)
    return float(head) * network.units.m_per_length


def set_reservoir_head(network: Network, project: Project, reservoir: str, head_m: float) -> None:
    """The reservoir must have no head pattern, which would multiply this."""
    head = head_m / network.units.m_per_length
    en.setnodevalue(project.handle, project.nodes[reservoir], en.TANKLEVEL, head)
