"""Statistics and comparisons of optimisers. docs/statistics.md gives the methods."""

from umoea_jax.studies.comparison import compare_figures, compare_published, compare_runs, rank_algorithms
from umoea_jax.studies.figures import Figures, published_figures, reaches
from umoea_jax.studies.reading import read_results
from umoea_jax.studies.summary import summary_table

__all__ = [
    "Figures",
    "compare_figures",
    "compare_published",
    "compare_runs",
    "published_figures",
    "rank_algorithms",
    "reaches",
    "read_results",
    "summary_table",
]
