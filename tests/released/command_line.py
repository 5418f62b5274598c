"""The commands and flags of `jmc`, each described as if it were a function and its parameters."""

import argparse

from jmc.experiments.cli import _parser


def parameter(action, spelling):
    """One argument as [name, kind, default]. The default is None if the argument is required."""
    name = spelling if action.nargs == 0 else f"{spelling} VALUE"
    kind = "KEYWORD_ONLY" if action.option_strings else "POSITIONAL_ONLY"
    default = False if action.default is argparse.SUPPRESS else action.default
    return [name, kind, None if action.required else repr(default)]


def commands(parser=None):
    """The parameters of each command, by what is typed to start it, such as "$ jmc run"."""
    parser = parser or _parser()
    arguments = []
    found = {f"$ {parser.prog}": arguments}
    positional_first = sorted(parser._actions, key=lambda action: bool(action.option_strings))
    for action in positional_first:
        if action.nargs == argparse.PARSER:
            for subparser in action.choices.values():
                found |= commands(subparser)
        else:
            arguments += [parameter(action, spelling) for spelling in action.option_strings or ["argument"]]
    return found
