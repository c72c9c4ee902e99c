"""The local solver beside its peers, as ratios within one run.

    PYTHONPATH=benchmarks python -m local FOLDER [JOB ...]

FOLDER holds `workloads.py` and `minlplib/`. The peers come with the extra `bench`.
"""

import argparse
import sys
from pathlib import Path

import jax

from local import black_boxes, real_models, repeated

JOBS = {
    "steering": repeated.steering,
    "portfolio": repeated.portfolio,
    "decays": repeated.decays,
    "minlplib": real_models.descents,
    "black-boxes": black_boxes.calls,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; by default all")
    options = parser.parse_args()
    sys.path += [str(options.folder), str(options.folder / "minlplib")]
    jax.config.update("jax_enable_x64", True)
    for job in options.jobs or JOBS:
        JOBS[job]()
