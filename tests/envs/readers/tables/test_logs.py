import gzip
import tracemalloc
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from sparsegain.envs.readers.tables import read_log
from sparsegain.errors import InputError

VALUES = np.random.default_rng(0).normal(50, 10, size=(12, 3)).round(2)
HEADER = "Time,Level 1,Höhe,Pump\n"
ROWS = [f"{10 * t},{a},{b},{u}\n" for t, (a, b, u) in enumerate(VALUES)]
CLEAN = HEADER + "".join(ROWS)
# Midnight comes within the log, and with it a day and a month that can be confused.
MOMENTS = [datetime(2024, 3, 1, 23, 59) + timedelta(seconds=10 * t) for t in range(12)]


@pytest.fixture
def read(tmp_path):
    def read(content, states="Level 1,Höhe", inputs="Pump", name="run.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(tmp_path / name, states, inputs, **options)

    return read


def each_line(form):
    return "".join(form.format(*line.split(",")) + "\n" for line in CLEAN.splitlines())


def dated(form, title="Timestamp"):
    rows = (f"{at:{form}},{row.partition(',')[2]}" for at, row in zip(MOMENTS, ROWS, strict=True))
    return HEADER.replace("Time", title) + "".join(rows)


def with_row(index, *rows):
    return HEADER + "".join([*ROWS[:index], *(row + "\n" for row in rows), *ROWS[index + 1 :]])


def assert_runs(log, *spans):
    assert len(log.observations) == len(log.actions) == len(spans)
    for observations, actions, (first, last) in zip(
        log.observations, log.actions, spans, strict=True
    ):
        assert_array_equal(observations, VALUES[first : last + 1, :2])
        assert_array_equal(actions, VALUES[first:last, 2:])


SAVED = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "semicolons": "Tank log, line 3\n\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line('{},"{}","{}","{}"').replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": each_line('{}  "{}" {} {}'),
    "other order": each_line("{3},note,{2},{0},{1},"),
    "units row": HEADER + "s,m,m,m3/h\n" + "".join(ROWS),
    "units in titles": "time [s],LEVEL_1 (m),höhe (m),Pump (%)\n" + "".join(ROWS),
    "units in cells": HEADER + "".join(row.replace("\n", "%\n") for row in ROWS),
    "numbers in the title": "Interval,10,Channels,3,0\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n,,,\n"),
    "repeated header": with_row(5, HEADER + ROWS[5]),
    "totals": CLEAN + "Average,50,50,50\n",
    "newest first": HEADER + "".join(ROWS[::-1]),
    "shuffled": HEADER + "".join(np.random.default_rng(1).permutation(ROWS)),
    "a row twice": with_row(5, ROWS[5] + ROWS[5]),
    "no last action": with_row(11, ROWS[11].rpartition(",")[0] + ","),
    "ISO": dated("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": dated("%d.%m.%Y %H:%M:%S", "Wann"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "named month": dated("%d-%b-%y %H:%M:%S"),
    "date and time": dated("%d/%m/%Y,%H:%M:%S", "Date,Time"),
    "time of day": dated("%H:%M:%S"),
    "minutes and seconds": dated("%M:%S.0"),
}


@pytest.mark.parametrize("how", SAVED)
def test_logs_as_people_save_them(read, how):
    log = read(SAVED[how])
    assert_runs(log, (0, 11))
    assert log.dt == 10


def test_other_containers(read, tmp_path):
    assert_runs(read(gzip.compress(CLEAN.encode()), name="run.csv.gz"), (0, 11))
    assert_runs(read("".join(ROWS), "2,3", [4], time="1"), (0, 11))
    book = openpyxl.Workbook()
    book.active.append(HEADER.strip().split(","))
    for moment, row in zip(MOMENTS, VALUES.tolist(), strict=True):
        book.active.append([moment, *row])
    book.save(tmp_path / "run.xlsx")
    log = read_log(tmp_path / "run.xlsx", ["Level 1", "Höhe"], ["Pump"])
    assert_runs(log, (0, 11))
    assert (log.dt, log.state_names, log.input_names) == (10, ("Level 1", "Höhe"), ("Pump",))


@pytest.mark.parametrize(
    "mark", ["", "NaN", "#N/A", "Bad Input", "I/O Timeout", "-9999", "9.9e37", "51?"]
)
def test_a_bad_value_splits_the_run(read, mark):
    log = read(with_row(5, f"50,{mark},1,2"))
    assert_runs(log, (0, 4), (6, 11))
    assert "1 row with an empty cell or a bad value" in log.notes[-1]
    assert "line 7" in log.notes[-1]


def test_what_else_splits_the_run(read):
    gap = read(with_row(5))
    assert_runs(gap, (0, 4), (6, 11))
    assert gap.notes == ("Split the run at 1 gap in time, the first at line 7.",)
    assert_runs(read(with_row(5, "50,1,2")), (0, 4), (6, 11))
    assert_runs(read(with_row(5, ROWS[5].rpartition(",")[0] + ",Shutdown")), (0, 5), (6, 11))
    for jitter in (0, 0.4):
        times = [10 * (t % 6) + jitter * (t > 5) for t in range(12)]
        again = [f"{t},{row.partition(',')[2]}" for t, row in zip(times, ROWS, strict=True)]
        assert_runs(read(HEADER + "".join(again)), (0, 5), (6, 11))
    for title, cells, spans in (
        ("Episode", "111111222222", [(0, 5), (6, 11)]),
        ("Höhe quality", ["Good"] * 5 + ["Bad"] + ["Good"] * 6, [(0, 4), (6, 11)]),
    ):
        rows = (f"{cell},{row}" for cell, row in zip(cells, ROWS, strict=True))
        assert_runs(read(f"{title},{HEADER}" + "".join(rows)), *spans)


def test_which_column_is_the_time(read):
    def rows(form):
        return "".join(form.format(t, *row, t**2) + "\n" for t, row in enumerate(VALUES))

    days = read(
        "Date,T,Level 1,Höhe,Pump\n" + rows("3/{0}/2024,{2},{1},{2},{3}").replace("3/0/", "2/29/")
    )
    assert days.dt == 86_400
    assert_runs(read(",T,Level 1,Höhe,Pump\n" + rows("{0},{2},{1},{2},{3}")), (0, 11))
    with pytest.raises(InputError, match="not evenly spaced"):
        read("Sample,Time,Level 1,Höhe,Pump\n" + rows("{0},{4},{1},{2},{3}"))
    assert_runs(read(with_row(5).replace("Time", "Czas")), (0, 4), (6, 11))
    single_steps = [f"{t % 2},{row.partition(',')[2]}" for t, row in enumerate(ROWS)]
    assert_runs(read(HEADER + "".join(single_steps)), *((t, t + 1) for t in range(0, 12, 2)))


def test_a_pump_may_be_on_or_off(read):
    log = read(HEADER + "0,1,2,ON\n1,2,3,False\n2,3,4,off\n")
    assert log.actions[0].tolist() == [[1], [0]]


def test_without_times_the_rows_are_taken_as_even(read):
    log = read(each_line("{1},{2},{3}"))
    assert_runs(log, (0, 11))
    assert log.dt is None
    assert "no column of times" in log.notes[0]
    assert_runs(read(dated("%d/%m/%Y %H:%M"), time="none"), (0, 11))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            CLEAN,
            {"states": "Levl 1"},
            "--states: it has no column 'Levl 1'; did you mean 'Level 1'",
        ),
        (CLEAN, {"states": "Pump"}, "'Pump' more than once"),
        (CLEAN, {"inputs": ""}, "--inputs needs names"),
        (CLEAN.replace("Höhe", "Pump"), {"states": "Level 1"}, "columns 3, 4 are all called"),
        (with_row(5, "50,1,5,2,3"), {}, "line 7 has 5 columns"),
        (with_row(5, '50,"1,5",2,3'), {}, "line 7: 'Level 1' is '1,5', but the decimal mark"),
        (HEADER + "0,1 m,2,3\n1,1 cm,2,3\n", {}, "line 3: 'Level 1' is '1 cm', but earlier"),
        (dated("%d/%m/%Y %H:%M"), {}, "have the time of the line before.*--time none"),
        (dated("Q%S"), {}, "line 2: its time is neither a number nor a date"),
        (HEADER + "".join(f"{2**t},1,2,3\n" for t in range(9)), {}, "not evenly spaced"),
        (HEADER + "0,1,2,slow\n1,2,3,fast\n", {}, "'Pump' holds no numbers"),
        ("t,Level 1,t,Höhe,Pump\n" + "9:00,1,9:01,2,3\n" * 3, {}, "1, 3 hold different times"),
        (HEADER, {}, "no rows of numbers"),
        ("t,tag,value\n" + "0,Level 1,1\n0,Höhe,2\n0,Pump,3\n" * 9, {}, "pivot"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_long_log_is_never_held_as_text(tmp_path):
    table = np.column_stack([np.arange(40_000), np.random.default_rng(0).normal(size=(40_000, 5))])
    np.savetxt(tmp_path / "long.csv", table, delimiter=",", header="t,a,b,c,d,u")
    tracemalloc.start()
    log = read_log(tmp_path / "long.csv", "a,b,c,d", "u")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(log.observations[0], table[:, 1:5])
    assert peak < (tmp_path / "long.csv").stat().st_size


def test_the_heater_board(data):
    path = data / "logs" / "heater_board.txt"
    log = read_log(path, "Temperature 1,Temperature 2", "Heater 1,Heater 2")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    assert_array_equal(log.observations, [table[:, 3:]])
    assert_array_equal(log.actions, [table[:-1, 1:3]])
    assert log.dt == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("form", ["({})", "{}-"])
@pytest.mark.parametrize("mark", ".,")
def test_negative_numbers_in_other_forms(read, form, mark):
    rows = [f"{t};{form.format(a)};{b};{u}\n" for t, (a, b, u) in enumerate(VALUES)]
    log = read(HEADER.replace(",", ";") + "".join(rows).replace(".", mark))
    assert_array_equal(log.observations, [VALUES[:, :2] * [-1, 1]])


CASES = Path(__file__).parents[3] / "fixtures" / "cases" / "logs"


@pytest.mark.parametrize(
    ("name", "states", "rows", "dt"),
    [
        ("units.csv", "a,b", 600, 60),
        ("seconds.csv", "a,b", 600, 1.5),
        ("interval.csv", "a,b", None, 2),
        ("time_weekday.csv", "x", 60, 86_400),
        ("time_yymmdd.csv", "x", 60, 86_400),
        ("time_ctime.csv", "x", 60, 600),
        ("time_compact.csv", "x", 60, 600),
    ],
)
def test_logs_that_are_one_run(name, states, rows, dt):
    log = read_log(CASES / name, states, "u")
    (run,) = log.observations
    assert (len(run), log.dt) == (rows or len((CASES / name).read_text().splitlines()) - 1, dt)
    if states == "x":
        first_cells = [line.split(";")[1] for line in (CASES / name).read_text().splitlines()[1:]]
        assert run.ravel().tolist() == list(map(float, first_cells))


def test_a_formula_that_was_never_computed_is_no_zero():
    with pytest.raises(InputError, match="formula in cell C4 has no stored result"):
        read_log(CASES / "formula.xlsx", "x", "u")


@pytest.mark.parametrize("step", [timedelta(days=1), timedelta(hours=7)])
@pytest.mark.parametrize(
    "form",
    [
        *("%a %d.%m.%Y %H:%M", "%A, %m/%d/%y %H:%M", "%y-%m-%d %H:%M", "%d.%m.%y (%a) %H:%M"),
        *("%y-%b-%d %H:%M", "%d-%b-%y %H:%M", "%A, %B %d, %Y %I:%M %p", "%d%b%Y:%H:%M:%S"),
        *("%a, %d %b %Y %H:%M:%S +0100", "%a %b %d %H:%M:%S CET %Y", "Mo., %d.%m.%Y %H:%M"),
        *("%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%dT%H%M%SZ", "%Y%m%d_%H%M", "%Y%m%d %H:%M:%S"),
        *("%Y%m%d;%H%M%S", "%Y%m%d;%H:%M"),
    ],
)
def test_one_order_of_day_and_month_holds_for_a_column(read, form, step):
    header = "Date;Time;x;u\n" if ";" in form else "Stamp;x;u\n"
    start = datetime(1999, 12, 20)
    rows = (f"{start + k * step:{form}};{k};{k % 3}\n" for k in range(90))
    log = read(header + "".join(rows), "x", "u")
    assert [run.ravel().tolist() for run in log.observations] == [list(range(90))]
    assert log.dt == step.total_seconds()


def stamped(read, dt, kept=slice(None), form="%Y-%m-%d %H:%M:%S", devices=1):
    """A random walk for each device, sampled every dt and stamped in this form."""
    walks = np.random.default_rng(2).normal(size=(900, devices, 2)).cumsum(axis=0).round(3)
    start = datetime(2024, 3, 1, 12, 0, 0, 300_000)
    rows = (
        f"{start + timedelta(seconds=k * dt):{form}},{x + 50 * i},{u}\n"
        for k in np.arange(900)[kept].tolist()
        for i, (x, u) in enumerate(walks[k])
    )
    return read("Time,x,u\n" + "".join(rows), "x", "u")


@pytest.mark.parametrize("dt", [0.1, 0.5, 0.8, 1.2, 1.37, 2.5])
def test_stamps_that_are_cut_to_whole_seconds(read, dt):
    log = stamped(read, dt)
    assert [len(run) for run in log.observations] == [900]
    assert log.dt == pytest.approx(dt, rel=1e-3)
    assert stamped(read, 60 * dt, form="%d/%m/%Y %H:%M").dt == pytest.approx(60 * dt, rel=1e-3)


def test_lost_samples_do_not_pass_for_cut_stamps(read):
    for kept in (np.arange(900) % 3 < 2, np.random.default_rng(0).random(900) < 0.9):
        log = stamped(read, 1, kept)
        assert log.dt == 1
        assert sum(map(len, log.actions)) == (kept[1:] & kept[:-1]).sum()
    with_gap = stamped(read, 1.5, np.r_[:400, 420:900])
    assert ([len(run) for run in with_gap.observations], with_gap.dt) == ([400, 480], 1.5)
    with pytest.raises(InputError, match="have the time of the line before"):
        stamped(read, 1, devices=2)


def test_a_step_that_is_stated(read):
    for header, row in (("dt [s]", "0.25"), ("k,Sample time", "{k},0.25")):
        rows = "".join(f"{row.format(k=k)},{k % 5},{k % 3}\n" for k in range(400))
        assert read(f"{header},x,u\n{rows}", "x", "u").dt == 0.25
    with pytest.raises(InputError, match=r"line 402: the step 'Sample time' changes from 0\.25"):
        read(f"{header},x,u\n{rows}400,0.5,1,1\n", "x", "u")
