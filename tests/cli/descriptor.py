"""The Boutiques descriptor, made from the parser: `python -m tests.cli.descriptor > boutiques.json`."""

import json
from argparse import Action, BooleanOptionalAction
from pathlib import Path
from typing import Any

import psfprep
from psfprep.cli.container import IMAGE
from psfprep.cli.parser import build_parser
from psfprep.options.offering import count

MADE_BY_PSFPREP = ("output_dir", "work_dir", "bids_database_dir")
LEADING_KEYS = ("[BIDS_DIR]", "[OUTPUT_DIR]", "[ANALYSIS_LEVEL]", "[PARTICIPANT_LABEL]", "[SESSION_LABEL]")


def _flags(action: Action) -> list[str | None]:
    """The first long one; of a switch with a flag for each value, both."""
    flags = [name for name in action.option_strings if name.startswith("--")]
    return flags if isinstance(action, BooleanOptionalAction) else flags[:1] or [None]


def _input(action: Action, flag: str | None) -> dict[str, Any]:
    name = flag[2:].replace("-", "_") if flag else action.dest
    kinds: dict[Any, str] = {float: "Number", count: "Number", Path: "String" if name in MADE_BY_PSFPREP else "File"}
    entry = {
        "id": name,
        "name": name,
        "description": action.help,
        "type": "Flag" if action.nargs == 0 else kinds.get(action.type, "String"),
        "value-key": f"[{name.upper()}]",
        "optional": bool(flag),
    }
    more = {
        "command-line-flag": flag,
        "list": action.nargs == "+",
        "integer": action.type is count,
        "value-choices": list(action.choices or ()),
    }
    return entry | {key: value for key, value in more.items() if value}


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    actions = [action for action in parser._actions if action.dest not in ("help", "version")]
    inputs = [_input(action, flag) for action in actions for flag in _flags(action)]
    # Boutiques' rules for BIDS Apps fix the start of the command, and want the output as a folder too.
    keys = dict.fromkeys([*LEADING_KEYS, *(entry["value-key"] for entry in inputs)])
    output = next(entry for entry in inputs if entry["id"] == "output_dir")
    output["optional"] = True
    about = "asked for by the rules for BIDS Apps, but bosh fills in only output_dir: give that, also for group"
    inputs.append(
        output | {"id": "existing_output_dir", "name": "existing_output_dir", "description": about, "type": "File"}
    )
    outputs = {"id": "output", "name": "output", "members": ["output_dir", "existing_output_dir"]}
    return {
        "name": "psfprep",
        "tool-version": psfprep.__version__,
        "schema-version": "0.5",
        "description": parser.description,
        "author": "The psfprep developers",
        "command-line": " ".join(["mkdir -p [OUTPUT_DIR]; psfprep", *keys]),
        "container-image": {"type": "docker", "image": IMAGE, "entrypoint": True},
        "inputs": inputs,
        "groups": [outputs | {"mutually-exclusive": True, "one-is-required": True}],
        "output-files": [
            {"id": "derivatives", "name": "BIDS derivatives and reports", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": ["bids"]},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
