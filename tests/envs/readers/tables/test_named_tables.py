import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from sparsegain.envs.networks.weights import read_weight_file
from sparsegain.envs.readers.tables import read_named_table, read_prices
from sparsegain.errors import InputError, SparsegainWarning
from sparsegain.prices import as_price_list
from sparsegain.wiring import Wiring

NODES = ["1", "2", "Köln", "=A1"]
COLUMNS = {"inertia": ("H",), "damping": ()}
FIGURES = {("2",): {"inertia": 2.5, "damping": 1}, ("Köln",): {"inertia": 1200}}
WIRING = Wiring.named(["P1", "P2"], ["L1", "L2"])


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def figures(table):
    return {row.names: row.figures for row in table.rows}


@pytest.mark.parametrize(
    "content",
    [
        "node,inertia,damping\n2,2.5,1\nKöln,1200,\n",
        "Inertias, 2024\n\nDamping;Bus;Inertia (s)\n1;2;2,5\n;Köln;1.200\n".encode("cp1252"),
        "Knoten\tH\tdamping\tComment\n2.0\t2.5\t1\tnew\nKöln\t1200\n".encode("utf-16"),
        ",name,inertia,damping\n1,2,2.5,1\n2,Köln,1200,\n",
        "# node,inertia,damping\n2,2.5,1\n\n,,\nKöln,1200\n",
    ],
)
def test_tables_as_people_save_them(write, content):
    assert figures(read_named_table(write(content), NODES, COLUMNS)) == FIGURES


def test_the_sheet_with_the_wanted_columns_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in [["from", "to"], [1, 2], [2, "Köln"]]:
        book.active.append(row)
    sheet = book.create_sheet("Buses")
    for row in [["Machines"], [], ["bus", "inertia", "damping"], [2, 2.5, 1], ["Köln", 1200.0]]:
        sheet.append(row)
    book.save(tmp_path / "grid.xlsx")
    table = read_named_table(tmp_path / "grid.xlsx", NODES, COLUMNS)
    assert figures(table) == FIGURES
    assert [row.line for row in table.rows] == [4, 5]
    assert table.notes[0] == "Read the sheet 'Buses', and not: Sheet."
    sheet["C5"] = "=C4*2"
    book.save(tmp_path / "grid.xlsx")
    with pytest.raises(InputError, match="formula in cell C5 has no stored result"):
        read_named_table(tmp_path / "grid.xlsx", NODES, COLUMNS)


@pytest.mark.parametrize(
    "content",
    ["1 2 0.1\n'=A1 old 0.2\n", "Line,Noise,To,From\n2,0.1,2,1\n1,0.2,old,=A1\n"],
)
def test_edges_have_two_names(write, content):
    table = read_named_table(
        write(content), NODES, {"noise": ()}, ends=2, aliases={"old": "Köln"}, ignored=["line"]
    )
    assert figures(table) == {("1", "2"): {"noise": 0.1}, ("=A1", "Köln"): {"noise": 0.2}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("node,inertia\nKoln,1\n", "line 2: there is no node 'Koln'; did you mean 'Köln'"),
        ("node,intertia\n1,1\n", "unknown column 'intertia'; did you mean 'inertia'"),
        ("node,inertia,dampng\n1,1,2\n", "unknown column 'dampng'; did you mean 'damping'"),
        ("node,inertia\n1,1\n1,2\n", "line 3: '1' is listed twice, first on line 2"),
        ("node,inertia\n1,2,5\n", "line 2 has 3 columns"),
        ("node,inertia\n1,high\n", "line 2: the inertia must be a finite number"),
        ("node,inertia\n1,1\n,2\n", "line 3: it names no node"),
        ("node,inertia,H\n1,1,2\n", "two of its columns hold the inertia"),
        ("1,1,2\n", "needs a header"),
        ("node,inertia\n", "no rows"),
    ],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_named_table(write(content), NODES, COLUMNS)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("4\n9\n", [[4], [9]]),
        ("4,9\n", [[4, 9]]),
        ("b,a\n9,4\n", [[4, 9]]),
        ("4,1\n1,9\n", [[4, 1], [1, 9]]),
        (",b,a\nb,9,1\na,1,4\n", [[4, 1], [1, 9]]),
        ("b;a\n9;1\n1;4\n", [[4, 1], [1, 9]]),
    ],
)
def test_weights_as_arrays(write, content, expected):
    assert_array_equal(read_weight_file(write(content), ["a", "b"]), expected)


