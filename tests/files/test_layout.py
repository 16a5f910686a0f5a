"""The rectangle of data is found in files as people have them, and only its gaps are written.

In the examples, `{a>b}` is a gap that is typed as a, and that a fill of 7 makes b; `_` is `{>7}`.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from barm._io.contents.selection import select
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.writing import writer

EXAMPLES = {
    # Numbers as headings.
    "two years": ("geo,2019,2020 / AA,5,6 / BB,_,7 / CC,8,9", "2019 2020"),
    "uneven years": ("geo,1990,2000,2005 / AA,5,6,1 / BB,_,7,2 / CC,8,9,3", "1990 2000 2005"),
    "falling years": ("2021,2020,2015 / 5000,6,1 / _,7,2 / 8,9,3", "2021 2020 2015"),
    "one year": ("geo,2020 / AA,5 / BB,_ / CC,8", "2020"),
    "months": ("year,1,2,3 / 2001,5,6,1 / 2002,_,7,2 / 2003,8,9,3", "year 1 2 3"),
    "years under a heading": (",Population, / geo,2019,2020 / AA,5,6 / BB,_,7", "2019 2020"),
    "years as data": ("who,born,died / a,1900,1980 / b,1910,_ / c,1920,1999", "born died"),
    "years as bare data": ("a,1900,1980 / b,1910,_ / c,1920,1999", ""),
    "two levels": (",2019,,2020, / geo,M,F,M,F / a,1,2,3,4 / b,1,_,3,4 / c,5,6,7,8", "M F M F"),
    # Further header rows.
    "units": ("site,t,p / ,degC,hPa / x,1,990 / y,2,_ / z,3,996", "t p"),
    "one unit": ("site,t,p,q / unit,,%, / x,1,990,1 / y,2,_,2 / z,3,996,3", "t p q"),
    "dashes as units": ("site,t,p / ,-,- / x,1,990 / y,2,_ / z,3,996", "t p"),
    "a number as a unit": ("site,n,p / ,1000,% / x,1,9 / y,2,_ / z,3,9", "n p"),
    "units, no labels": ("t,p / degC,hPa / 1,990 / 2,_", "t p"),
    "logger": (
        '"TOA5","Hut","CR1000","1234","Std.32","CPU:a.CR1","999","Hourly" / "TIME","T","RH" / '
        '"TS","Deg C","%" / "","Avg","Smp" / "2020-01-01 01:00",1.5,80 / '
        '"2020-01-01 02:00",{"NAN">7},81 / "2020-01-01 03:00",2.5,82',
        "T RH",
    ),
    "survey": (
        'Who,Q1,Q2 / Name,How old are you?,"Rate us,\nplease" / "(""Id"":1)","(""Id"":2)",x / '
        "a,30,4 / b,_,5 / c,41,_",
        "Q1 Q2",
    ),
    "a rule": ("a b c / --- --- --- / 1 2 3 / 2 {NA>7} 6", "a b c"),
    # Notes and separators.
    "source": ("site,a,b / x,1,2 / y,2,_ / z,3,6 / ,, / Source: my survey,,", "a b"),
    "source as one cell": ("site,a,b / x,1,2 / y,2,_ / z,3,6 / Source: my survey", "a b"),
    "source with commas": ("s,a,b / x,1,2 / y,2,_ / z,3,6 / Source: Smith, Jones, Li, 2020", "a b"),
    "prose": ("s,a,b / x,1,2 / y,2,_ / z,3,6 / Figures are rounded to the nearest ten,,", "a b"),
    "footnotes": (
        "s,a,b / x,1,2 / y,2,_ / z,3,6 /  / Notes,, / 1,Provisional, / Issued,2021,",
        "a b",
    ),
    "note under bare numbers": ("a,b / 1,2 / 2,_ / 3,6 / , / Source: me,", "a b"),
    "separator": ("s,a,b / x,1,2 / ,, / y,2,_ / z,3,6", "a b"),
    "sections": ("s,a,b / North,, / x,1,2 / w,1,_ / ,, / South,, / y,2,_ / z,3,6", "a b"),
    "repeated header": ("s,a,b / x,1,2 / y,2,_ / s,a,b / z,3,6", "a b"),
    "statistics": ("s,a,b / x,1,2 / y,2,_ / z,3,6 / w,3,6 / Mean,2, / Max,3,", "a b"),
    "Max": ("s,a,b / Al,1,2 / Bo,2,4 / Max,3,_", "a b"),
    "labelled empty rows": ("s,a,b / w,_,_ / x,1,2 / y,_,_ / z,3,6 / Isle of Man,_,_", "a b"),
    "bare empty row": ("1,2,3 / _,_,_ / 3,6,9", ""),
    "headed empty row": ("a,b / 1,2 / _,_ / 3,6", "a b"),
    "double spacing": ("s,a,b /  / x,1,2 /  / y,_,_ /  / z,3,6 /  / w,3,6 /  / v,3,6", "a b"),
    "a second table": ("s,a,b / x,1,2 / y,2,_ / z,3,6 / ,, / code,n, / k,1,", "a b"),
    # Preambles.
    "comments": ("# my station / # / 1 2.5 3 / 2 {NA>7} 4", ""),
    "a commented header": ("# made in 2020 / # a b c / 1 2.5 3 / 2 {NA>7} 4", "a b c"),
    "buoy": ("#YY WSPD GST / #yr m/s m/s / 2020 2.5 3 / 2020 {NA>7} 4", "#YY WSPD GST"),
    "a comment inside": ("1,2,3 / # restarted, at 3 / 2,_,6", ""),
    "station": (
        "Hill Top / Location: 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl / "
        "Estimates are marked with a * after the value. / Gaps are marked by  ---. / "
        "   yyyy  mm   tmax    rain /               degC      mm /    1853   1    8.4    62.8 / "
        "   1853   2    {--->7}    29.3* /    1853   3    7.7    25.9#  Provisional / Site closed",
        "yyyy mm tmax rain",
    ),
    "facts": ("Station,Hut,, / Lat,51.7,, / Height,63,, / d,a,b,c / x,1,2,3 / y,2,_,6", "a b c"),
    "facts over years": (
        '"Updated","2024-01-01", /  / geo,2019,2020, / x,1,2, / y,2,_,',
        "2019 2020",
    ),
    "a table of facts": (
        "lat,lon,zone / 52.5,13.4,GMT /  / time,t,rh / mon,1,80 / tue,_,81 / wed,3,82",
        "t rh",
    ),
    # Margins.
    "margin": ("a,b, / 1,2, / 2,4,7 / 3,_,", "a b"),
    "side notes": ("a,b,,Checks / 1,2,,5 / 2,_,, / 3,6,,", "a b"),
    "left margin": (",s,a,b / ,x,1,2 / 5,y,2,_ / ,z,3,6", "a b"),
    # Forms of numbers.
    "percent": ("a,b / 10%,1 / {>7%},2 / 30%,_", "a b"),
    "spaced percent": ("a;b / 10,5 %;1 / {>7,0 %};2 / 30,0 %;3", "a b"),
    "dollars": ('a,b / "$1,200",1 / {>$7},2 / ($30),3', "a b"),
    "euros": ("a;b / 1.200,50 €;1 / {>7,00 €};2 / 3,10 €;3", "a b"),
    "full width": ("a,b / １２,1 / {>７},2 / ３０,3", "a b"),
    "units by row": (
        "s,a,b,c / share,4%,5%,{>7%} / cost,$1,{>$7},$3 / x,$1,$2,$3 / y,1%,1%,1%",
        "a b c",
    ),
    "quoted numbers": ('"a","b" / "1","2" / "2",{"">"7"}', "a b"),
    "markers": ("a,b / 1,{..>7} / 2,{...>7} / 3,{:>7} / {--->7},{***>7} / {#DIV/0!>7},4", "a b"),
    "other markers": ("a,b / 1,{[x]>7} / 2,{n.a.>7} / {…>7},{(D)>7} / {#VALUE!>7},4", "a b"),
    "stars": ("a,b,sig / 1,2,*** / 2,_, / 3,6,*", "a b"),
    "flags": ("s\ta\tb / x\t6 p\t12.5* / y\t{: u>7 u}\t3 / z\t4 be\t{:>7}", "a b"),
    "other flags": ("a,b,screen / 6 [e],1.5E,720p / _,2†,1080p / 4,3,720p", "a b"),
    "limits": ("a,b / <0.01,1 / 0.5,_ / 0.7,>100 / ≤ 2,4", "a b"),
    # Delimiters and quotes.
    "bars in text": ("1,2,3,Action|Comedy / 2,_,6,Drama|War / 3,6,9,Kids|Music", ""),
    "semicolons in text": ("a,b,tags / 1,2,x;y / 2,_,x;z / 3,6,y;z", "a b"),
    "inches": ('s\ta\tb / "Big\t1\t2 / x\t2\t_ / disk 5"\t3\t6', "a b"),
    "a quotation": ('a\tb\tsaid / 1\t2\t"Well, / 2\t_\tno / 3\t6\tyes"', "a b"),
    "a cell of two lines": ('a\ts\tb / 1\t"one\ntwo"\t2 / 2\tx\t_', "a b"),
}


def versions(example):
    text = re.sub(r"(?<![a-z])_", "{>7}", example.replace(" / ", "\n"))
    return [re.sub(r"\{([^{>]*)>([^}]*)\}", rf"\{part}", text) for part in (1, 2)]


def filled(path, **options):
    """The values that are read, and the file with 7 in its gaps."""
    table = choice.read_table(Path(path), ReadOptions(**options))
    values = select(table).values
    changes = {column: np.where(np.isnan(own), 7.0, np.nan) for column, own in values.items()}
    writer.write_table(Path(f"out-{path}"), table, changes)
    return (
        {table.names[c]: own for c, own in values.items()},
        table,
        Path(f"out-{path}").read_bytes(),
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_only_the_gaps_are_written(cli, name):
    (before, after), names = versions(EXAMPLES[name][0]), EXAMPLES[name][1]
    Path("in.txt").write_bytes(before.encode())
    _, table, written = filled("in.txt")
    assert written.decode() == after
    assert " ".join(table.names[column] for column in table.read).strip() == names


def test_the_values_of_dressed_numbers(cli):
    Path("in.csv").write_text(
        'a\n10%\n"-$1,200.50"\n($3)\n１２．５\n6 p\n12.5*\n<0.5\n>9\n', "utf-8"
    )
    assert filled("in.csv")[0]["a"].tolist() == [10, -1200.5, -3, 12.5, 6, 12.5, 0.25, 9]


def wrapped(random):
    """A table, and a file of it in which `\0` stands for each gap."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    n, m = random.integers([4, 2], [30, 7]).tolist()
    X = random.uniform(1, 500, (n, m)).round(pick(0, 1, 2))
    X[1:][random.random((n - 1, m)) < 0.2] = np.nan
    delimiter, labelled = pick(",", ";", "\t", "|", "  "), pick(True, True, False)
    spaced, margin = delimiter == "  ", pick(0, 0, 1, 2) * (delimiter != "  ")
    comma, padded = delimiter in ";\t" and pick(True, False), pick(True, False) and not spaced

    def line(label, cells, last=""):
        side = [""] * (margin - 1) + [last] * bool(margin)
        return delimiter.join([label] * labelled + list(cells) + side)

    def aside(*cells):
        return delimiter.join([*cells, *[""] * (labelled + m + margin - len(cells)) * padded])

    preamble = [
        [aside("Table 3: Output by site")],
        [aside("# exported on 3 May 2021")],
        [aside("Station:", "Hill"), aside("Height:", "63")] * (labelled + m > 2),
        [aside("All figures in this table are provisional and may change")],
        [aside("")],
    ]
    lines = [row for part in preamble if pick(True, False) for row in part]
    years = pick(True, False, False)
    lines.append(line("site", [str(1990 + j * j) if years else f"v{j}" for j in range(m)]))
    lines += [line("unit" if spaced else "", ["kg"] * m)] * pick(0, 1)
    lines += [line("unit" if spaced else "", ["Avg"] * m)] * pick(0, 0, 1)
    for i, row in enumerate(X):
        cells = ["\0" if v != v else f"{v:g}".replace(".", ".,"[int(comma)]) for v in row]
        lines.append(line(f"Zoé{i}", cells, pick("3", "check") * (i == 2)))
        lines += [aside("")] * bool(labelled and i == 1 and not np.isnan(X[2]).all()) * pick(0, 1)
    notes = [aside(""), aside("Source: a survey of 2020"), aside("* Estimated"), aside("")]
    if np.isnan(X[-1]).all() and not labelled:
        return wrapped(random)
    lines += [note for note in notes if pick(True, False)]
    end = pick("\n", "\r\n", "\r")
    marker = pick("NA", "..", ":", "-" if spaced else "")
    return (
        X,
        end.join(lines) + pick(end, ""),
        marker,
        pick("utf-8", "utf-8-sig", "utf-16", "cp1252"),
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(2))
def test_any_wrapping_gives_the_same_table_and_changes_no_other_byte(cli, seed):
    random = np.random.default_rng(seed)
    for _ in range(100):
        X, text, marker, encoding = wrapped(random)
        Path("in.txt").write_bytes(text.replace("\0", marker).encode(encoding))
        values, _, written = filled("in.txt")
        np.testing.assert_array_equal(np.column_stack([*values.values()]), X, text)
        assert written == text.replace("\0", "7").encode(encoding), text


