import networkx as nx
import numpy as np
import openpyxl
import pytest
from sample_files import links_of, scaled

from sparsegain.envs.loading import load_system
from sparsegain.envs.loading.formats import read_file
from sparsegain.envs.readers.options import Options
from sparsegain.errors import InputError, TooLargeError
from support import CASES

RING = {"1-2": 1, "2-3": 1, "3-4": 1, "1-4": 1}
ROWS = "11,1,2\n12,2,3\n13,3,4\n14,4,1\n"


def test_a_column_of_line_numbers_is_no_node():
    assert links_of(load_system(CASES / "line_id.csv")) == RING


@pytest.mark.parametrize(
    "header",
    [
        "OBJECTID,FNODE_,TNODE_",
        "Pipe,US Node,DS Node",
        "FID,Upstream manhole,Downstream manhole",
        "Circuit,Substation A,Substation B",
        "Leitung,Von Knoten,Nach Knoten",
        "Tronçon,Amont,Aval",
        "Linia,Początek,Koniec",
        "#,Left,Right",
        "",
    ],
)
@pytest.mark.parametrize("rows", [ROWS, ROWS.replace("\n1", "\n")[1:], ROWS.replace("1", "L1", 1)])
def test_ids_under_any_title_or_none(load, header, rows):
    assert links_of(load("lines.csv", f"{header}\n{rows}")) == RING


@pytest.mark.parametrize(
    ("content", "options", "links"),
    [
        ("L1,a,b,2\nL2,b,c,6\n", {}, {"a-b": 2, "b-c": 6}),
        ("Line,Left,Right\nL1,a,b\nL2,b,c\n", {}, {"a-b": 1, "b-c": 1}),
        ("Line,Left,Right\nL1,hub,a\nL2,hub,b\n", {}, {"hub-a": 1, "hub-b": 1}),
        ("Art,Km,Links,Rechts\nKabel,1.5,a,b\nKabel,2.5,b,c\n", {}, {"a-b": 1, "b-c": 1}),
        ("id,parent,weight\n2,1,1\n3,1,3\n4,2,2\n", {}, {"2-1": 1, "1-3": 3, "2-4": 2}),
        ("Start,End,Node 1,Node 2\n2020,2021,a,b\n2020,2022,b,c\n", {}, {"a-b": 1, "b-c": 1}),
        ("to_name,from_id,to_id\nx,1,2\ny,2,3\n", {}, {"1-2": 1, "2-3": 1}),
        ("Ouvrage;Amont;Aval\nL1;a;b\nL2;b;c\nL3;c;d\n", {}, {"a-b": 1, "b-c": 1, "c-d": 1}),
        ("1 2 5\n2 3 7\n3 4 2\n", {}, {"1-2": 5, "2-3": 7, "3-4": 2}),
        ("2 1 1\n3 1 2\n4 1 5\n", {}, {"2-1": 1, "1-3": 2, "1-4": 5}),
        ("1.1,1.2\n1.2,1.3\n", {}, {"1.1-1.2": 1, "1.2-1.3": 1}),
        ("7,1,2,5\n8,1,3,15\n", {"columns": "2,3,4"}, {"1-2": 5, "1-3": 15}),
        ("Map\nMW (max);P;Q\n1,5;a;b\n3;c;d\n", {"columns": "p,q,MW"}, {"a-b": 1, "c-d": 2}),
        ("from,to,x,y\n1,2,a,b\n2,3,b,c\n", {"columns": ["x", 4]}, {"a-b": 1, "b-c": 1}),
    ],
)
def test_which_columns_are_the_ends(load, content, options, links):
    assert links_of(load("lines.csv", content, **options)) == scaled(links)


@pytest.mark.parametrize("seed", range(12))
def test_random_lists_are_read_right_or_refused(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "lines.csv"
    size = int(rng.integers(6, 60))
    graph = nx.random_labeled_tree(size, seed=seed)
    graph.add_edges_from(rng.choice(size, 2, replace=False).tolist() for _ in range(seed % 3 * 4))
    edges = {frozenset(str(node + 1) for node in edge) for edge in graph.edges}
    refused = 0
    for form in ("{u},{v},{w}", "{k},{u},{v}", "{k},{u},{v},{w}", "{far},{u},{v},{w}"):
        rows = (
            form.format(u=u + 1, v=v + 1, w=rng.integers(1, 10), k=k, far=1000 + 7 * k)
            for k, (u, v) in enumerate(graph.edges, start=1)
        )
        path.write_text("\n".join(rows))
        try:
            read = read_file(path, Options())
        except InputError as error:
            assert "--columns" in str(error)
            refused += 1
        else:
            names = list(read.nodes)
            assert {frozenset((names[i], names[j])) for i, j, _ in read.links} == edges
    assert refused <= (1 if len(edges) >= size else 3)  # a tree can be read in more ways


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("".join(f"{i},{i + 1},{i + 2}\n" for i in range(9)), {}, "1,2 or 2,3 .* --columns"),
        ("11,1,2\n12,1,3\n13,5,3\n", {"columns": "2"}, "FROM,TO or FROM,TO,WEIGHT"),
        ("FID,To,weight\n1,a,1\n2,b,1\n", {}, "two columns of nodes beside the ids"),
        ("Tronçon,Amont,Aval\n" + ROWS + "15,4,\n", {}, "line 6 does not name both ends"),
        ("Départ,Tronçon,Amont,Aval\n1,1,1,2\n1,2,2,3\n1,3,2,4\n", {}, "say which with --columns"),
        (ROWS, {"columns": "2,5"}, "no column '5'; their numbers are 1 to 3"),
        (ROWS, {"columns": "2,2"}, "one column as both ends"),
        (ROWS, {"columns": "1,2,3", "weight": "3"}, "--weight does not apply"),
        ("Line,Left,Right\n" + ROWS, {"columns": "Left,Rihgt"}, "did you mean 'Right'"),
    ],
)
def test_doubts_name_the_option(load, content, options, message):
    with pytest.raises(InputError, match=message):
        load("lines.csv", content, **options)


