"""Compare planners, solve your own system, or reproduce the paper."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from importlib import metadata

from planners.bench.jobs import out_of_memory
from planners.cli import compare, listing, reproduce, solve
from tsa_gym.extras import MissingExtraError

_COMMANDS = {"compare": compare, "reproduce": reproduce, "solve": solve, "list": listing}


def main(argv: Sequence[str] | None = None) -> int:
    """The `tsa-gym` command. Its status is 1 if a run failed, and 2 for a mistake in its input."""
    parser = argparse.ArgumentParser(prog="tsa-gym", description=__doc__)
    parser.add_argument("--version", action="version", version=metadata.version("tsa-gym"))
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        # No abbreviations: a later flag could make one ambiguous, and break a user's script.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = sys.argv[1:] if argv is None else argv
    args = parser.parse_args(arguments or ["--help"])
    return without_traceback(args.run, args)


def without_traceback(run: Callable[[argparse.Namespace], int], args: argparse.Namespace) -> int:
    """Run a command, turning a user's mistake or Ctrl-C into a line and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console can encode ± or λ
    try:
        status = run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("Interrupted. What had finished is kept.", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, MemoryError):
            message = out_of_memory(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"tsa-gym: {message}", file=sys.stderr)
        return 2
