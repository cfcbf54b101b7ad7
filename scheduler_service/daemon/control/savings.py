"""Account for each day's bill against what the own controls would have cost."""

from scheduler_service.daemon.control.controller import Clock, Controller
from scheduler_service.daemon.storage.writer import Writer


class Accountant:
    def __init__(self, controller: Controller, writer: Writer, clock: Clock) -> None:
        pass

    def tick(self) -> None:
        pass

    def cancel(self) -> None:
        pass
