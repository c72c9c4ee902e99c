import math
import re

import numpy as np
import pytest

from umoea_jax.results.table import Table
from umoea_jax.studies import (
    Figures,
    compare_published,
    compare_runs,
    published_figures,
    read_results,
    summary_table,
)

CLEAN = """algorithm,problem,dim,seed,f,violation,feasible
Mé DE,C01,10,0,-0.75,0,true
Mé DE,C01,10,1,-1234.5,0.25,false
Mé DE,welded_beam,4,0,1.5e-07,0,true
"""
EXPECTED = {
    "Mé DE": {
        ("C01", 10): ([-0.75, -1234.5], [0, 0.25], [True, False]),
        ("welded_beam", 4): ([1.5e-7], [0], [True]),
    }
}
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "grouped by points": GERMAN.replace("1234", "1.234"),
    "grouped by spaces": GERMAN.replace("1234", "1\u202f234"),
    "grouped by commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in the title alone": "Résultats\n".encode("cp1252") + CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "header case": f"{HEADER.upper()}\n{BODY}",
    "other headers": f'Method,Function,D,Run,f(x),"Constraint\nviolation",Feasible?\n{BODY}',
    "problem names": CLEAN.replace("C01", " c 1", 1).replace("welded_beam", "Welded  Beam"),
    "suite prefix": CLEAN.replace("C01", "cec2010/C01"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "no-break space": CLEAN.replace("Mé DE", "Mé\xa0DE", 1),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n  \n"),
    "empty columns": re.sub(r"(?m)^(.+)$", r",\1,", CLEAN.replace(",", ",,")),
    "title": f'"Results; mean, of 25 runs\nExported,today\n\n{CLEAN}',
    "joined files": f"{HEADER}\n# a comment\n{CLEAN}",
    "minus sign": CLEAN.replace("-", "−"),
    "booleans": CLEAN.replace("true", "TRUE").replace("false", "FALSCH"),
    "whole numbers with points": CLEAN.replace(",10,", ",10.0,"),
    "text guards": CLEAN.replace("-0.75", "'-0.75").replace("C01", '="C01"'),
    "no feasible column": re.sub(r"(?m),\w+$", "", CLEAN),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rival.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_results(path, **options)

    return read


def plain(results):
    return {
        name: {cell: (r.f.tolist(), r.violation.tolist(), r.feasible.tolist()) for cell, r in cells.items()}
        for name, cells in results.items()
    }


@pytest.mark.parametrize("kind", VARIANTS)
def test_reads_as_the_clean_file(read, kind):
    assert plain(read(VARIANTS[kind])) == EXPECTED


RUNS, CELLS = "problem,dim,f\n", "problem,dim,best,mean\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (RUNS, "no rows"),
        ("problem,dim,score\nC01,10,1", "line 1 is 'problem,dim,score'.*either f"),
        ("problem,f\nC01,1", "line 1: no column dim"),
        ("problem,dim,f,F\nC01,10,1,2", "line 1: .*rename all but one"),
        ("problem,dim,f,best,mean\nC01,10,1,2,3", "line 1: f means one row a run"),
        ("problem,dim,f,infeasible\nC01,10,1,1", "line 1: the column 'infeasible' is unclear"),
        (CLEAN.encode("cp1252"), "line 2: algorithm .*give the encoding"),
        ("problem;dim;f\nC01;10;1,234", "line 2: f is '1,234': this is 1234 or 1.234; give decimal"),
        ("problem;dim;f\nC01;10;1.234", "line 2: f is '1.234'.*give decimal"),
        ("problem;dim;f\nC01;10;1,5\nC01;10;2.5", "line 3: f is '2.5'.*one mark"),
        (RUNS + "C01,10,1,5", "line 2: .*'C01,10,1,5'.*quotes"),
        (RUNS + "C01,10,1\nC01,1", "line 3: .*complete it"),
        (RUNS + 'C01,10,"1\nC01,10,2', "line 2: .*check its quotes"),
        ("Title\n\n" + RUNS + "\nC01,10,#DIV/0!", "line 5: f is '#DIV/0!': write a number"),
        (RUNS + "C01,10,10²", "line 2: f is '10²'"),
        (RUNS + "C01,10,5%", "line 2: f is '5%'"),
        (RUNS + "C01,10,", "line 2: f is ''.*nan for a failed run"),
        (RUNS + "C01,2.5,1", "line 2: dim is '2.5'"),
        (RUNS + ",10,1", "line 2: problem is '': fill it in"),
        (CELLS + "C01,10,1,2\nTotal,10,1,2", "line 3: problem is 'Total'.*delete it"),
        (CELLS + "C01,10,1,2\nc1,10,1,3", "line 3: .*line 2 has the same"),
        ("problem,dim,best,mean,feasible share\nC01,10,1,2,96", "line 2: .*'96'.*% sign"),
        (CLEAN.replace("10,1,", "10,0,"), "line 3: seed is '0': line 2 has the same run"),
        (CLEAN.replace("false", "maybe"), "line 3: feasible is 'maybe': write TRUE or FALSE"),
        (CLEAN.replace("false", "true"), "line 3: feasible is 'true': the violation is 0.25"),
        (CLEAN.replace("0.25", "-1"), "line 3: violation is '-1'"),
        (CLEAN.replace("Mé", "mé", 1), "line 3: algorithm .*spell them alike"),
    ],
)
def test_refusals_name_the_place_and_the_fix(read, content, message):
    with pytest.raises(ValueError, match=rf"rival\.csv.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert plain(read(CLEAN.encode("cp1252"), encoding="cp1252")) == EXPECTED
    for decimal, f in [(",", 1.234), (".", 1234)]:
        assert read("problem;dim;f\nC01;10;1,234", decimal=decimal)["rival"]["C01", 10].f.tolist() == [f]


def test_options_stand_in_for_missing_columns(read):
    table = Table(["seed", "f", "feasible", "d"], [[0, -1 / 3, True, 0.05], [1, np.nan, False, 0.1]])
    runs = read(table.to_csv(), algorithm="DE", problem="spring", dim=3)["DE"]["spring", 3]
    assert (runs.f[0], runs.feasible.tolist()) == (-1 / 3, [True, False])
    with pytest.raises(ValueError, match="do not give dim as well"):
        read(CLEAN, dim=30)


def test_figures_with_stars_shares_and_gaps(read):
    rows = "C01,10,1,2,0.5,100%\nC02,10,1,2*,0.5,\nC03,10,1,2,0.5,0.96\nC04,10,n/a,2,,1"
    cells = read("problem,dim,best,mean,St d,Feasible rate\n" + rows)["rival"]
    expected = [
        Figures(1.0, 2.0, 0.5),
        Figures(1.0, math.inf),
        Figures(1.0, math.inf),
        Figures(math.nan, 2.0),
    ]
    assert repr(list(cells.values())) == repr(expected)


def test_our_own_export_reads_back_to_the_bit(read, tmp_path):
    results = published_figures() | {"=ε, 'x'": read(CLEAN)["Mé DE"]}
    summary_table(results).save(tmp_path / "summary.csv")
    back = read_results(tmp_path / "summary.csv")
    assert repr(back["jDEsoco"]) == repr(results["jDEsoco"])
    assert repr(back["=ε, 'x'"]["C01", 10]) == repr(Figures(-0.75, math.inf))


def test_files_go_into_both_comparisons(read):
    ours, theirs = read(RUNS + "C01,10,-0.8\nC01,10,-0.9", algorithm="ours"), read(CLEAN)
    assert compare_runs(ours | theirs)["effect"] == [1]
    assert compare_published(ours)["better"] == [1] * 6
    assert compare_published(read(CELLS + "C01,10,0,0"))["worse"] == [1] * 6
