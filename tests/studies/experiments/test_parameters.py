import math
from dataclasses import replace

import numpy as np
import pytest

from umoea_jax import Cycle, Relaxation, paper, united
from umoea_jax.members import DE, GA
from umoea_jax.studies import with_setting
from umoea_jax.studies.experiments.ablations import ablations
from umoea_jax.studies.experiments.parameters import parameters


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        ("cycle.length", np.int64(50), paper(cycle=Cycle(length=50))),
        ("members.0.guide_share", 0.5, paper(members=(DE(guide_share=0.5), GA()))),
        ("members.0.scale.1", 1, paper(members=(DE(scale=(0.4, 1.0)), GA()))),
        ("members.1.beta", [0.5, 0.3], paper(members=(DE(), GA(beta=(0.5, 0.3))))),
        ("members.*.min_probability", 0, paper(members=(DE(min_probability=0.0), GA(min_probability=0.0)))),
        ("relaxation.equalities", math.inf, paper(relaxation=Relaxation(equalities=math.inf))),
        ("relaxation", None, paper(relaxation=Relaxation(0.0, 0.0))),
    ],
)
def test_a_path_changes_what_the_constructor_would(path, value, expected):
    assert repr(with_setting("paper", path, value)) == repr(expected)


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("cycle.lenght", 5, "choose from length"),
        ("members.2.eta", 5, "choose from 0, 1"),
        ("polish.iterations", 5, "before it is None"),
        ("cycle.length", -1, "positive whole number"),
        ("cycle.reseed", "no", "true or false"),
        ("cycle", 3, "a Cycle"),
    ],
)
def test_a_bad_setting_names_its_path_and_cause(path, value, cause):
    with pytest.raises(ValueError, match=f"{path}.*{cause}"):
        with_setting("paper", path, value)


@pytest.mark.parametrize("algorithm", [paper(), united()])
def test_every_listed_parameter_can_be_set(algorithm):
    listed = dict(parameters(algorithm))
    assert listed["cycle.length"] == algorithm.cycle.length
    assert all(with_setting(algorithm, path, value) == algorithm for path, value in listed.items())


def test_the_papers_variants():
    variants = ablations(paper())
    assert variants == {
        "DE alone": paper(members=[DE()]),
        "GA alone": paper(members=[GA()]),
        "DE: ranked base alone": paper(members=[DE(fixed_probability=1)]),
        "DE: guided alone": paper(members=[DE(fixed_probability=0)]),
        "GA: multi-parent alone": paper(members=[GA(fixed_probability=1)]),
        "GA: SBX alone": paper(members=[GA(fixed_probability=0)]),
        "no re-seeding": paper(cycle=Cycle(reseed=False)),
        "eq 14 as printed": paper(cycle=Cycle(spread_as_printed=True)),
        "cycle length 50": paper(cycle=Cycle(length=50)),
        "guide from the top half": paper(members=[DE(guide_share=0.5), GA()]),
        "unsorted parents": paper(members=[DE(), GA(sort_parents=False)]),
        "no relaxation": paper(relaxation=Relaxation(0, 0)),
    }


def test_variants_follow_the_algorithm_given():
    variants = ablations(united())
    parts = {"no restarts", "no repair", "no polish", "no relaxation", "no constraint scaling"}
    alone = {"SHADE", "MA-ES", "SHADE: current-to-pbest", "SHADE: ranked base"}
    assert variants.keys() == {*parts, "no re-seeding", *(f"{part} alone" for part in alone)}
    assert [episode.share for episode in variants["no restarts"].episodes] == [1]
    assert not {"no repair", "no polish"} & ablations(replace(united(), polish=None)).keys()
