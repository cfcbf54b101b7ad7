"""Read the surface that users rely on.

To pin a release, run this in a checkout of it, and add the file beside the others:

    python -m tests.release.surface tests/release/COMMIT.json

A release's file is never rewritten. New flags, keys, routes and tags are found by themselves; a new
input topic, command key or exit status needs a probe in `live` or `commands` first.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.release.commands import commands
from tests.release.declared import command_line, python_api, settings
from tests.release.live import daemon

READERS = {read.__name__: read for read in (command_line, settings, python_api, commands, daemon)}


def read_part(part):
    """The part's sections, each with its sorted entries."""
    with TemporaryDirectory() as folder:
        return {name: sorted(found) for name, found in READERS[part](Path(folder)).items()}


if __name__ == "__main__":
    (target,) = sys.argv[1:]
    surface = {part: read_part(part) for part in READERS}
    Path(target).write_text(json.dumps(surface, indent=1) + "\n", encoding="utf-8")
