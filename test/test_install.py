"""The program, installed outside the checkout, simulates and replays with no file of ours near."""

import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).absolute().parents[1]
QUICKLY = ["--debug", "--locked", "--config", "profile.dev.package.ro_slam.opt-level=0"]


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    """Starts with whichever dependencies are compiled already, and with nothing of ours."""
    folder = tmp_path_factory.mktemp("target")
    if (ROOT / "target/debug").is_dir():
        unwanted = shutil.ignore_patterns(
            "*ro_slam*", "*_node*", "*r2r*", "system-*", "incremental"
        )
        shutil.copytree(ROOT / "target/debug", folder / "debug", ignore=unwanted)
    yield folder
    shutil.rmtree(folder)


def run(*command, cwd):
    environment = {**os.environ, "AMENT_PREFIX_PATH": ""}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def from_package(source):
    run("cargo", "package", "--no-verify", "--allow-dirty", "--target-dir", source, cwd=ROOT)
    with tarfile.open(next(source.glob("package/*.crate"))) as crate:
        crate.extractall(source)
    return ["--path", next(source.glob("ro_slam-*"))]


def from_git(source):
    # A repository of the tracked files as they are now, so that uncommitted edits count.
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        run(*git, *step, cwd=source)
    return ["--git", source.as_uri()]


@pytest.mark.parametrize("origin", [from_package, from_git])
def test_an_installed_program_simulates_and_replays(origin, target, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    places = ["--root", tmp_path, "--target-dir", target]
    run("cargo", "install", *QUICKLY, *places, *origin(source), cwd=tmp_path)
    shutil.rmtree(source)
    assert os.listdir(tmp_path / "bin") == ["ro_slam"]
    for log in ("flight", "flight.mcap"):
        run("bin/ro_slam", "simulate", "--set", "duration=10", "--out", log, cwd=tmp_path)
        assert "path RMSE" in run("bin/ro_slam", "replay", log, "--out", "out", cwd=tmp_path)
        assert (tmp_path / "out/report.html").stat().st_size > 10_000
