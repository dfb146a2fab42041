"""The `mvnjax` command. Nothing heavy is imported until the arguments have been read."""

import os
import sys
from collections.abc import Sequence

from mvnjax.cli.arguments import BAD_INPUT, parse
from mvnjax.errors import SingularCovarianceError, ValidationError

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(sys.argv[1:] if argv is None else argv)
    try:
        from mvnjax.cli.commands import run

        return run(args)
    except KeyboardInterrupt:
        print("mvnjax: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else Python complains as it exits
        return _PIPE_CLOSED
    except (ValidationError, SingularCovarianceError, OSError) as error:
        from mvnjax.cli.output import tell

        tell("error", str(error))
        return BAD_INPUT
