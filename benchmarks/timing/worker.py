"""Each case runs in a process of its own, which stays to repeat it on request, so rivals can take turns."""

import contextlib
import json
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from timing.solvers import SOLVERS, Case


@dataclass
class Timing:
    """All that was measured of one case. `seconds` has an entry for each repeat."""

    case: Case
    cores: int = 1
    compile_seconds: float | None = None
    seconds: list[float] = field(default_factory=list)
    evals: int = 0
    best: list[float] = field(default_factory=list)
    peak_mib: float = 0.0
    device_mib: float | None = None
    pygmo_rates: list[float] = field(default_factory=list)  # just before and after each repeat

    @property
    def time(self) -> float:
        return statistics.median(self.seconds)

    @property
    def rate(self) -> float:
        return self.evals / self.time

    @property
    def against_pygmo(self) -> list[float]:
        """The rate per core over pygmo's, for each repeat."""
        rates = (self.evals / seconds / self.cores for seconds in self.seconds)
        return [ours / theirs for ours, theirs in zip(rates, self.pygmo_rates, strict=False)]


class Worker(contextlib.AbstractContextManager):
    """A process that has compiled one case."""

    def __init__(self, case: Case) -> None:
        print(f"  {case}", file=sys.stderr)
        command = [sys.executable, "-m", "timing.worker", json.dumps(asdict(case))]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(command, cwd=Path(__file__).parents[1], **pipes)
        self.timing = Timing(case)
        vars(self.timing).update(self._answer())

    def repeat(self) -> float:
        """Run the case once more, and return its evaluations a second."""
        print(file=self._process.stdin, flush=True)
        answer = self._answer()
        self.timing.seconds.append(answer.pop("seconds"))
        vars(self.timing).update(answer)
        return self.timing.evals / self.timing.seconds[-1]

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def _answer(self) -> dict[str, Any]:
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"{self.timing.case} failed; its error is above")
        return json.loads(line)


def _peak_memory() -> dict[str, float | None]:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage also counts the parent, from before the exec
        host = int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    else:
        host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    devices = sys.modules["jax"].local_devices() if "jax" in sys.modules else []
    device = sum((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in devices)
    return {"peak_mib": host, "device_mib": device / 2**20 or None}


def _serve(case: Case) -> None:
    answers, sys.stdout = sys.stdout, sys.stderr  # what a library prints is no answer

    def answer(**fields: Any) -> None:
        print(json.dumps(fields), file=answers, flush=True)

    ready, start = SOLVERS[case.solver](case), time.perf_counter()
    if ready.warm_up:
        ready.warm_up()
    answer(cores=ready.cores, compile_seconds=ready.warm_up and time.perf_counter() - start)
    for _ in sys.stdin:
        start = time.perf_counter()
        work = ready.solve()
        answer(seconds=time.perf_counter() - start, **work._asdict(), **_peak_memory())


if __name__ == "__main__":
    _serve(Case(**json.loads(sys.argv[1])))
