"""The `psfprep-docker` command: psfprep in its image, with the paths mounted and the files owned by the caller."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psfprep
from psfprep.cli.common import guarded
from psfprep.cli.parser import build_parser, options_from
from psfprep.cli.places import check_places
from psfprep.errors import CannotWrite, MissingInput, PsfprepError

IMAGE = f"psfprep:{psfprep.__version__}"
# An argument's place in the container, and whether it is written to.
MOUNTS = {
    "bids_dir": ("/data", False),
    "output_dir": ("/out", True),
    "work_dir": ("/scratch", True),
    "bids_database_dir": ("/database", True),
    "metadata": ("/config/metadata.json", False),
    "bids_filter_file": ("/config/filter.json", False),
    "gradient_file": ("/config/gradients", False),
    "use_plugin": ("/config/plugin.yml", False),
}


def _parser() -> ArgumentParser:
    parser = build_parser()
    parser.prog = "psfprep-docker"
    parser.description = "Run psfprep in its Docker image. It takes all of psfprep's options."
    add = parser.add_argument_group("the container").add_argument
    add("-i", "--image", default=IMAGE, help=f"the image, which is never pulled (default: {IMAGE})")
    add("-u", "--user", metavar="UID:GID", help="who owns the results (default: you)")
    return parser


def command_line(arguments: Namespace) -> list[str]:
    """The parsed arguments spelt out again, with the container's paths."""
    words: list[str] = []
    for action in build_parser()._actions:
        value = getattr(arguments, action.dest, action.default)
        if value == action.default:
            continue
        value = (
            MOUNTS[action.dest][0] if action.dest in MOUNTS else f"{value * 1024:f}" if action.dest == "mem" else value
        )
        flag = next((name for name in action.option_strings if name.startswith("--")), None)
        if flag and action.nargs == 0:
            words += [flag] * (arguments.verbose if action.dest == "verbose" else 1)
        else:
            items = value if isinstance(value, list) else [value]
            words += [f"{flag}={item}" if flag else str(item) for item in items]
    return words


def mounts(arguments: Namespace) -> list[dict[str, Any]]:
    """Folders that are written to are made first, or the engine would make them for root."""
    found = []
    for name, (target, written) in MOUNTS.items():
        path: Path | None = getattr(arguments, name)
        if path is None or (written and arguments.dry_run and not path.exists()):
            continue
        if written:
            try:
                path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise CannotWrite(f"cannot be made ({error.strerror})", "Choose another folder.", path) from error
        elif not path.exists():
            raise MissingInput("there is no such file", "Check the path.", path)
        found.append({"Type": "bind", "Source": str(path.resolve()), "Target": target, "ReadOnly": not written})
    return found


def _own_user(engine: dict[str, Any]) -> str:
    """In a rootless engine the caller is the container's root; any other user could not write to the mounts."""
    rootless = any("name=rootless" in option for option in engine.get("SecurityOptions") or ())
    return "0:0" if rootless else f"{os.getuid()}:{os.getgid()}"


def _run(arguments: Namespace) -> int:
    options_from(arguments)
    check_places(arguments)
    try:
        import docker
        from requests import RequestException
    except ImportError as error:
        raise PsfprepError("psfprep-docker needs the Docker SDK", "Install it with: pip install docker") from error
    try:
        client = docker.from_env()
        client.ping()
    except (docker.errors.DockerException, RequestException) as error:
        remedy = "Start Docker, and check DOCKER_HOST and that you may use it; or run psfprep itself."
        raise PsfprepError(f"no Docker engine answers ({error})", remedy) from error
    try:
        container = client.containers.create(
            arguments.image,
            command_line(arguments),
            user=arguments.user or _own_user(client.info()),
            environment={
                "PSFPREP_HOST_BIDS_DIR": str(arguments.bids_dir),
                "PSFPREP_HOST_OUTPUT_DIR": str(arguments.output_dir),
            },
            mounts=mounts(arguments),
            network_mode="none",
            init=True,
        )
        try:
            container.start()
            for block in container.logs(stream=True, follow=True):
                sys.stdout.buffer.write(block)
                sys.stdout.flush()
            return int(container.wait()["StatusCode"])
        finally:
            with suppress(docker.errors.DockerException, RequestException):
                container.remove(force=True)
    except docker.errors.ImageNotFound as error:
        cause = f"there is no image {arguments.image}"
        raise PsfprepError(cause, f"Build it in psfprep's source folder: docker build -t {IMAGE} .") from error
    except (docker.errors.DockerException, RequestException) as error:
        cause = f"the Docker engine could not run the container ({error})"
        raise PsfprepError(cause, "Check the engine's log.") from error


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    return guarded(lambda: _run(arguments), bool(arguments.verbose))
