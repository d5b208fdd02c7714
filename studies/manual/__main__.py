"""`python -m studies.manual api`, or `gallery`, rewrites that part of the manual in a checkout."""

import argparse
import sys
from pathlib import Path

from geometry.errors import QnmError


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.manual", description=__doc__)
    parser.add_argument("part", choices=["api", "gallery"])
    parser.add_argument("--results", type=Path, default=Path("results", "gallery"), help="for the modes")
    parser.add_argument("--solve", nargs="*", metavar="NAME", help="solve only these, and redraw the others")
    options = parser.parse_args()
    if options.part == "api":
        from studies.manual import api

        api.run()
    else:
        from studies.manual import gallery

        gallery.run(options.results, options.solve)


if __name__ == "__main__":
    try:
        main()
    except QnmError as error:
        sys.exit(str(error))
