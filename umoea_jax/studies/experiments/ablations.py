"""The variants of an algorithm that each lack one part, or read the paper another way."""

from collections.abc import Iterator
from dataclasses import replace

from umoea_jax import Algorithm, Episode
from umoea_jax.members import DE, GA, SuccessHistoryDE
from umoea_jax.studies.experiments.parameters import with_setting


def ablations(algorithm: Algorithm) -> dict[str, Algorithm]:
    """By label. A change that would leave the algorithm as it is gives no variant."""
    variants: dict[str, Algorithm] = {}
    for label, variant in (*_members(algorithm), *_readings(algorithm), *_additions(algorithm)):
        if variant != algorithm and variant not in variants.values():
            variants[f"{label} ({len(variants) + 1})" if label in variants else label] = variant
    return variants


def _members(algorithm: Algorithm) -> Iterator[tuple[str, Algorithm]]:
    for member in algorithm.members:
        yield f"{member.name} alone", replace(algorithm, members=(member,))
    if len(algorithm.members) > 1:
        yield "no re-seeding", with_setting(algorithm, "cycle.reseed", False)
    for member in algorithm.members:
        if isinstance(member, DE | GA | SuccessHistoryDE):
            for operator, chance in zip(member.operators, (1.0, 0.0), strict=True):
                single = replace(member, fixed_probability=chance)
                yield f"{member.name}: {operator} alone", replace(algorithm, members=(single,))


def _readings(algorithm: Algorithm) -> Iterator[tuple[str, Algorithm]]:
    """Where the paper can be read in two ways. They apply to an algorithm with one of its members."""
    members = algorithm.members
    if len(members) > 1 and any(isinstance(member, DE | GA) for member in members):
        yield "eq 14 as printed", with_setting(algorithm, "cycle.spread_as_printed", True)
        yield "cycle length 50", with_setting(algorithm, "cycle.length", 50)
    for index, member in enumerate(members):
        if isinstance(member, DE):
            yield "guide from the top half", with_setting(algorithm, f"members.{index}.guide_share", 0.5)
        if isinstance(member, GA):
            yield "unsorted parents", with_setting(algorithm, f"members.{index}.sort_parents", False)


def _additions(algorithm: Algorithm) -> Iterator[tuple[str, Algorithm]]:
    if algorithm.restarts:
        # The first episode may be a short probe, so the one that remains is relaxed like the longest.
        longest = max(algorithm.episodes, key=lambda episode: episode.share)
        yield (
            "no restarts",
            replace(algorithm, restarts=None, episodes=(Episode(relaxation=longest.relaxation),)),
        )
    if algorithm.polish:
        yield "no repair", with_setting(algorithm, "polish.repair_steps", 0)
        yield "no polish", with_setting(algorithm, "polish.iterations", 0)
    yield "no relaxation", with_setting(algorithm, "relaxation", None)
    yield "no constraint scaling", replace(algorithm, scale_constraints=False)
