"""Users' text stays text, in file names, Markdown, HTML and CSV."""

import csv

import numpy as np
import pytest
from bs4 import BeautifulSoup
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from tthjb.compendium.study import Study
from tthjb.compendium.tables import Table

TEXTS = st.text("ab1 \n*_`[]()<>&#|\\!~=+-$/;", min_size=1).filter(str.strip)


def cells(html):
    return [cell.text.split() for cell in BeautifulSoup(html, "html.parser").find_all(["th", "td"])]


@given(TEXTS)
@example("x*y*z")
@example("<script>")
@example("two\nlines | &amp; [a](b)")
def test_a_table_shows_its_text(text):
    table = Table({text: [text], "other": [1.0]})
    expected = [text.split(), ["other"], text.split(), ["1"]]
    assert cells(MarkdownIt("js-default", {"html": True}).render(repr(table))) == expected
    assert cells(table._repr_html_()) == expected


def test_a_spreadsheet_runs_no_formula_and_reads_every_number(tmp_path):
    texts, numbers = ["=1+1", "@SUM(A1)", "+x", "two\nlines"], [-1e-5, -np.inf, np.nan, -3.0]
    Table({"=name": texts, "value": numbers}).save(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=name", "'=1+1", "'@SUM(A1)", "'+x", "two\nlines")
    assert second == ("value", "-1e-05", "-inf", "", "-3")


@pytest.mark.parametrize("name", ["gamma_0.1", "a b.v2"])
def test_a_figure_keeps_its_name(home, name):
    study = Study({"profile": "quick"})
    with study.figure(name) as ax:
        ax.plot([0, 1])
    assert {path.name for path in study.folder.iterdir()} == {
        f"{name}.{k}" for k in ("csv", "pdf", "png")
    }