def test_weights_by_name_and_from_matlab(write, tmp_path):
    for content in ("2,9\n1,4\n", "State;Q\n2;9\n1;4\n", ",node,weight\n0,2,9\n1,1,4\n"):
        table = read_weight_file(write(content), ["1", "2"])
        assert figures(table) == {("1",): {"weight": 4}, ("2",): {"weight": 9}}
    assert_array_equal(
        read_weight_file(write(",2,1\n2,9,1\n1,1,4\n"), ["1", "2"]), [[4, 1], [1, 9]]
    )
    scipy.io.savemat(tmp_path / "weights.mat", {"Q": np.eye(2), "R": 3.0})
    assert_array_equal(read_weight_file(tmp_path / "weights.mat", ["u"], "input"), [[3]])
    with pytest.raises(InputError, match="no state 'c'"):
        read_weight_file(write(",a,c\na,1,0\nc,0,1\n"), ["a", "b"])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "actuator,sensor,price\nP1,,900\n*,,inf\n,L2,50\nP1,L2,1.5\n*,*,7\n",
            {
                "actuators": {"P1": 900, "*": np.inf},
                "sensors": {"L2": 50},
                "links": {("P1", "L2"): 1.5, "*": 7},
            },
        ),
        ("Cost (EUR);Sensor\n1.200,50 €;L1\n", {"sensors": {"L1": 1200.5}}),
        ("from,to,cost\nL1,P2,3\n*,P2,5\n", {"links": {("P2", "L1"): 3, ("P2", "L2"): 5}}),
        (
            "kind,name,price\nactuator,P2,4\nSensor,L1,2\n",
            {"actuators": {"P2": 4}, "sensors": {"L1": 2}},
        ),
        (";L2;L1\nP1;1,5;2\n", {"links": {("P1", "L2"): 1.5, ("P1", "L1"): 2}}),
    ],
)
def test_prices(write, content, expected):
    assert read_prices(write(content), WIRING) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("actuator,price\nP11,1\n", "line 2: there is no actuator 'P11'; did you mean 'P1'"),
        ("actuator,prise\nP1,1\n", "unknown column 'prise'; did you mean 'price'"),
        ("actuator,price\nP1,-1\n", "line 2: a price cannot be negative"),
        ("actuator,price\nP1,\n", "line 2: the price must be a finite number"),
        ("actuator,price\nP1,1\nP1,2\n", "line 3: P1 is priced twice"),
        ("actuator,price\nP1,$1\nP2,€2\n", "several currencies"),
        ("actuator,price\nP1,1\n,1\n", "line 3 names no actuator"),
        ("actuator,sensor,price\nP1,*,1\n*,L1,2\n", "a row of its own"),
        ("name,price\nP1,1\n", "a column 'actuator' or 'sensor'"),
        ("P1,L1,1\n", "needs the header"),
    ],
)
def test_faults_of_prices_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_prices(write(content), WIRING)


def test_a_price_that_is_commented_out_is_not_passed_over(write):
    with pytest.warns(SparsegainWarning, match="1 comment, from line 3"):
        read_prices(write("actuator,price\nP1,1\n# P2,2\n"), WIRING)


def test_a_price_for_all_links_of_an_actuator_is_held_once(tmp_path):
    size = 6000
    wiring = Wiring.entrywise((size, size))
    rows = "".join(f"u{i},*,{i}\n" for i in range(1, size))
    (path := tmp_path / "prices.csv").write_text(f"actuator,sensor,price\n{rows}u2,x3,0.5\n*,*,9\n")
    prices = read_prices(path, wiring)
    assert len(prices["links"]) == size + 1
    links = np.array([2 * size + 3, 2 * size + 4, 5999 * size, 17])
    assert as_price_list(prices, wiring, "links").of("links", links).tolist() == [0.5, 2, 5999, 9]
    path.write_text(f"actuator,sensor,price\n{rows}*,x1,1\n")
    with pytest.raises(InputError, match="from 'x1' to 'u2' different prices"):
        read_prices(path, wiring)
    path.write_text("actuator,price (kEUR)\n*,2\n")
    with pytest.warns(SparsegainWarning, match="--max-price is in that unit too"):
        read_prices(path, wiring)
