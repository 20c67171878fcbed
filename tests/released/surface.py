"""What docs/api.md and `--help` document, as plain data, so that each release's can be compared with today's."""

import inspect
import json
import re

import psfprep
import psfprep.interfaces
import psfprep.workflows
from psfprep.cli import container, parser, tools_parser


def flags(command):
    """Each option string, or positional name, with how many values it takes, its choices and its default."""
    return {
        name: {"nargs": action.nargs, "choices": list(action.choices or ()), "default": repr(action.default)}
        for action in command._actions
        for name in action.option_strings or [action.dest]
        if name not in ("-u", "--user", "-i", "--image")  # their defaults are the caller's and the version's
    }


def parsers():
    tools = tools_parser.build_parser()._subparsers._group_actions[0].choices
    return {"psfprep": parser.build_parser(), "psfprep-docker": container._parser()} | tools


def commands():
    return {name: flags(command) for name, command in parsers().items()}


def parameters(function):
    return {
        name: {"kind": parameter.kind.name, "default": repr(parameter.default)}
        for name, parameter in inspect.signature(function).parameters.items()
    }


def signatures():
    found = {name: getattr(module, name) for module in (psfprep, psfprep.workflows) for name in module.__all__}
    return {
        name: parameters(each) for name, each in (found | {"from_direction": psfprep.Readout.from_direction}).items()
    }


def ports(spec):
    """Each port of a Nipype spec, with whether it is mandatory, its choices and its default."""
    return {
        name: {
            "mandatory": bool(trait.mandatory),
            "choices": list(getattr(trait.trait_type, "values", None) or ()),
            "default": repr(getattr(spec, name)),
        }
        for name, trait in spec.traits(transient=None).items()
    }


def interfaces():
    found = {name: getattr(psfprep.interfaces, name) for name in psfprep.interfaces.__all__}
    return {
        name: {"inputs": ports(each.input_spec()), "outputs": sorted(ports(each.output_spec()))}
        for name, each in found.items()
    }


if __name__ == "__main__":  # run on a release, into tests/stored/surface-VERSION.json
    parts = commands, signatures, interfaces
    text = json.dumps({part.__name__: part() for part in parts}, indent=1)
    print(re.sub(r"\n {4,}|\n {3}(?=[]}])", " ", text))  # one flag or port a line
