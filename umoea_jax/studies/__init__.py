"""Benchmarks, studies, statistics and plots. See docs/studies.md."""

from umoea_jax.studies import plots
from umoea_jax.studies.experiments.benchmark import benchmark
from umoea_jax.studies.experiments.comparison_study import compare
from umoea_jax.studies.experiments.external import External
from umoea_jax.studies.experiments.parameters import with_setting
from umoea_jax.studies.experiments.scaling import scaling_study
from umoea_jax.studies.experiments.study import Study
from umoea_jax.studies.experiments.tracking import tracking_study
from umoea_jax.studies.experiments.variants import algorithm_study, component_study, parameter_study, sweep
from umoea_jax.studies.iohanalyzer import to_iohanalyzer
from umoea_jax.studies.reading.results_csv import read_results
from umoea_jax.studies.statistics.comparison import (
    compare_figures,
    compare_published,
    compare_runs,
    rank_algorithms,
)
from umoea_jax.studies.statistics.means import mean_table
from umoea_jax.studies.statistics.published import Figures, published_figures, reaches
from umoea_jax.studies.statistics.summary import summary_table

__all__ = [
    "External",
    "Figures",
    "Study",
    "algorithm_study",
    "benchmark",
    "compare",
    "compare_figures",
    "compare_published",
    "compare_runs",
    "component_study",
    "mean_table",
    "parameter_study",
    "plots",
    "published_figures",
    "rank_algorithms",
    "reaches",
    "read_results",
    "scaling_study",
    "summary_table",
    "sweep",
    "to_iohanalyzer",
    "tracking_study",
    "with_setting",
]