def test_a_wrapped_table_gets_the_clean_ones_fills(cli):
    body = "geo,2019,2020\n{}AA,5,6\nBB,,7\nCC,8,9\n"
    Path("clean.csv").write_text(body.format(""))
    Path("in.csv").write_text("Title\n" + body.format(",t,t\n") + ",,\nSource: me,,\n")
    clean, outcome = cli("impute", "clean.csv").out, cli("impute", "in.csv")
    assert 5.5 < float(clean.splitlines()[2].split(",")[1]) < 7
    assert clean.partition("\n")[2] + ",,\nSource: me,,\n" in outcome.out
    assert "header in lines 2-3, data in lines 4-6.\nNot data: lines 1, 8." in outcome.err


@pytest.mark.parametrize("command", ["impute", "complete", "inspect"])
@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("age,a,b / 12,1,2 / 13,2,4 / 14,3, / 15-19,4,8", "--exclude age"),
        ("size,a,b / 1,1,2 / 2,2,4 / 3 or more,3, / 4,4,8 / 5,5,10 / 6,6,12", "--exclude size"),
        ("a,b,c / 1,2,3 / 2,4, / 3,6,9 / 4,8,12 / 5,10", "--skip-footer 1"),
        ("3,4 / 1,2,3 / 2,4, / 3,6,9", "--skip-rows 1"),
        ("a,b,c / 1,2,kg / 1,2,3 / 2,4, / 3,6,9", "--header-rows 2"),
    ],
)
def test_the_advice_of_an_error_works(cli, command, text, advice):
    Path("in.csv").write_text(text.replace(" / ", "\n"))
    assert cli(command, "in.csv").failed_with(advice)
    assert cli(command, "in.csv", *advice.split()).code in (0, 3)


