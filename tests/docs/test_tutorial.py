"""The tutorial, followed block by block: its files, its commands and the output that it shows."""

import json
import re
import shlex
import subprocess
import sys
from itertools import pairwise

import pytest

from tests.support.servers import eventually, http, run_command
from tests.support.sites import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
DATE = r"\w{3} \d+ \w{3} \d{4}|\d{4}-\d\d-\d\d [\d:,]+"


def option(words, flag):
    return words[words.index(flag) + 1]


def shows(shown, output):
    """Whether the output has each line of the page, dates and ports apart."""

    def lines(text):
        return re.sub(rf"{DATE}|(?<=127.0.0.1:)\d+", "", text).splitlines()

    return set(lines(shown)) - {"..."} <= set(lines(output))


def steps():
    """Each command or file, with the output that the page shows after it."""
    blocks = [*re.findall(r"```(\w+)\n(.*?)```", PAGE, re.S), ("", "")]
    for (kind, text), (next_kind, shown) in pairwise(blocks):
        if kind == "toml":
            yield ["write", "Net1.toml" if "network =" in text else "tariff.toml", text], ""
        elif kind == "sh":
            *earlier, last = map(shlex.split, text.splitlines())
            yield from ((words, "") for words in earlier)
            yield last, shown if next_kind == "text" else ""


@pytest.mark.long
def test_the_tutorial_leads_from_a_model_to_advice(
    tmp_path, mosquitto, connect, start_daemon, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "100")  # the width that the page shows
    scada = connect(mosquitto, prefix := "pump-scheduler/Net1")
    port = re.search(r"(?m)^port = (\d+)", PAGE)[1]
    daemon = advice = None
    for words, shown in steps():
        if words[0].startswith("mosquitto"):
            assert option(words, "-p") == port
        match words:
            case ["python", *arguments]:
                subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True)
            case ["write", name, text]:
                here = f"port = {mosquitto.port}\n[service]\nhttp = '127.0.0.1:0'"
                (tmp_path / name).write_text(text.replace(f"port = {port}", here))
            case ["pump-scheduler", "run", site]:
                daemon = start_daemon(tmp_path / site)
                eventually(lambda s=shown, d=daemon: shows(s, d.log), shown)
            case ["pump-scheduler", *arguments]:
                if arguments[0] == "status":
                    state = shown.splitlines()[0].removeprefix("Net1: ")
                    scada.wait_latest("status", lambda status, s=state: status["state"] == s)
                brief = ["--workers", "1"] if arguments[0] == "plan" else []
                done = run_command(*arguments, *brief, cwd=tmp_path)
                assert done.returncode == 0, done.stderr
                assert shows(shown, done.stdout), done.stdout
            case ["mosquitto_pub", *_]:
                scada.send_raw(option(words, "-t"), option(words, "-m"))
            case ["mosquitto_sub", *_]:
                advice = scada.wait(option(words, "-t").removeprefix(f"{prefix}/"))
                assert advice.keys() == json.loads(shown).keys()
            case _:
                assert words == ["mosquitto", "-p", port]
    assert advice["state"] in (0, 1)
    status, page = http(re.search(r"page is at (\S+)", daemon.log)[1])
    assert (status, "River pump" in page) == (200, True)
    assert (tmp_path / "plan.html").stat().st_size
