"""Whatever a release offered is still there. Additions need no change to these files."""

import json
from pathlib import Path

import pytest

from tests.release.surface import READERS, read_part

RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}


@pytest.mark.parametrize(
    "part",
    [
        pytest.param(p, marks=pytest.mark.long) if p in ("commands", "daemon") else p
        for p in READERS
    ],
)
def test_nothing_that_was_released_is_gone(part):
    released = [
        (release, section, entry)
        for release, surface in RELEASES.items()
        for section, entries in surface.get(part, {}).items()
        for entry in entries
    ]
    assert released, f"no release pins {part}"
    present = read_part(part)
    gone = [
        f"{release}, {section}: {entry}"
        for release, section, entry in released
        if entry not in present.get(section, ())
    ]
    assert not gone, "\n".join(["Released, and now gone:", *gone])


def test_every_pinned_part_is_still_read():
    assert {part for surface in RELEASES.values() for part in surface} == set(READERS)
