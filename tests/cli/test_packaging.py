"""The installed package, the container's files, and the wrapper against a mock engine."""

import json
import re
import shutil
import socketserver
import struct
import sys
import sysconfig
import tempfile
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pytest

import psfprep
from psfprep.cli import tools_parser
from psfprep.cli.parser import build_parser
from psfprep.runtime import cache
from tests.cli.descriptor import descriptor
from tests.helpers import BIN, REPOSITORY, command, one, quality, read, tools, validator_errors

EXAMPLES = sorted(path.parent for path in REPOSITORY.glob("bids_examples/*/dataset_description.json"))


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_package_runs_the_example_outside_the_checkout(tmp_path, route):
    source = tmp_path / "source"
    shutil.copytree(REPOSITORY / "psfprep", source / "psfprep", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, source)
    if route == "wheel":
        assert command(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source).status == 0
        package = one(tmp_path, "*.whl")
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test"],
        ):
            assert command("git", "-C", source, *words).status == 0
        package = f"git+{source.as_uri()}"
    site = tmp_path / "site"
    installed = command(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        site,
        package,
    )
    assert installed.status == 0, installed.text
    shutil.rmtree(source)
    # -S leaves out the checkout's editable install; the dependencies are this environment's.
    environment = {"PYTHONPATH": f"{site}:{sysconfig.get_path('purelib')}"}
    # A few loops are enough to show that an installed package compiles its own.
    compiled, to_compile = site / "psfprep/runtime/__pycache__", ("correlation-*", "read_scan-*")
    shutil.copytree(cache.IN_PACKAGE, compiled, ignore=shutil.ignore_patterns(*to_compile), dirs_exist_ok=True)
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    result = command(
        sys.executable,
        "-S",
        site / "bin/psfprep",
        REPOSITORY / "bids_examples/psf",
        "out",
        "participant",
        "--skip-bids-validation",
        env=environment,
        cwd=tmp_path,
    )
    assert result.status == 0 and (tmp_path / "out/sub-01.html").exists(), result.text
    assert all(list(compiled.glob(f"{pattern}/*.nbc")) for pattern in to_compile)
    assert quality(tmp_path / "out")["AgreementAfter"] > quality(tmp_path / "out")["AgreementBefore"]


def test_the_examples_are_valid_small_and_correctable():
    assert len(EXAMPLES) >= 3 and sum(path.stat().st_size for path in (REPOSITORY / "bids_examples").rglob("*")) < 5e6
    for example in EXAMPLES:
        plan = psfprep.plan_dataset(example)
        assert plan.runs and not plan.omissions and not plan.warnings and validator_errors(example) == []


def test_simulate_writes_a_rod_phantom_and_overwrites_nothing(tmp_path):
    words = (
        "simulate",
        tmp_path / "rods",
        "--phantom",
        "rods",
        "--shape",
        24,
        24,
        4,
        "--references",
        "phasediff",
        "phases",
        "megre",
        "fieldmap",
        "--complex",
    )
    tools(*words)
    assert validator_errors(tmp_path / "rods") == [] and one(tmp_path / "rods", "*_desc-true_fieldmap.nii.gz")
    assert "not empty" in tools(*words, status=73)


def test_help_loads_no_heavy_library():
    script = (
        "import sys, psfprep.cli.app, psfprep.cli.tools, psfprep.cli.container; assert not "
        "{'numpy', 'nipype', 'bids'} & set(sys.modules)"
    )
    assert command(sys.executable, "-c", script).status == 0


def test_the_manual_names_every_option():
    manual = "".join(path.read_text() for path in REPOSITORY.glob("docs/*.md"))
    commands = tools_parser.build_parser()._subparsers._group_actions[0].choices
    for parser in (build_parser(), commands["apply"], commands["import-psf"]):
        for action in parser._actions[1:]:
            assert not action.option_strings or any(
                re.search(rf"`{flag}\b", manual) for flag in action.option_strings
            ), action.option_strings


def test_the_descriptor_is_current_and_valid():
    assert read(REPOSITORY / "boutiques.json") == descriptor()
    result = command(BIN / "bosh", "validate", "-b", REPOSITORY / "boutiques.json")
    assert result.status == 0 and "BIDS validation OK" in result.text


def test_boutiques_makes_the_command(tmp_path):
    invocation = json.dumps({"bids_dir": "raw", "output_dir": "results", "analysis_level": "group"})
    result = command(BIN / "bosh", "exec", "simulate", REPOSITORY / "boutiques.json", "-i", invocation, cwd=tmp_path)
    assert re.search(r"psfprep \S*raw \S*results group", result.text), result.text


def test_the_dockerfile_passes_hadolint_and_names_this_version():
    assert command(BIN / "hadolint", REPOSITORY / "Dockerfile") == (0, "")
    for name in ("Dockerfile", "CITATION.cff"):
        assert psfprep.__version__ in (REPOSITORY / name).read_text()


