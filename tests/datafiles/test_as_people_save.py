"""Tables with all that people put around their numbers, workbooks, and JSON."""

import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import write
from hypothesis import given
from hypothesis import strategies as st

from torchrace import InputError, limits
from torchrace.datafiles import Selection, read

FLOW = [1.5, 2.5, 4.25]


def flow(content, file="y.csv", sheet=None, missing=()):
    path = Path(file) if content is None else write(file, content)
    return read(Selection(path, "flow", sheet), (None,), missing).values.tolist()


READ = {
    "rows that end in a separator": "id,flow,sd\n1,1.5,9,\n2,2.5,9,\n3,4.25,9,\n",
    "a header that ends in one": "id,flow,sd,\n1,1.5,9\n2,2.5,9\n3,4.25,9\n",
    "totals": "site,flow\nA,1.5\nB,2.5\nC,4.25\nTotal,8.25\n",
    "a mean": "site,flow\nA,1.5\nB,2.5\nC,4.25\nMean,2.75\n",
    "subtotals": "site,flow\nA,1.5\nB,2.5\nSubtotal,4\nC,4.25\nTotal,8.25\n",
    "units": "time,flow\ns,m3/s\n1,1.5\n2,2.5\n3,4.25\n",
    "footnotes": "site,flow\nA,1.5\nB,2.5\nC,4.25\n\n* gauge moved in 2019\nSource: the county\n",
    "labels with #": "site,flow\n#1,1.5\n#2,2.5\n#3,4.25\n",
    "a header in a comment": "# made today\n# time flow\n1 1.5\n2 2.5\n3 4.25\n",
    "mostly text": "a,b,c,flow\nx,y,z,1.5\nx,y,z,2.5\nx,y,z,4.25\n",
    "a quoted line break": 'note,flow\n"wet,\nvery",1.5\ndry,2.5\ndry,4.25\n',
    "case and spaces": "site, FLOW \nA,1.5\nB,2.5\nC,4.25\n",
    "R's row names": '"flow" "sd"\n"a" 1.5 9\n"b" 2.5 9\n"c" 4.25 9\n',
    "dates": "day;flow\n01.02.2024;1,5\n02.02.2024;2,5\n03.02.2024;4,25\n",
}
REFUSED = {
    "site,flow\nA,1.5\nB,#DIV/0!\nC,2\n": "line 3.*spreadsheet's error",
    "site,flow\nA,#REF!\nB,1\nC,2\n": "line 2.*spreadsheet's error",
    "site,flow\nA,1.5\nB,2\nC,<0.05\n": "line 4.*a limit",
    "flow,sd,flow\n1,2,3\n4,5,6\n": "line 1: columns 1 and 3",
    "time,flow\n1,2,3,4\n5,6,7,8\n": "line 1.*do not line up",
    "time,depth,flow,sd\n1,2,3\n5,6,7\n": "line 1.*do not line up",
    "site,flow\nA,1.5\nB,2.5,7\nC,3\n": "line 3",
}


@pytest.mark.parametrize("form", READ)
def test_the_column_is_found(form):
    assert flow(READ[form]) == FLOW


@pytest.mark.parametrize(("content", "message"), REFUSED.items())
def test_what_is_unclear_gets_its_line_and_cause(content, message):
    with pytest.raises(InputError, match=f"y.csv: {message}"):
        flow(content)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=700),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.booleans(),
)
def test_what_pandas_writes_is_read_exactly(values, marks, index):
    table = pd.DataFrame({"site": "well", "flow": values, "sd": 0.5})
    assert flow(table.to_csv(sep=marks[0], decimal=marks[1], index=index)) == values


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("y.xlsx")


def test_a_workbook_gives_the_column_of_the_named_sheet():
    days = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
    upper = [["Upper gauge"], [], ["day", "flow"], [None, "m3/s"], *zip(days, FLOW, strict=True)]
    workbook(upper=upper, lower=[["flow"], [7], [8]])
    assert flow(None, "y.xlsx", "upper") == FLOW
    assert flow(None, "y.xlsx", "lower") == [7, 8]
    with pytest.raises(InputError, match="upper"):
        flow(None, "y.xlsx")
    with pytest.raises(InputError, match="did you mean 'upper'"):
        flow(None, "y.xlsx", "uper")


@pytest.mark.parametrize(("cell", "cause"), [("#DIV/0!", "error"), ("=1+1", "formula")])
def test_a_cell_without_a_value_is_reported(cell, cause):
    workbook(only=[["site", "flow"], ["A", 1], ["B", cell], ["C", 2]])
    with pytest.raises(InputError, match=cause):
        flow(None, "y.xlsx")


def test_a_damaged_workbook_is_reported():
    with pytest.raises(InputError, match="y.xlsx"):
        flow("site,flow\nA,1\n", "y.xlsx")


@pytest.mark.parametrize(
    "document", [{"N": 3, "flow": FLOW}, [{"site": "A", "flow": value} for value in FLOW]]
)
def test_json_by_columns_or_by_records(document):
    assert flow(json.dumps(document), "y.json") == FLOW


def test_null_is_missing_and_deep_nesting_is_refused():
    assert np.isnan(flow('{"flow": [1, null]}', "y.json")[1])
    for depth in (limits.NESTING + 8, 100_000):
        with pytest.raises(InputError, match="nest"):
            flow('{"flow":' + "[" * depth + "1" + "]" * depth + "}", "y.json")
