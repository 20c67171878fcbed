"""Builds the image with buildah and corrects the example in it. Needs root on Debian: `make test-image`."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from benchmarks.measure import Ratio, alternate
from benchmarks.speed import large_run
from tests.helpers import BIN, CORRECTED, REPOSITORY, app, data, difference

pytestmark = pytest.mark.slow


def pip_settings():
    """Options that let pip in the build reach what the host's pip reaches, and leave nothing of it in the image."""
    listed = subprocess.run([sys.executable, "-m", "pip", "config", "debug"], capture_output=True, text=True).stdout
    files = [
        line.strip().partition(", exists: True")[0] for line in listed.splitlines() if line.endswith("exists: True")
    ]
    return [*(f"--volume={name}:/etc/pip.conf:ro" for name in files[-1:]), "--volume=/etc/ssl/certs:/etc/ssl/certs:ro"]


def print_times(run, folder, environment):
    """Of the container that `run` starts, beside this checkout with all compiled."""
    bids, out = large_run(folder, 100), folder / "out/large"
    inside = "buildah", *run[:2], f"--volume={bids}:/data:ro", *run[3:], "psfprep", "/data", "/out/large", "participant"
    outside = BIN / "psfprep", bids, out, "participant"
    alternate(outside, repeats=1)
    fresh, warm, empty = alternate(inside, outside, ("buildah", *run, "true"), outputs=[out], **environment)
    fresh = fresh._replace(runs=tuple(seconds - empty.seconds for seconds in fresh.runs))
    print(f"A fresh container, less the {empty.seconds:.1f} s of an empty one: {fresh}")
    print(f"A warm run: {warm}; {Ratio.of(fresh, warm)}")


def test_the_image_corrects_the_example_as_any_user(tmp_path):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "storage.conf").write_text(
            f'[storage]\ndriver = "vfs"\nrunroot = "{folder}/run"\ngraphroot = "{folder}/graph"\n'
        )
        environment = os.environ | {
            "BUILDAH_ISOLATION": "chroot",
            "CONTAINERS_STORAGE_CONF": str(folder / "storage.conf"),
        }

        def buildah(*words):
            return subprocess.run(
                ["buildah", *map(str, words)], check=True, stdout=subprocess.PIPE, text=True, env=environment
            ).stdout.strip()

        sources = next(
            path
            for path in (Path("/etc/apt/sources.list"), *Path("/etc/apt/sources.list.d").glob("debian*"))
            if path.exists()
        )
        subprocess.run(
            [
                "mmdebstrap",
                "--quiet",
                "--variant=minbase",
                "--include=python3,python3-venv,ca-certificates",
                "--customize-hook=find $1/usr/lib -name '*.pyc' -delete",  # as in Python's own images
                "bookworm",
                folder / "base.tar",
                sources,
            ],
            check=True,
        )
        base = buildah("from", "scratch")
        buildah("add", "-q", base, folder / "base.tar", "/")
        buildah("commit", "-q", "--rm", base, "localhost/base")
        buildah(
            "build",
            "--pull-never",
            "--format=docker",
            "--build-arg=BASE_IMAGE=localhost/base",
            *pip_settings(),
            "-t",
            "localhost/psfprep",
            REPOSITORY,
        )
        print("Image size:", json.loads(buildah("images", "--json", "localhost/psfprep"))[0]["size"])

        config = json.loads(buildah("inspect", "--type=image", "localhost/psfprep"))["OCIv1"]["config"]
        assert config["Entrypoint"] == ["psfprep"] and config["Labels"]["org.opencontainers.image.licenses"] == "MIT"
        example, out = REPOSITORY / "bids_examples/psf", folder / "out"
        out.mkdir()
        os.chown(out, 1234, 1234)
        run = (
            "run",
            "--user=1234:1234",
            f"--volume={example}:/data:ro",
            f"--volume={out}:/out",
            buildah("from", "localhost/psfprep"),
            "--",
        )
        assert buildah(*run, "sh", "-c", 'test -w "$HOME" || command -v bids-validator-deno')
        text = buildah(*run, "sh", "-c", '"$@" 2>&1', "-", *config["Entrypoint"], "/data", "/out", "participant")
        assert "1 corrected" in text and "warning" not in text.lower(), text
        verbose = "PYTHONVERBOSE=1 NUMBA_DEBUG_CACHE=1 psfprep /data /out/again participant 2>&1"
        imported = buildah(*run, "sh", "-c", verbose)
        assert re.search(r"data loaded from '/opt/psfprep/\S*/shipped/", imported) and "data saved" not in imported
        assert not re.findall(r"code object from /.*\.py$", imported, re.MULTILINE)  # all came from bytecode
        afresh = buildah(*run, "env", "NUMBA_CPU_NAME=generic", "psfprep", "/data", "/out/generic", "participant")
        assert "1 confirmed" in afresh and difference(data(out / "generic" / CORRECTED), data(out / CORRECTED)) < 1e-3
        print_times(run, folder, environment)
        app(example, tmp_path)
        assert (
            difference(data(out / CORRECTED), data(tmp_path / CORRECTED)) < 1e-4
            and (out / CORRECTED).stat().st_uid == 1234
        )