class Engine(BaseHTTPRequestHandler):
    """As much of the Docker Engine API as running one container takes."""

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, status = self.path.partition("?")[0], 200
        self.server.calls.append((self.command, path.rpartition("/")[2], json.loads(body or "null")))
        reply = json.dumps({"ApiVersion": "1.43", "Id": "c0ffee", "Config": {"Tty": False}, "StatusCode": 65}).encode()
        if path.endswith("/info"):
            reply = b'{"SecurityOptions": ["name=seccomp,profile=builtin", "name=rootless"]}'
        if path.endswith("/create") and json.loads(body)["Image"] == "absent":
            status, reply = 404, b'{"message": "No such image: absent"}'
        elif path.endswith("/logs"):
            reply = b"".join(struct.pack(">BxxxI", 1, len(line)) + line for line in (b"first line\n", b"second line\n"))
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_POST = do_DELETE = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def engine():
    with (
        tempfile.TemporaryDirectory() as folder,
        socketserver.ThreadingUnixStreamServer(f"{folder}/engine", Engine) as server,
    ):
        server.calls = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def wrapper(socket, *words):
    return command(BIN / "psfprep-docker", *words, env={"DOCKER_HOST": f"unix://{socket}"})


def test_the_wrapper_mounts_streams_and_hands_back_the_status(engine, simulate, out, tmp_path):
    bids = simulate("raw: data")
    (tmp_path / "m.json").write_text("{}")
    options = (
        "-w",
        tmp_path / "work",
        "--metadata",
        tmp_path / "m.json",
        "--participant-label",
        "01",
        "02",
        "--combine-exponent",
        "-2",
        "--mem",
        "4G",
        "--no-jacobian",
    )
    assert wrapper(engine.server_address, bids, out, "participant", *options, "--user", "1234:99") == (
        65,
        "first line\nsecond line\n",
    )
    (created,) = (body for _, name, body in engine.calls if name == "create")
    mounts = {mount["Target"]: (Path(mount["Source"]), mount["ReadOnly"]) for mount in created["HostConfig"]["Mounts"]}
    assert mounts == {
        "/data": (bids, True),
        "/out": (out, False),
        "/scratch": (tmp_path / "work", False),
        "/config/metadata.json": (tmp_path / "m.json", True),
    }
    inside = build_parser().parse_args(created["Cmd"])
    assert (
        str(inside.bids_dir),
        str(inside.work_dir),
        inside.participant_label,
        inside.combine_exponent,
        inside.mem,
        inside.jacobian,
    ) == ("/data", "/scratch", ["01", "02"], -2, 4, False)
    assert (
        created["User"] == "1234:99"
        and created["HostConfig"]["NetworkMode"] == "none"
        and out.is_dir()
        and engine.calls[-1][0] == "DELETE"
    )


def test_the_wrapper_is_root_in_a_rootless_engine_and_names_the_hosts_folders(engine, bids, out):
    wrapper(engine.server_address, bids, out, "participant")
    (created,) = (body for _, name, body in engine.calls if name == "create")
    assert created["User"] == "0:0"
    assert created["Env"] == [f"PSFPREP_HOST_BIDS_DIR={bids}", f"PSFPREP_HOST_OUTPUT_DIR={out}"]


def test_the_wrapper_explains_a_missing_engine_or_image(engine, bids, out, tmp_path):
    missing = wrapper(tmp_path / "nothing", bids, out, "participant")
    assert missing.status == 1 and "no Docker engine answers" in missing.text and not out.exists()
    assert "docker build" in wrapper(engine.server_address, bids, out, "participant", "--image", "absent").text


@pytest.fixture
def stand_ins(tmp_path):
    """`docker`, `apptainer` and `sbatch` that only write down their arguments."""
    for name in ("docker", "apptainer", "sbatch"):
        (tmp_path / name).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" >> {tmp_path}/calls\necho 7\n')
        (tmp_path / name).chmod(0o755)
    return {"PATH": f"{tmp_path}:/usr/bin:/bin"}


def test_the_docker_pipelines_pass_paths_and_options_whole(stand_ins, simulate, out, tmp_path):
    bids = simulate("raw data")
    assert command(REPOSITORY / "workflows/docker.sh", bids, out, "--method", "shift", env=stand_ins).status == 0
    calls = (tmp_path / "calls").read_text()
    assert f"{bids}:/data:ro\n" in calls and "participant\n--method\nshift\n" in calls and calls.endswith("group\n")
    (tmp_path / "licence.txt").write_text("")
    assert (
        command(REPOSITORY / "workflows/then_fmriprep.sh", bids, out, tmp_path / "licence.txt", env=stand_ins).status
        == 0
    )
    calls = (tmp_path / "calls").read_text()
    assert (
        "--export\nraw\n" in calls
        and f"{out}/psfprep/export/raw:/data:ro\n" in calls
        and "--ignore\nfieldmaps\n" in calls
    )


def test_the_array_has_a_task_for_each_chosen_subject_which_keeps_within_its_memory(stand_ins, simulate, out, tmp_path):
    bids, script = simulate(subjects=3), REPOSITORY / "workflows/slurm_array.sh"
    (tmp_path / "image.sif").write_text("")
    environment = stand_ins | {"SIF": str(tmp_path / "image.sif")}
    assert command(script, bids, out, "--participant-label", "07", env=environment).status == 18
    options = ("--participant-label", "03", "sub-02", "--method", "shift")
    assert command(script, bids, out, *options, env=environment).status == 0
    words = (tmp_path / "calls").read_text().splitlines()
    assert "--array=1-2" in words
    job = words[words.index("--job") : words.index("shift") + 1]
    task = {"SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_PER_TASK": "2", "SLURM_MEM_PER_NODE": "4096"}
    assert command(script, *job, env=environment | task).status == 0
    expected = "participant --participant-label sub-03 --nprocs 2 --mem 4096 --method shift"
    assert " ".join((tmp_path / "calls").read_text().splitlines()).endswith(expected)
