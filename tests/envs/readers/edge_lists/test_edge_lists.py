import unicodedata

import networkx as nx
import numpy as np
import pytest
from sample_files import links_of

from sparsegain.envs.loading import load_system
from sparsegain.errors import InputError

HEADER = "source,target,weight\n"
BODY = "Zürich,Genève,0.5\nGenève,Köln,1\nKöln,Bern,1200.25\n"
CLEAN = HEADER + BODY
LINKS = {"Zürich-Genève": 0.5, "Genève-Köln": 1, "Köln-Bern": 1200.25}


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "edges.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_system(path, **options)

    return load


def each_line(form):
    return "".join(form.format(*line.split(",")) + "\n" for line in CLEAN.splitlines())


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    },
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons, no header": BODY.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": CLEAN.replace(",", "\t\t"),
    "spaces": BODY.replace(",", "   "),
    "spaces and decimal commas": BODY.replace(",", " ").replace(".", ","),
    "sep directive": "sep=|\n" + CLEAN.replace(",", "|"),
    "quoted": each_line('"{}" , "{}","{}"'),
    "letter case": "SOURCE, Target ,Weight (MW)\n" + BODY,
    "other names": "From Node,To Node,w\n" + BODY,
    "extra columns": each_line("x,{2},{0},{1},note,,"),
    "title": "Rail links, 2024\nExported today,,\n\n" + CLEAN,
    "title, no header": "Rail links\n" + BODY,
    "title with from and to": "Trains from 2020 to 2024\n" + CLEAN.replace(",", " "),
    "no header": BODY,
    "commented header": "# " + each_line("{2},{0},{1}"),
    "blank lines": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": "# made by hand, in 2024\n% more\n" + CLEAN + "# Bern,Basel,3\n",
    "inline comments": BODY.replace(",", " ").replace("\n", " # checked\n"),
    "repeated header": CLEAN.replace("Köln,Bern", HEADER + "Köln,Bern"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(load, how):
    assert links_of(load(SAVED[how])) == pytest.approx(LINKS)


@pytest.mark.parametrize(
    ("content", "options", "links"),
    [
        ("Von;Nach;Gewicht\na;b;1\nb;c;3\n", {"weight": "gewicht"}, {"a-b": 0.5, "b-c": 1.5}),
        ("a b 9 1\nb c 9 3\n", {"weight": "4"}, {"a-b": 0.5, "b-c": 1.5}),
        (HEADER + "a,b,-1\nb,c,3\n", {"unweighted": True}, {"a-b": 1, "b-c": 1}),
        ("My small network\n1 2\n2 3\n", {}, {"1-2": 1, "2-3": 1}),
        ("left right\n1 2\n2 3\n", {}, {"1-2": 1, "2-3": 1}),
        ("u,v\nv,w\n", {}, {"u-v": 1, "v-w": 1}),
        ("node1,node2\nnode2,node3\n", {}, {"node1-node2": 1, "node2-node3": 1}),
        ("Ann,Bob\nCy,Dee\n", {"header": False}, {"Ann-Bob": 1, "Cy-Dee": 1}),
        ("Ann,Bob\nCy,Dee\n", {"header": True}, {"Cy-Dee": 1}),
        ("1.0,2\n2.000e+00,3\n", {}, {"1-2": 1, "2-3": 1}),
        ("#ai,#ml\nbob,#ai\n", {}, {"#ai-#ml": 1, "#ai-bob": 1}),
        ('"Paris, TX",New York\nNew York,NA\n', {}, {"Paris, TX-New York": 1, "New York-NA": 1}),
        ("a\tb\t1,500\nb\tc\t500\n", {"decimal": "."}, {"a-b": 1.5, "b-c": 0.5}),
        ("1,2,3\n2,3,1\n3,1,2\n", {}, {"1-2": 1.5, "2-3": 0.5, "1-3": 1}),
        ("0,1,0\n1,0,3\n0,3,0\n", {}, {"1-2": 0.5, "2-3": 1.5}),
        (",a,b,c\na,0,1,0\nb,1,0,3\nc,0,3,0\n", {}, {"a-b": 0.5, "b-c": 1.5}),
        ("Киев,Рига,1\n".encode("cp1251"), {"encoding": "cp1251"}, {"Киев-Рига": 1}),
    ],
)
def test_other_layouts(load, content, options, links):
    assert links_of(load(content, **options)) == pytest.approx(links)


def test_what_networkx_and_numpy_write(tmp_path):
    graph, path = nx.karate_club_graph(), tmp_path / "edges.txt"
    expected = np.linalg.eigvalsh(load_system(graph).A)
    for write in (
        lambda: nx.write_edgelist(graph, path),
        lambda: nx.write_weighted_edgelist(graph, path),
        lambda: np.savetxt(path, list(graph.edges(data="weight"))),
        lambda: np.savetxt(path, nx.to_numpy_array(graph)),
    ):
        write()
        assert np.linalg.eigvalsh(load_system(path).A) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (SAVED["cp1252"], "Line 2 is not UTF-8"),
        (SAVED["title"], "before line 4 as a title"),
        (SAVED["comments"], "1 comment among the links, from line 7"),
        (SAVED["extra columns"], "Did not use 2 columns: x, note"),
        ("source,target,km\na,b,3\n", "--weight can name a column: km"),
        (CLEAN + "BERN,Köln,1\n", "nearly the same: Bern, BERN"),
        ("1 2\n2 3\n3 4\n4 NaN\n", "numbers, except for: NaN"),
    ],
)
def test_assumptions_are_noted(load, content, note):
    assert note in " ".join(load(content).notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Bern,Basel,2,5\n", "line 5 has 4 columns"),
        (CLEAN + "Bern,Basel\n", "line 5: the weight must be a finite number"),
        (CLEAN + "Bern,Basel,nan\n", "line 5: the weight must be a finite number"),
        (CLEAN + "Bern,Basel,-2\n", "line 5: .* weight -2"),
        (CLEAN + 'Bern,Basel,"2,5"\n', "line 5: .* the decimal mark is '.'"),
        (CLEAN + "Total,,1201.75\n", "line 5 does not name both ends"),
        (CLEAN + "#REF!,Bern,1\n", "line 5 does not name both ends"),
        (CLEAN + '"Bern,Basel,1\nBasel,Köln,1\n', "line 5 has an unmatched quote"),
        ("1 2\n2 3 5\n", "line 2 has 3 columns"),
        ("a\tb\t1,500\nb\tc\t500\n", "line 1: '1,500' may mean 1.500 or 1500"),
        ("Ann,Bob\nCy,Dee\n", "line 1 .* may be a header"),
        ("source,target,weight,Weight\na,b,1,2\n", "columns 3, 4"),
        (HEADER, "no links"),
    ],
)
def test_doubts_name_the_line(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("ends", ["bus0,bus1", "Tail node,Head node"])
def test_the_ends_may_follow_a_column_of_names(load, ends):
    system = load(f"name,{ends}\nfirst,A,B\nsecond,B,C\n")
    assert links_of(system) == {"A-B": 1, "B-C": 1}