SAMPLES = np.random.default_rng(0).normal(50, 2, size=(60, 3))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Tank log\nTime;Level;Pump\ns;m;%", "{t};{0:.2f};{1:.0f}"),
        ("Stamp,Level 1,Level 2", "2024-03-01 12:00:{t:02},{0:.0f},{1:.0f}"),
        ("t,u,v,y", "{t},{0},{1},{2}"),
        ("step,Bus 1,Bus 2", "{t},{0:.1f},{1:.1f}"),
        ("x1,x2,u", "{0},{1},{2}"),
        ("mode,valve,a,b", "1,0,{0},{1}"),
        ("", "{t} {0} {1}"),
    ],
)
def test_a_log_is_no_network(load, header, form):
    rows = (form.format(*row, t=t) for t, row in enumerate(SAMPLES))
    with pytest.raises(InputError, match="train --log"):
        load("log.csv", "\n".join([header, *rows]))


def test_the_heater_board_is_no_network(data):
    with pytest.raises(InputError, match="train --log"):
        load_system(data / "logs" / "heater_board.txt")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported by", "GIS"])
    sheet = book.create_sheet("Lines")
    for row in [
        ["Feeder 7"],
        ["FID", "From", "To", "Weight"],
        [1, 1.0, "a,b", 1.234],
        [2, 3, 1, 2],
    ]:
        sheet.append(row)
    book.save(tmp_path / "grid.xlsx")
    assert links_of(load_system(tmp_path / "grid.xlsx")) == scaled({"1-a,b": 1.234, "1-3": 2})
    book.copy_worksheet(sheet).title = "Cables"
    book.save(tmp_path / "grid.xlsx")
    with pytest.raises(InputError, match="Lines, Cables could each be the table"):
        load_system(tmp_path / "grid.xlsx")


def test_a_list_of_several_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsegain.envs.readers.edge_lists.reader._HEAD", 5)
    monkeypatch.setattr("sparsegain.envs.readers.edge_lists.reader._BLOCK", 7)
    lines = [f"{i},{i + 1},{i + 1},x" for i in range(30)]
    lines[5] = '5,6,6,"a remark\nof two lines"'
    lines[20] = "# checked\n\nfrom,to,weight,note\n20 , 21,21"
    path = tmp_path / "long.csv"
    path.write_text("from,to,weight,note\n" + "\n".join(lines))
    assert read_file(path, Options()).links == [(i, i + 1, i + 1) for i in range(30)]
    path.write_text(path.read_text() + "\n30,31,-1")
    with pytest.raises(InputError, match="line 36"):
        read_file(path, Options())


def test_a_list_just_past_the_limit_is_refused_by_its_reader(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsegain.envs.readers.edge_lists.reader._BLOCK", 3)
    (tmp_path / "pieces.csv").write_text("1,2\n2,3\n4,5\n5,6\n")
    assert len(read_file(tmp_path / "pieces.csv", Options(max_states=4)).nodes) == 6
    with pytest.raises(TooLargeError, match="4 states are past the limit of 3"):
        read_file(tmp_path / "pieces.csv", Options(max_states=3))


@pytest.mark.parametrize(
    "content",
    [
        "1,1,1,2\n2,1,1,3\n3,2,1,4\n4,2,1,5\n5,1,1,6\n6,2,1,7\n",
        "L1,cable,hub,a\nL2,line,hub,b\nL3,cable,hub,c\nL4,cable,hub,d\nL5,line,hub,e\n",
    ],
)
def test_a_star_behind_two_other_columns_is_never_misread(tmp_path, content):
    (tmp_path / "star.csv").write_text(content)
    try:
        read = read_file(tmp_path / "star.csv", Options(header=False))
    except InputError as error:
        assert "--columns" in str(error)
    else:
        assert [link[:2] for link in read.links] == [(0, i + 1) for i in range(content.count("\n"))]
