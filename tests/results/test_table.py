import csv
import io
import json
import os
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from markdown_it import MarkdownIt
from rich.console import Console

from umoea_jax.results.files import write_atomically
from umoea_jax.results.table import Table

NAMES = [
    "a|b",
    "a\\|b",
    "*bold* _it_ __init__ snake_case",
    "<script>alert(1)</script>",
    "[link](x) ![i](y)",
    "`code` ~~gone~~ &amp; $x$",
    "[bold red]x[/]",
    "εDEag ≈ 50%",
]
SMALL = Table(["name", "f", "ok"], [["a", -1.5, True], ["日本", 1e-20, None]], "Title", "A note.")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts += [data] if data.strip() else []


def test_access():
    assert len(SMALL) == 2
    assert SMALL["f"] == [-1.5, 1e-20]
    assert SMALL.to_records()[0] == {"name": "a", "f": -1.5, "ok": True}
    with pytest.raises(KeyError, match="'name', 'f', 'ok'"):
        SMALL["g"]
    with pytest.raises(AttributeError):
        SMALL.title = "other"


@pytest.mark.parametrize(
    ("columns", "rows", "cause"),
    [(["a", "a"], [], "distinct"), ([], [], "one or more"), (["a"], [[1], [1, 2]], "row 1 has 2 values")],
)
def test_bad_shapes(columns, rows, cause):
    with pytest.raises(ValueError, match=cause):
        Table(columns, rows)


def test_pandas(monkeypatch):
    assert SMALL.to_pandas()["f"].sum() == -1.5
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        SMALL.to_pandas()


def test_csv_and_json_keep_every_bit_of_numpy_values():
    table = Table(["f", "n", "ok"], [[np.float64(-1) / 3, np.int64(2**62 + 1), np.True_]])
    assert table.to_csv().splitlines() == ["f,n,ok", f"{-1 / 3!r},{2**62 + 1},True"]
    assert json.loads(table.to_json())["rows"] == [{"f": -1 / 3, "n": 2**62 + 1, "ok": True}]


def test_json_is_strict():
    table = Table(["f"], [[np.nan], [np.inf], [-np.inf]])
    assert json.loads(table.to_json())["rows"] == [{"f": None}] * 3


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2", "@SUM(A1)", " =A1", "\t=A1", "\r=A1", "'x"])
def test_csv_formulas_stay_text(name):
    text = Table([name, "f"], [[name, -2]]).to_csv()
    assert list(csv.reader(io.StringIO(text, newline=""))) == [[f"'{name}", "f"], [f"'{name}", "-2"]]


@pytest.mark.parametrize("name", [*NAMES, "- item", "1. item", "# heading", "> quote", "---"])
def test_markdown_renders_names_as_written(name):
    source = Table([name], [[name]], name, name).to_markdown()
    page = Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(source))
    assert page.texts == [name] * 4
    assert page.tags == {"p", "strong", "table", "thead", "tbody", "tr", "th", "td"}


@pytest.mark.parametrize("name", NAMES)
def test_html_and_rich_show_names_as_written(name):
    table = Table([name], [[name]], name, name)
    assert Page(table._repr_html_()).texts == [name] * 4
    console = Console(file=io.StringIO(), width=200)
    console.print(table)
    assert console.file.getvalue().count(name) == 4


@pytest.mark.parametrize("form", [str, Table.to_markdown, Table.to_latex, Table._repr_html_])
def test_control_characters_are_spelled_out(form):
    name = "a\x1b[2J\nb\r\u202e\x9b"
    text, plain = (form(Table([n], [[n]], n, n)) for n in (name, "a"))
    assert text.replace("\n", "").isprintable()
    assert text.count("\n") == plain.count("\n")


def test_latex():
    rows = [["εDEag ≈ R²", -1.5e-7], [r"[a]_&%$#{}\~^--", np.inf]]
    lines = Table(["name", "f"], rows, "5%").to_latex().splitlines()
    assert r"\caption{5\%}" in lines
    assert r"\begin{tabular}{lr}" in lines
    assert r"$\varepsilon$DEag $\approx$ R$^2$ & $-1.5 \times 10^{-7}$ \\" in lines
    assert (
        r"{[}a{]}\_\&\%\$\#\{\}\textbackslash{}\textasciitilde{}\textasciicircum{}-{}- & $\infty$ \\" in lines
    )


def test_text_is_aligned_with_wide_letters():
    assert str(SMALL).splitlines() == [
        "Title",
        "name      f  ok",
        "----  -----  ---",
        "a      -1.5  yes",
        "日本  1e-20",
        "A note.",
    ]


def test_save_by_suffix(tmp_path):
    forms = {"CSV": SMALL.to_csv, "md": SMALL.to_markdown, "tex": SMALL.to_latex, "json": SMALL.to_json}
    for suffix, form in forms.items():
        path = tmp_path / "new" / f"table.{suffix}"
        SMALL.save(path)
        assert path.read_bytes() == form().encode("utf-8-sig" if suffix == "CSV" else "utf-8")
    with pytest.raises(ValueError, match=r"table\.xlsx.*\.csv"):
        SMALL.save(tmp_path / "table.xlsx")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "kept"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*kept"):
        write_atomically(path, b"new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_permissions_and_links_are_those_of_an_ordinary_write(tmp_path):
    ours, ordinary, link = tmp_path / "ours", tmp_path / "ordinary", tmp_path / "link"
    ordinary.write_bytes(b"")
    write_atomically(ours, b"one")
    assert ours.stat().st_mode == ordinary.stat().st_mode
    ours.chmod(0o600)
    link.symlink_to(ours)
    write_atomically(link, b"two")
    assert (ours.read_bytes(), ours.stat().st_mode & 0o777) == (b"two", 0o600)


def test_import_is_light():
    heavy = {"scipy.stats", "pandas", "matplotlib"}
    code = f"import sys, umoea_jax.results.table; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
