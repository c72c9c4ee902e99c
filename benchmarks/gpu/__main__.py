"""`make gpu`. With a GPU, it checks answers against the CPU's and times whole jobs, in under eight minutes.

It needs no network and no installing. Without a GPU it counts what a whole job would ask of an A100.
"""

import argparse
import sys

if __name__ == "__main__":
    parser = argparse.ArgumentParser("gpu", description=__doc__)
    parser.add_argument("job", choices=["measure", "rehearse", "count"], help="to rehearse needs no GPU")
    job = parser.parse_args().job
    if job == "count":
        from gpu import counts

        counts.main()
    else:
        from gpu import measuring

        sys.exit(measuring.main(is_rehearsal=job == "rehearse"))
