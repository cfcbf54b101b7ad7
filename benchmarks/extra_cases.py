"""Cases beyond the published ones, to show that one set of defaults serves other days and networks."""

from pathlib import Path

_THREE_BAND, _SPOT = "three_band.csv", "spot_negative.csv"
_MIDNIGHT = "2026-06-01T00:00:00Z"

# name: network, prices, start, step, starts per pump, further settings, time limit in seconds
_CASES = {
    "van_zyl_low_tanks": (
        "van_zyl", None, "2026-06-01T15:00:00Z", "30min", 4,
        "[tanks.t5]\ninitial_level = 1.0\nend_level = 3.0\n"
        "[tanks.t6]\ninitial_level = 2.5\nend_level = 6.0", 10,
    ),
    "van_zyl_narrow": (
        "van_zyl", _THREE_BAND, _MIDNIGHT, "30min", 4,
        "[tanks.t5]\nmin_level = 3.2\nmax_level = 4.9\n[tanks.t6]\nmin_level = 7.5\nmax_level = 9.9", 10,
    ),
    "anytown_spot": ("anytown_modified", _SPOT, _MIDNIGHT, "30min", 3, "", 10),
    "net3_afternoon": ("net3", _THREE_BAND, "2026-06-01T13:00:00Z", "30min", 3, "", 10),
    "bwsn1": ("bwsn1", _THREE_BAND, "2026-06-01T08:00:00Z", "30min", 3, "", 10),
    "ltown_evening": ("ltown", _THREE_BAND, "2026-06-01T18:00:00Z", "5min", 3, "", 10),
    "ctown_spot": ("ctown", _SPOT, _MIDNIGHT, "30min", 4, "", 20),
    "ctown_noon": ("ctown", _THREE_BAND, "2026-06-01T12:00:00Z", "1h", 4, "", 20),
    "dtown": ("dtown", _THREE_BAND, _MIDNIGHT, "30min", 4, "", 20),
    "ky5": ("ky5", _THREE_BAND, _MIDNIGHT, "1h", 3, "", 20),
    "ky6": ("ky6", _THREE_BAND, _MIDNIGHT, "1h", 3, "", 10),
    "ky13": ("ky13", _THREE_BAND, _MIDNIGHT, "1h", 3, "", 20),
}  # fmt: skip


def write_extra_cases(data: Path, folder: Path) -> dict[Path, float]:
    """Write their site files; returns each with its time limit."""
    limits_s = {}
    for name, (network, prices, start, step, starts, settings, limit_s) in _CASES.items():
        tariff = f"tariff = '{data / 'prices' / prices}'\n" if prices else ""
        path = folder / f"{name}.toml"
        path.write_text(
            f"network = '{data / 'networks' / network}.inp'\n{tariff}"
            f"[planning]\nstart = {start}\nstep = '{step}'\n[pumps.'*']\nmax_starts = {starts}\n"
            f"[tanks.'*']\nmay_fill = true\n{settings}\n"
        )
        limits_s[path] = float(limit_s)
    return limits_s
