"""The component and parameter studies on all of CEC 2010, as `umoea study` but with fewer compilations."""

import argparse

from joined import cec2010

from umoea_jax import studies

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("components", "parameters"))
    parser.add_argument("algorithm", choices=("paper", "united"))
    parser.add_argument("--dim", type=int, default=10, choices=(10, 30))
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--out", default="runs/variants")
    options = parser.parse_args()
    suite = cec2010(options.dim)
    run = studies.component_study if options.study == "components" else studies.parameter_study
    study = run(suite, algorithm=options.algorithm, runs=options.runs, first_seed=1000, out=options.out)
    for name, table in study.tables.items():
        if name not in ("tests", "statistics", "runs"):
            print(table.to_markdown())
