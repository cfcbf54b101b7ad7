"""The benchmarks that need only this project and wntr. They take about ten minutes.

python -m benchmarks [OUTPUT]
"""

import os
import platform
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

_SCHEDULING = (
    "--cases example,net1,net3,net3_speeds,net3_sources,ky4,net6 --peer-cases net3,net3_speeds "
    "--seeds 2 --long-seeds 1 --peer-seeds 1"
)


def parts(output: Path) -> dict[str, list[object]]:
    return {
        "Scheduling": ["scheduling", output, *_SCHEDULING.split()],
        "Speed of scoring, on Net1": ["speed", "net1"],
        "Backtest": ["backtest", output, "--networks", "village", "net3", "--days", 3, "--seeds", 1],
        "Calibration": ["plant_calibration", "plant", "--networks", "net3", "--seeds", 1],
        "Pipe sizing": ["sizing", "two_loop", "--seeds", 3],
    }  # fmt: skip


def main(output: Path) -> int:
    output.mkdir(parents=True, exist_ok=True)
    began, failed = time.monotonic(), []
    sections = [
        f"# Benchmarks of {datetime.now(UTC):%Y-%m-%d}\n\nPython {platform.python_version()} on "
        f"{platform.system()} {platform.machine()}, with {os.cpu_count()} cores.\n"
    ]
    for title, (module, *flags) in parts(output).items():
        print(f"\n## {title}\n", flush=True)
        command = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{module}", *map(str, flags)]
        done = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=False)
        print(done.stdout, flush=True)
        failed += [title] * bool(done.returncode)
        sections.append(f"## {title}\n\n{done.stdout.strip()}\n")
        (output / "results.md").write_text("\n".join(sections), "utf-8")
    minutes = (time.monotonic() - began) / 60
    print(f"That took {minutes:.1f} minutes. The tables are in {output / 'results.md'}.")
    if failed:
        print(f"These parts failed: {', '.join(failed)}.", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if sys.argv[1:] else "benchmark-results").resolve()))
