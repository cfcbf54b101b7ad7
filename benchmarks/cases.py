"""The scheduling cases: a network, a day's prices and the limits, as site files for the referee."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks import data, referee
from scheduler_service.site.load import load_site

THREE_PERIODS, SPOT = "three periods", "prices/spot_negative.csv"
_MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC)
# Made up: cheap from 23:00 to 07:00, and dear from 16:00 to 20:00.
_PRICES_BY_HOUR = [0.08] * 7 + [0.15] * 9 + [0.30] * 4 + [0.15] * 3 + [0.08]
_END_ALLOWANCE = 0.5  # in the model's unit of length


@dataclass(frozen=True)
class Case:
    network: str
    limit_s: float
    target: float | None = None  # docs/benchmarks.md says where each comes from
    prices: str | None = THREE_PERIODS  # None: the model's own
    start_h: int = 0
    step: str = "1h"
    max_starts: int = 3
    min_pressure: float | None = None
    may_fill: bool = True
    planning: str = ""  # further lines for [planning]
    pumps: str = ""  # for every pump
    tables: str = ""
    ends_like_own_controls: bool = False  # for a network that cannot refill all its tanks in a day

    @property
    def missing(self) -> list[str]:
        files = [f"networks/{self.network}.inp", *[SPOT] * (self.prices == SPOT)]
        return [name for name in files if data.find(name) is None]


def _with_speeds(case: Case, limit_s: float, target: float) -> Case:
    return replace(case, limit_s=limit_s, target=target, pumps="min_speed = 0.7\nmax_speed = 1.0")


def _simple(day: int, target: float) -> Case:
    return Case(
        f"simple_{day}", 5, target, None, max_starts=6, min_pressure=0, may_fill=False,
        planning="verify_step = '1h'",
    )  # fmt: skip


def _anytown(max_starts: int, target: float) -> Case:
    return Case(
        "anytown_modified", 20, target, None, max_starts=max_starts, may_fill=False,
        planning="verify_step = '30min'\ncyclic = true", tables="[min_pressure]\n55 = 42\n90 = 51\n170 = 30",
    )  # fmt: skip


# For each day, the cost at fixed speed and with variable speed.
_SIMPLE = {
    21: (155.10, 147.68), 22: (159.08, 152.71), 23: (172.40, 165.39), 24: (181.69, 172.06),
    25: (147.84, 140.57),
}  # fmt: skip
_VAN_ZYL = Case("van_zyl", 10, 322.07, None, 7, min_pressure=0, planning="verify_step = '1h'")
_NET3 = Case("net3", 10, 222.94, min_pressure=20)
_CTOWN = Case("ctown", 20, 546.74, step="30min", max_starts=4, min_pressure=0)

CASES = {
    **{f"simple_fsd_{day}": _simple(day, fixed) for day, (fixed, _) in _SIMPLE.items()},
    "anytown_1": _anytown(1, 390_025),
    "anytown_2": _anytown(2, 360_841),
    "anytown_3": _anytown(3, 357_554),
    "van_zyl": _VAN_ZYL,
    "van_zyl_15min": replace(
        _VAN_ZYL, limit_s=20, target=320.50, step="15min", planning="",
        pumps="min_run = '1h'\nmin_rest = '30min'",
    ),
    "net3": _NET3,
    "net3_spot": replace(_NET3, limit_s=20, target=-500.54, prices=SPOT, step="15min"),
    "ltown": Case("ltown", 10, 5.93, step="15min", min_pressure=20),
    "ctown": _CTOWN,
    "net6": Case(
        "net6", 100, 4391, step="30min", max_starts=6, min_pressure=0, ends_like_own_controls=True
    ),
    **{
        f"simple_vsd_{day}": _with_speeds(_simple(day, fixed), 10, variable)
        for day, (fixed, variable) in _SIMPLE.items()
    },
    "van_zyl_speeds": _with_speeds(_VAN_ZYL, 20, 313.35),
    "net3_speeds": _with_speeds(_NET3, 20, 159.49),
    "net3_sources": replace(
        _NET3, limit_s=20, target=1266.42,
        tables="[valves.330]\nmax_switches = 6\n[sources.River]\ncost_per_m3 = 0.02\n"
        "[sources.Lake]\ncost_per_m3 = 0.005\nmax_m3_per_day = 12000",
    ),
    "ctown_valve": replace(_CTOWN, limit_s=60, tables="[valves.V2]\nmax_switches = 8"),
    "ctown_speeds": _with_speeds(_CTOWN, 60, 546.74),
    # Without a target: these try the same defaults on other days, levels, prices and networks.
    "example": Case("example", 10, min_pressure=25, may_fill=False),
    "net1": Case("net1", 10, step="30min", min_pressure=20, may_fill=False),
    "ky4": Case("ky4", 20),
    "van_zyl_low_tanks": Case(
        "van_zyl", 10, None, None, 15, "30min", 4,
        tables="[tanks.t5]\ninitial_level = 1.0\nend_level = 3.0\n"
        "[tanks.t6]\ninitial_level = 2.5\nend_level = 6.0",
    ),
    "van_zyl_narrow": Case(
        "van_zyl", 10, step="30min", max_starts=4,
        tables="[tanks.t5]\nmin_level = 3.2\nmax_level = 4.9\n"
        "[tanks.t6]\nmin_level = 7.5\nmax_level = 9.9",
    ),
    "anytown_spot": Case("anytown_modified", 10, prices=SPOT, step="30min"),
    "net3_afternoon": Case("net3", 10, start_h=13, step="30min"),
    "bwsn1": Case("bwsn1", 10, start_h=8, step="30min"),
    "ltown_evening": Case("ltown", 10, start_h=18, step="5min"),
    "ctown_spot": Case("ctown", 20, prices=SPOT, step="30min", max_starts=4),
    "ctown_noon": Case("ctown", 20, start_h=12, max_starts=4),
    "dtown": Case("dtown", 20, step="30min", max_starts=4),
    "ky5": Case("ky5", 20),
    "ky6": Case("ky6", 10),
    "ky13": Case("ky13", 20),
}  # fmt: skip


def write_case(name: str, folder: Path) -> Path:
    """Write the case's site file, and its prices, into the folder."""
    case, path = CASES[name], folder / f"{name}.toml"
    start = _MIDNIGHT + timedelta(hours=case.start_h)
    lines = [
        f"network = '{data.network(case.network)}'",
        f"tariff = '{_prices(case.prices, folder)}'" if case.prices else "",
        f"[planning]\nstart = {start:%Y-%m-%dT%H:%M:%SZ}\nstep = '{case.step}'",
        case.planning,
        f"[pumps.'*']\nmax_starts = {case.max_starts}",
        case.pumps,
        "[tanks.'*']\nmay_fill = true" if case.may_fill else "",
        "" if case.min_pressure is None else f"[min_pressure]\n'*' = {case.min_pressure}",
        case.tables,
    ]
    path.write_text("\n".join([*filter(None, lines), ""]), "utf-8")
    if case.ends_like_own_controls:
        path.write_text(path.read_text("utf-8") + _end_levels(path), "utf-8")
    return path


def _prices(prices: str, folder: Path) -> Path:
    if prices != THREE_PERIODS:
        return data.require(prices)
    hours = [f"{_MIDNIGHT + timedelta(hours=n):%Y-%m-%dT%H:%M:%SZ}" for n in range(73)]
    rows = [f"{hours[n]},{hours[n + 1]},{_PRICES_BY_HOUR[n % 24]}" for n in range(72)]
    (path := folder / "three_periods.csv").write_text("\n".join(["start,end,price_per_kwh", *rows]))
    return path.resolve()


def _end_levels(site_path: Path) -> str:
    """A little under the lower of each tank's first level and where the own controls leave it."""
    network, changes = load_site(site_path).network, referee.judge(site_path)["level_change"]
    tables = []
    for name, tank in network.tanks.items():
        level = tank.initial_level_m / network.units.m_per_length + min(0, changes[name])
        tables.append(f"[tanks.'{name}']\nend_level = {level - _END_ALLOWANCE:.1f}\n")
    return "".join(tables)
