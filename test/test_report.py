"""report.html in a real browser: its script runs, and replays what the files say."""

import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = os.environ.get("RO_SLAM_BIN", ROOT / "target/debug/ro_slam")
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP_ID = "</script><img src=x onerror=document.title=1>"
# Works the controls as a reader would, and leaves what it saw in the page.
READER = """<script>
const form = document.getElementById("scene"), canvas = form.querySelector("canvas"), seen = [];
const look = () => seen.push([form.elements.readout.value, canvas.toDataURL()]);
look();
form.elements.time.value = 2;
form.elements.time.dispatchEvent(new Event("input"));
look();
canvas.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
look();
form.elements.home.click();
look();
document.body.appendChild(document.createElement("pre")).textContent = JSON.stringify(seen);
</script>"""


def run(*command: object) -> str:
    done = subprocess.run([str(it) for it in command], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def out(tmp_path_factory: pytest.TempPathFactory) -> Path:
    log, out = tmp_path_factory.mktemp("log"), tmp_path_factory.mktemp("out")
    run(PROGRAM, "simulate", "--set", "duration=40", "--out", log)
    for table in (log / "ranges.csv", log / "truth_beacons.csv"):
        table.write_text(table.read_text().replace("B2,", f"{MARKUP_ID},"))
    run(PROGRAM, "replay", log, "--out", out, "--smooth")
    return out


def test_the_summary_and_the_page_agree_with_the_files(out: Path) -> None:
    summary = json.loads((out / "summary.json").read_text())
    rows = list(csv.DictReader((out / "integrity.csv").read_text().splitlines()))
    for state, share in summary["integrity"]["states"].items():
        assert share == pytest.approx(sum(row["state"] == state for row in rows) / len(rows))
    usable = [row for row in rows if row["state"] in ("tracking", "degraded")]
    for direction in ("horizontal", "vertical"):
        bounds = sorted(float(row[direction]) for row in usable)
        median = summary["integrity"][f"{direction}_bound"]["p50"]
        assert median == pytest.approx(bounds[len(bounds) // 2], abs=1e-4)

    page = (out / "report.html").read_text()
    radios = re.findall(r"<td>(\d+)</td><td>([\d.]+)%</td>", page)
    assert sum(int(count) for count, _ in radios) == summary["received"]["ranges"]
    used = sum(int(count) * float(percent) / 100 for count, percent in radios)
    assert used == pytest.approx(summary["used"]["ranges"], rel=1e-3)
    assert "Smoothed, from above" in page


def test_the_slider_replays_the_map_and_the_view_turns(out: Path, tmp_path: Path) -> None:
    assert BROWSER, "install Chromium, as scripts/test does"
    page = tmp_path / "read.html"
    page.write_text((out / "report.html").read_text().replace("</body>", READER))
    # Chromium's sandbox refuses root, as which containers run. No name is ever looked up.
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    dom = run(BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri())
    end, early, turned, reset = json.loads(re.findall(r"<pre>(.*)</pre>", dom)[0])

    beacons = json.loads((out / "summary.json").read_text())["beacons"]
    assert f"{beacons['verified']} verified, {beacons['ambiguous']} ambiguous" in end[0]
    assert early[0].startswith("2.0 s") and "0 verified, 10 ambiguous" in early[0]
    assert len({end[1], early[1], turned[1]}) == 3
    assert reset == early
    assert "<img" not in re.sub(r'"[^"]*"', "", dom) and "&lt;img src=x" in dom
