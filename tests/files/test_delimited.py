"""Files as people save them give the result of the clean file, in their own dialect."""

import gzip
from pathlib import Path

import pytest

CLEAN = "name,a,b,c\nZoé,1.5,3,4.50\nAl,2,_,6\nBo,3,6,9\nCy,0.5,1,1.5\n"


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


VARIANTS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "decimal comma": lambda text: semicolons(text).encode(),
    "spaces": lambda text: text.replace(",", " ").encode(),
    "title": lambda text: f"Survey, of 2020\n\n{text}".encode(),
    "padded title": lambda text: f"Survey,,,\n,,,\n{text}".encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
    "margins": lambda text: (text.replace("\n", ",,\n") + ",,,,,\n\n").encode(),
    "quotes": lambda text: text.replace("Al", '"Al, ""Jr""\nEsq"').replace(",9", ',"9"').encode(),
    "identifiers": lambda text: (
        text.replace("Zoé", "007").replace("Al", "8").replace("Bo", "9").encode()
    ),
    "row names": lambda text: text.replace("name,", "").encode(),
    "total row": lambda text: (text + "Total,7,10,\n").encode(),
    "years": lambda text: text.replace("a,b,c", "1990,1991,1992").encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_only_the_gap_changes(cli, variant):
    Path("in.csv").write_bytes(VARIANTS[variant](CLEAN.replace("_", "NA")))
    assert cli("complete", "in.csv", "-o", "out.csv").code == 0
    assert Path("out.csv").read_bytes() == VARIANTS[variant](CLEAN.replace("_", "4"))


@pytest.mark.parametrize("marker", ["", "n/a", "NULL", "-", "?", "#n/A", " NaN ", "-200", "-200.0"])
def test_gap_markers(cli, marker):
    Path("in.csv").write_text(CLEAN.replace("_", marker))
    assert cli("complete", "in.csv", "--na", "-200").out == CLEAN.replace("_", "4")


def test_fills_use_the_files_decimal_mark_and_compression(cli):
    text = semicolons(CLEAN.replace("_", "4"))
    Path("in.csv.gz").write_bytes(gzip.compress(text.replace(";1,5\n", ";\n").encode()))
    cli("complete", "in.csv.gz", "-o", "out.csv.gz")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()).decode() == text


def test_a_first_row_that_counts_is_data(cli):
    Path("in.csv").write_text("1,2,3\n2,4,\n3,6,9\n,8,12\n")
    assert cli("complete", "in.csv").out == "1,2,3\n2,4,6\n3,6,9\n4,8,12\n"


def test_an_ambiguous_number_is_named_until_the_user_decides(cli):
    Path("in.csv").write_text("a;b\n1,234;2,468\n2;\n3;6\n")
    assert cli("complete", "in.csv").failed_with("line 2, column 1 (a): '1,234' is ambiguous")
    assert "2;4\n" in cli("complete", "in.csv", "--decimal", ",").out
    assert "2;4\n" in cli("complete", "in.csv", "--decimal", ".").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("_", "four"), "line 3, column 3 (b): 'four' is not a number"),
        (CLEAN.replace("_", "1_0"), "'1_0' is not a number"),
        (CLEAN.replace("_", "inf"), "'inf' is not finite"),
        (CLEAN.replace("_,", ""), "line 3: found 3 cells where the table has 4"),
        (CLEAN.replace("_", "4,5"), "line 3: found 5 cells"),
        ("1,oops,3\n2,4,6\n3,6,9\n", "line 1, column 2: 'oops'"),
        ("a,b\n", "no data"),
        ("a,b\nx,y\n", "no column of numbers"),
        ("\n\n", "is empty"),
        ("\0\1\2" + "x" * 50, "not a text file"),
    ],
)
def test_faults_are_named(cli, text, message):
    Path("in.csv").write_text(text)
    assert cli("complete", "in.csv").failed_with(message)


def test_a_real_file(cli, data):
    code, _, err = cli("complete", data / "tables" / "fertility.csv", "-o", "out.csv")
    assert code == 0
    assert "Passed through unchanged: Country Name" in err