@pytest.mark.parametrize(
    ("text", "options", "lines"),
    [
        ("a!b / 1!2 / 2! / 3!6", "--delimiter !", [2, 4]),
        ("s,a / x,1 / y,2 / z,3 / Total,", "--skip-footer 0", [2, 5]),
        ("1990,2000 / 1,2 / 3,4", "--header-rows 0", [1, 3]),
        ("Title / 5,7 / 1,2 / 3,4", "--header-rows 1", [3, 4]),
        ("Title / a,b / m,kg / 1,2 / 3,4", "--header-rows 3", [4, 5]),
        ("a,b / 1,2 / 1,2 / 1,2 / 1,2 /  / c,d / 3,4 / 5,6", "--skip-rows 6", [8, 9]),
    ],
)
def test_every_guess_can_be_overruled(cli, text, options, lines):
    Path("in.csv").write_text(text.replace(" / ", "\n"))
    outcome = cli("inspect", "in.csv", "--json", *options.split())
    assert json.loads(outcome.out)["read"]["data"] == lines


@pytest.mark.parametrize("command", ["fit -o m.npz", "evaluate", "protocols"])
def test_ratings_take_the_same_options(cli, command):
    Path("in.txt").write_text("junk\n" + "".join(f"u{i}!i!3\n" for i in range(3)) + "a!b!c\n")
    name, *rest = command.split()
    options = ["--delimiter", "!", "--skip-rows", 1, "--skip-footer", 4, "--encoding", "ascii"]
    assert cli("recommend", name, "in.txt", *rest, *options).failed_with("empty after --skip-rows")


def test_inspect_says_what_was_understood(cli):
    Path("in.csv").write_text("id,name,a,b,c\n1,x,<1,..,1\n2,y,2 p,3,no\n3,z,4,,never\n")
    out = cli("inspect", "in.csv").out
    for part in (
        "3 rows and 2 columns",
        "'..' (1)",
        "With limits of detection: a",
        "id: an identifier",
        "name: text",
    ):
        assert part in out
    assert "c: mostly text, such as 'no'" in out
