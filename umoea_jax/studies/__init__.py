"""Benchmarks, studies, statistics and plots. See docs/studies.md and docs/statistics.md."""

from umoea_jax.studies import plots
from umoea_jax.studies.comparison import compare_figures, compare_published, compare_runs, rank_algorithms
from umoea_jax.studies.figures import Figures, published_figures, reaches
from umoea_jax.studies.protocol import benchmark
from umoea_jax.studies.reading import read_results
from umoea_jax.studies.scaling import scaling_study
from umoea_jax.studies.settings import with_setting
from umoea_jax.studies.study import Study
from umoea_jax.studies.summary import summary_table
from umoea_jax.studies.tracking import tracking_study
from umoea_jax.studies.variants import algorithm_study, component_study, parameter_study, sweep
from umoea_jax.studies.verdicts import compare

__all__ = [
    "Figures",
    "Study",
    "algorithm_study",
    "benchmark",
    "compare",
    "compare_figures",
    "compare_published",
    "compare_runs",
    "component_study",
    "parameter_study",
    "plots",
    "published_figures",
    "rank_algorithms",
    "reaches",
    "read_results",
    "scaling_study",
    "summary_table",
    "sweep",
    "tracking_study",
    "with_setting",
]
