"""What is measured. Each section gives a table, and notes its verdicts in the `Bench`."""

import contextlib
import importlib.util
import math
import statistics
from dataclasses import dataclass, field, replace

from timing.solvers import Case
from timing.worker import Timing, Worker
from timing.workload import OPTIMUM, TARGET, optimum_by_slsqp
from umoea_jax.results.table import Table

OURS = ("paper", "united")
YARDSTICK = Case("pygmo", budget=600_000)


@dataclass
class Bench:
    """One run of the benchmark. A case that two sections need is measured once."""

    quick: bool
    timings: dict[Case, Timing] = field(default_factory=dict)
    floors: list[tuple[str, str, str, str]] = field(default_factory=list)

    def case(self, solver: str, seeds: int, budget: int, **settings: object) -> Case:
        if self.quick:
            seeds, budget = math.ceil(seeds / 4), 5000
        return Case(solver, seeds, budget, **settings)

    def measure(self, *cases: Case, repeats: int = 1) -> list[Timing]:
        """The cases take turns, with pygmo between them: a machine's speed drifts."""
        new = [case for case in cases if case not in self.timings and installed(case.solver)]
        with contextlib.ExitStack() as stack:
            workers = [stack.enter_context(Worker(case)) for case in new]
            pygmo = stack.enter_context(Worker(YARDSTICK)) if new and installed("pygmo") else None
            before = pygmo and pygmo.repeat()
            for worker in workers * (1 if self.quick else repeats):
                worker.repeat()
                if pygmo:
                    after = pygmo.repeat()
                    worker.timing.pygmo_rates.append((before + after) / 2)
                    before = after
        self.timings |= {worker.timing.case: worker.timing for worker in workers}
        return [self.timings[case] for case in cases if case in self.timings]

    def judge(self, claim: str, required: str, measured: str, holds: bool | None) -> None:
        verdict = "not judged" if self.quick or holds is None else "met" if holds else "MISSED"
        self.floors.append((claim, required, measured, verdict))


def installed(solver: str) -> bool:
    return solver not in ("pygmo", "evosax", "pymoo") or importlib.util.find_spec(solver) is not None


def yardstick(bench: Bench) -> Table:
    timings = bench.measure(*(bench.case(solver, 32, 600_000) for solver in OURS), repeats=3)
    for timing, floor, goal in zip(timings, (1.25, 0.7), (4, 2), strict=True):
        ratio = _median(timing.against_pygmo)
        spread = ", ".join(f"{each:.2f}" for each in timing.against_pygmo)
        measured = f"{ratio:.2f}× ({spread})" if ratio else "pygmo is not installed"
        claim = f"{timing.case.solver}: rate per core against pygmo"
        bench.judge(claim, f"≥ {floor}× (goal {goal}×)", measured, ratio and ratio >= floor)
    return _rate_table(timings, "Against pygmo on ball, D = 30")


def rates(bench: Bench) -> Table:
    timings = bench.measure(*(bench.case(solver, 32, 600_000) for solver in OURS), repeats=3)
    for solver in OURS:
        sizes = [(1, 600_000), (512, 30_000)]
        timings += bench.measure(*(bench.case(solver, *size) for size in sizes))
        sizes = [(1, 600_000), (32, 300_000), (512, 30_000)]
        timings += bench.measure(*(bench.case(solver, *size, dtype="float32") for size in sizes))
    timings.sort(key=lambda t: (t.case.solver, t.case.dtype == "float32", t.case.seeds))
    timings += bench.measure(
        bench.case("pygmo", 4, 600_000),
        *_peers(bench),
        *(bench.case("ceiling", 32, 600_000, dtype=dtype) for dtype in ("float64", "float32")),
    )
    note = (
        "pygmo's sade takes no constraint, and would be slowed by a Python function, so it runs its built-in "
        "C++ Rosenbrock. evosax's DE takes no constraint, and gets a penalty. SciPy's DE evaluates f only at "
        "feasible trials; every trial is counted. pygmo, SciPy and pymoo's DE use one core; independent runs "
        "would scale with processes. The slow peers and the many-seed rows have smaller budgets. The ceiling "
        "evaluates f and g alone. On an accelerator, its devices count as one core."
    )
    return _rate_table(timings, "Rates on ball, D = 30", note)


def _rate_table(timings: list[Timing], title: str, note: str = "") -> Table:
    columns = ["solver", "precision", "seeds", "budget", "cores", "compile s", "M evals/s", "per core"]
    rows = [
        (
            *(t.case.solver, t.case.dtype, t.case.seeds, t.case.budget, t.cores),
            *map(_round, (t.compile_seconds, t.rate / 1e6, t.rate / 1e6 / t.cores, _median(t.against_pygmo))),
            *map(_round, (t.peak_mib, t.device_mib)),
        )
        for t in timings
    ]
    return Table([*columns, "× pygmo", "peak MiB", "device MiB"], rows, title, note)


