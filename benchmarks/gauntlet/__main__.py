"""A fixed sample of problems, against a release. It prints what got better or worse, and fails on the latter.

    make gauntlet
    make gauntlet GAUNTLET="--only cec2010 users"
    make gauntlet GAUNTLET="--set polish.iterations=1"    # to see it notice a crippled polish
    make gauntlet GAUNTLET="--set members.0.initial_batches=60 members.0.final_size=1400"    # or member

`accuracy` is the share of 33 targets, from 1 to 1e-8 above the release's best value, that a run reaches.
`pace` is that share averaged over nine stages, from 1% of the budget to all. `rate` is against pygmo's.
UMOEA_DATA names the folder with cec2017/ and minlplib/.
"""

import argparse
import ast
import importlib.util
import json
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

from timing.solvers import cores

from gauntlet import measuring, verdicts
from gauntlet.trials import TRIALS
from umoea_jax import Table

RELEASE = Path(__file__).parents[1] / "results" / "gauntlet.json"
RUNS = 16


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("gauntlet", None, __doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], help="the trials whose names hold any of these")
    parser.add_argument("--set", nargs="+", default=[], metavar="PATH=VALUE", help="change `united`")
    parser.add_argument("--patience", choices=["auto"], help="see what stopping early saves and loses")
    parser.add_argument("--first-seed", type=int, default=1000, help="tune on seeds below 1000")
    parser.add_argument("--record", metavar="COMMIT", help="keep the figures as those of this release")
    return parser.parse_args()


def main() -> int:
    options = _options()
    settings = {path: ast.literal_eval(text) for path, _, text in (s.partition("=") for s in options.set)}
    release = json.loads(RELEASE.read_text(encoding="utf-8"))
    chosen = [i for i, trial in enumerate(TRIALS) if any(part in trial.name for part in options.only)]
    seeds = range(options.first_seed, options.first_seed + RUNS)
    figures: verdicts.Figures = {}
    spent = []
    # Compiling and the search on the host use one core each, so trials go side by side.
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        measure = partial(measuring.measure, seeds=seeds, settings=settings, patience=options.patience)
        for index, (courses, note, share) in zip(chosen, pool.map(measure, chosen), strict=True):
            name = TRIALS[index].name
            print(f"{name}: {note}", file=sys.stderr)
            if courses is not None:
                if options.record:
                    release["references"][name] = TRIALS[index].optimum or float(courses[:, -1].min())
                figures[name] = measuring.scores(courses, release["references"][name])
                spent.append(share)
    if spent:
        accuracy, pace = (mean(mean(own[key]) for own in figures.values()) for key in ("accuracy", "pace"))
        print(
            f"Means: accuracy {accuracy:.3f}, pace {pace:.3f}, {mean(spent):.0%} of the budget",
        )
    for name in ("ball/united", "ball/paper"):
        if any(part in name for part in options.only) and not (settings or options.patience):
            if importlib.util.find_spec("pygmo"):
                figures[name] = measuring.rates(name.partition("/")[2])
            else:
                print(f"{name}: left out (pygmo is not installed)", file=sys.stderr)
    if not figures:
        sys.exit("no trial was run")
    if options.record:
        _record(release | {"commit": options.record, "figures": release["figures"] | figures})
        return 0
    changes = verdicts.changes(release["figures"], figures)
    if changes:
        rows = [
            (*change[:2], round(change.before, 3), round(change.now, 3), change.verdict) for change in changes
        ]
        print(Table(["trial", "measure", release["commit"], "now", "verdict"], rows))
    else:
        print(f"{len(figures)} trials: none differs from {release['commit']} by more than the seeds' scatter")
    return int(any(change.verdict == "worse" for change in changes))


def _record(release: dict[str, object]) -> None:
    text = re.sub(r"\[[^\]]*\]", lambda runs: json.dumps(json.loads(runs[0])), json.dumps(release, indent=1))
    RELEASE.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    sys.exit(main())
