"""The README's figures: runs the benchmark behind each, with the seeds that the manual quotes. Prints Markdown.

python benchmarks/headline.py [--only homes speed] [--homes FOLDER]

The first run solves the furnished homes, which takes a quarter of an hour. They are kept in FOLDER.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
COMMANDS = {
    "seats": ("The bass at the seats", "seats.py --count 40 --seed 2612"),
    "sofa": ("With a measurement at the seat", "sofa.py --count 40 --seed 2801"),
    "homes": ("Walls in furnished homes", "homes.py FOLDER --seed 2612 --count 4"),
    "boxes": ("Walls in bare box rooms", "accuracy.py --count 30 --seed 2612"),
    "moves": ("A move, through music", "homes_listening.py FOLDER --seed 2612 --count 2"),
    "speed": ("Analysing a take", "speed.py --count 12"),
    "memory": ("The service's memory and delay", "footprint.py --idle 5 --count 6"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--homes", type=Path, default=HERE.parent / "build" / "homes", metavar="FOLDER")
    arguments = parser.parse_args()
    failed = []
    for name in arguments.only:
        title, command = COMMANDS[name]
        print(f"## {title}\n\n    python benchmarks/{command}\n", flush=True)
        script, *words = (str(arguments.homes) if word == "FOLDER" else word for word in shlex.split(command))
        if subprocess.run([sys.executable, HERE / script, *words]).returncode:
            failed.append(name)
        print()
    if failed:
        print(f"Failed, or over a limit: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
