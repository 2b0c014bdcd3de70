"""The `mdpcg` command. Its flags and JSON keys are public; its Python names are not."""

import argparse
import json
import sys
from collections.abc import Sequence

from mdpcg import __version__
from mdpcg.cli import demo, reproduce

_COMMANDS = {"demo": demo, "reproduce": reproduce}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 if it fails, or 2 for wrong usage."""
    parser = argparse.ArgumentParser(
        prog="mdpcg", description="Equilibria and minimum tolls of MDP congestion games."
    )
    parser.add_argument("--version", action="version", version=f"mdpcg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
    options = parser.parse_args(arguments)
    module = _COMMANDS[options.command]
    try:
        report = module.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"mdpcg {options.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"mdpcg {options.command}: interrupted", file=sys.stderr)
        return 130
    print(json.dumps(report, allow_nan=False) if options.json else module.render(report))
    return 0 if report.get("status", "converged") == "converged" else 1
