"""XLA settings for this project's own compiled functions on a CPU. They change nothing global."""

from typing import Any


def cpu_compiler_options() -> dict[str, Any]:
    return {"xla_cpu_prefer_vector_width": 512}