def optimum(bench: Bench) -> Table:
    if abs((found := optimum_by_slsqp()) - OPTIMUM) > 1e-9:
        raise SystemExit(f"SLSQP finds the optimum {found!r}, not {OPTIMUM}")
    ours = [bench.case(solver, 8, 600_000, stop_at_optimum=True) for solver in OURS]
    rows, costs = [], {}
    for t in bench.measure(*ours, *_peers(bench)):
        arrived = sum(f <= TARGET for f in t.best)
        # A solver that never arrives needs more than the time of one whole run.
        cost = costs[t.case.solver] = t.time * t.cores / (arrived or t.case.seeds)
        gap = statistics.median(t.best) - OPTIMUM
        shown = f"{cost:.3g}" if arrived else f"not in its budget: over {cost:.3g}"
        gap = f"{gap:.2g}" if math.isfinite(gap) else "infeasible"
        rows.append((t.case.solver, t.case.budget, f"{arrived} of {t.case.seeds}", shown, gap))
        if t.case.solver == "united" and not arrived:
            costs["united"] = math.inf
    peer = min(cost for solver, cost in costs.items() if solver not in OURS)
    united = costs["united"]
    bench.judge(
        "united: core seconds to the optimum", f"< {peer:.3g} (peers)", f"{united:.3g}", united < peer
    )
    columns = ["solver", "budget", "arrived", "core seconds for each arrival", "median f − optimum"]
    note = (
        f"Once compiled, with the time of failed runs included. SLSQP confirms the optimum, {OPTIMUM}. "
        "pygmo's sade takes no constraint. evosax cannot stop early under vmap."
    )
    return Table(columns, rows, "Time to come within 1e-6 of the optimum", note)


def short_runs(bench: Bench) -> Table:
    rows = []
    for solver in OURS:
        long, short = bench.measure(
            bench.case(solver, 32, 600_000), bench.case(solver, 512, 30_000), repeats=3
        )
        ratio = short.rate / long.rate
        rows.append((solver, *map(_round, (long.rate / 1e6, short.rate / 1e6, ratio))))
        bench.judge(
            f"{solver}: 512 short runs against long ones", "≥ 0.75 (goal 0.95)", f"{ratio:.2f}", ratio >= 0.75
        )
    columns = ["solver", "32 × 600,000", "512 × 30,000", "ratio"]
    return Table(columns, rows, "Million evaluations a second, in long runs and in short ones")


def growth(bench: Bench) -> Table:
    rows = []
    for solver in OURS:
        base = bench.case(solver, 8, 100_000)
        sizes = ("seeds", "budget", "dim") if solver == "paper" else ("seeds", "budget")
        larger = [replace(base, **{size: 10 * getattr(base, size)}) for size in sizes]
        first, *others = bench.measure(base, *larger, repeats=2)
        for size, t in zip(("base", *sizes), (first, *others), strict=True):
            ratio = t.time / first.time
            rows.append(
                (solver, t.case.seeds, t.case.budget, t.case.dim, *map(_round, (t.time, ratio, t.peak_mib)))
            )
            if t is not first:
                bench.judge(f"{solver}: time at 10× the {size}", "≤ 13×", f"{ratio:.1f}×", ratio <= 13)
            if size == "budget":
                ratio = t.peak_mib / first.peak_mib
                claim = f"{solver}: memory at 10× the budget"
                bench.judge(claim, "no growth (≤ 1.1×)", f"{ratio:.2f}×", ratio <= 1.1)
        (t,) = bench.measure(bench.case(solver, 1000, 10_000))
        rows.append(
            (solver, t.case.seeds, t.case.budget, t.case.dim, _round(t.time), None, _round(t.peak_mib))
        )
        claim = f"{solver}: memory for {t.case.seeds:,} seeds"
        bench.judge(claim, "≤ 2048 MiB", f"{t.peak_mib:.0f} MiB", t.peak_mib <= 2048)
    return Table(["solver", "seeds", "budget", "D", "seconds", "× first row", "peak MiB"], rows, "Growth")


def overhead(bench: Bench) -> Table:
    rows = []
    for dim in (2, 10, 30):
        cases = [bench.case(f"{solver} black box", 1, 30_000, dim=dim) for solver in (*OURS, "scipy")]
        paper, united, scipy = (1e6 / t.rate for t in bench.measure(*cases, repeats=3))
        rows.append((dim, *map(_round, (paper, united, scipy))))
        claim, measured = (
            f"black box at D = {dim}: µs an evaluation",
            f"paper {paper:.2f}, united {united:.2f}",
        )
        bench.judge(claim, f"< {scipy:.2f} (SciPy)", measured, max(paper, united) < scipy)
    note = (
        f"Σx² as a vectorised NumPy function, with a budget of {cases[0].budget:,}, once compiled. The whole "
        "call's time is divided by the points that the function received."
    )
    return Table(["D", *OURS, "SciPy"], rows, "Microseconds for each evaluation of a black box", note)


def _peers(bench: Bench) -> list[Case]:
    budgets = {"evosax": (2, 100_000), "scipy": (1, 600_000), "pymoo": (1, 50_000)}
    return [bench.case(solver, *size, stop_at_optimum=True) for solver, size in budgets.items()]


def _median(values: list[float]) -> float | None:
    return statistics.median(values) if values else None


def _round(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.3g}")


SECTIONS = {
    section.__name__: section for section in (yardstick, short_runs, rates, optimum, growth, overhead)
}
