"""`make bench`: runs the benchmarks one after another, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

import click

AREAS = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))


@click.command()
@click.argument("areas", nargs=-1, type=click.Choice(AREAS))
def main(areas: tuple[str, ...]) -> None:
    """Runs AREAS, or all of them. Their figures mean little unless the machine is otherwise idle."""
    failed = []
    for area in areas or AREAS:
        print(f"\n## {area}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"loadtest.bench_{area}"]).returncode:
            failed.append(area)
    sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
