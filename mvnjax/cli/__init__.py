"""The `mvnjax` command."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence

import mvnjax
from mvnjax.data.examples import EXAMPLES, example_path


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="mvnjax", description="Mean and covariance of a table with missing cells.")
    fit = parser.add_subparsers(required=True).add_parser("fit", help="estimate the mean and covariance")
    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", help="a CSV file with a header; missing cells are empty or NA")
    source.add_argument("--example", choices=EXAMPLES, help="a shipped table")
    fit.add_argument("--json", action="store_true", help="print JSON")
    args = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mvnjax.MVNWarning)  # the result shows them
            solution = mvnjax.mlest(mvnjax.MVNDesign.from_datasource(args.file or example_path(args.example)))
    except mvnjax.ValidationError as error:
        print(f"mvnjax: error: {error}", file=sys.stderr)
        return 2
    print(json.dumps(solution.to_dict()) if args.json else solution.summary())
    return 0 if solution.converged else 3
