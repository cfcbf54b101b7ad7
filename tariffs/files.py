"""Open a tariff file of any kind."""

from pathlib import Path
from zoneinfo import ZoneInfo

from tariffs.price_list import read_price_csv
from tariffs.prices import Tariff
from tariffs.time_of_use import read_time_of_use


def read_tariff(path: Path, zone: ZoneInfo) -> Tariff:
    """Local times in the file are on the clock of `zone`, unless it names its own."""
    if path.suffix.lower() == ".toml":
        return read_time_of_use(path, zone)
    return read_price_csv(path, zone)
