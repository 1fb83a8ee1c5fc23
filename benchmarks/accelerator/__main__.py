"""Run each part in a process of its own, for at most eight minutes."""

import argparse
import multiprocessing
import os
import sys
from pathlib import Path

from benchmarks.accelerator.results import Results

SECONDS = 470
PARTS = "exactness", "proposals", "chains", "planned"  # each is a module


def main() -> int:
    parser = argparse.ArgumentParser(description=sys.modules[__package__].__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run just these parts")
    parser.add_argument(
        "--quick", action="store_true", help="a smoke test, whose timings mean nothing"
    )
    parser.add_argument(
        "--seconds", type=float, default=SECONDS, help="the limit for each part"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=os.environ.get("OUT", "build/accelerator"),
        help="the directory for results.md and proposals.png (default: %(default)s)",
    )
    arguments = parser.parse_args()
    results = Results(arguments.output, arguments.quick)
    results.begin()
    has_failed = False
    for name in arguments.only or PARTS:
        # This process never starts JAX's backend, so each part has the whole device.
        process = multiprocessing.get_context("spawn").Process(
            target=results.run_part, args=(name,), daemon=True
        )
        process.start()
        process.join(arguments.seconds)
        if process.exitcode != 0:
            reason = "ran out of time" if process.exitcode is None else "failed"
            process.kill()
            process.join()
            results.write(f"\n**The part `{name}` {reason}.**")
            has_failed = True
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
