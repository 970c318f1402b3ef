import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import write
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torchrace import InputError, limits
from torchrace.datafiles import Selection, read, text
from torchrace.datafiles.table import Request

netCDF4 = pytest.importorskip("netCDF4")


def read_array(path, shape, name=None):
    return read(Selection(path, name), shape).values


VECTOR = [1.5, -0.25, 300.0]
SAVED_VECTORS = {
    "clean": "1.5\n-0.25\n300\n",
    "row": "1.5,-0.25,300",
    "spaces": "  1.5   -0.25 300 ",
    "tabs": "1.5\t-0.25\t300\n",
    "semicolons and decimal commas": "1,5;-0,25;300\n",
    "a column of decimal commas": "1,5\n-0,25\n300,0\n",
    "crlf": "1.5\r\n-0.25\r\n300\r\n",
    "fortran": " 1.5D+00\n-2.5d-01\n 0.3D+03\n",
    "header": "température\n1.5\n-0.25\n300\n",
    "title and header": "Run 12 of the model\nvalue\n1.5\n-0.25\n300\n",
    "comments": "# made in 2020\n1.5 # first\n% other\n-0.25\n300\n",
    "pandas": ",0\n0,1.5\n1,-0.25\n2,300.0\n",
    "labelled rows": "name,value\nmean,1.5\nskew,-0.25\nsize,300\n",
    "empty rows": "\n1.5\n\n-0.25\n,\n300\n\n",
    "quoted": '"1.5","-0.25","300"\n',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("style", SAVED_VECTORS)
def test_a_vector_reads_the_same_however_it_was_saved(style, encoding):
    Path("v.csv").write_bytes(SAVED_VECTORS[style].encode(encoding))
    assert read_array(Path("v.csv"), (3,)).tolist() == VECTOR


@given(
    matrix=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e99, 1e99)),
    dialect=st.sampled_from([",.", " .", "\t.", ";.", ";,", "\t,"]),
    header=st.booleans(),
)
def test_any_matrix_comes_back_exactly(matrix, dialect, header):
    delimiter, decimal = dialect
    lines = [delimiter.join(f"{v:.17e}".replace(".", decimal) for v in row) for row in matrix]
    names = [delimiter.join(["column"] * matrix.shape[1])] * header
    found = text.read_table("\n".join(names + lines), Request(matrix.shape)).values
    np.testing.assert_array_equal(found, matrix)


@pytest.mark.parametrize(
    ("content", "shape", "cause"),
    [
        ("1,234\t2,345\n", (2,), "ambiguous"),
        ("1.5\n2.5x\n3.5\n", (3,), "line 2: '2.5x' is not a number"),
        ("1.5,2.5\n3.5\n", (2, 2), "line 2: expected 2 values"),
        ("1.5\n2.5\n", (3,), "expected 3 values, got 2"),
        ("time,value\n0.5,2\n1.5,3\n", (None,), "pick a column"),
        ("# nothing\n", (1,), "no numbers"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_name_and_the_cause(content, shape, cause):
    with pytest.raises(InputError, match=f"v.csv: .*{cause}"):
        read_array(write("v.csv", content), shape)


def test_a_column_is_picked_by_name_and_keeps_its_gaps():
    path = write("v.csv", "date,co2\n2001-01-01,370.5\n2001-01-08,\n2001-01-15,NA\n")
    np.testing.assert_array_equal(read_array(path, (None,), "co2"), [370.5, np.nan, np.nan])
    with pytest.raises(InputError, match="did you mean 'co2'"):
        read_array(path, (None,), "co3")


def test_binary_formats_give_the_same_numbers():
    np.save("v.npy", np.array([VECTOR], ">f4"))
    np.savez("v.npz", y=VECTOR, other=[1])
    with netCDF4.Dataset("v.nc", "w") as dataset:
        dataset.createDimension("n", 3)
        dataset.createVariable("y", "f8", ("n",))[:] = VECTOR
    for file, name in (("v.npy", None), ("v.npz", "y"), ("v.nc", None)):
        assert read_array(Path(file), (3,), name).tolist() == VECTOR


class LeavesATrace:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    objects = np.array([LeavesATrace()], object)
    np.save("a.npy", objects)
    np.savez("b.npz", objects)
    Path("c.npy").write_bytes(pickle.dumps(LeavesATrace()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match=name):
            read_array(Path(name), (None,))
    assert not Path("unpickled").exists()


def test_oversized_files_are_refused_before_they_are_read():
    with open("big.csv", "wb") as file:
        file.truncate(limits.TEXT_FILE_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 512 MB"):
        read_array(Path("big.csv"), (None,))
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    Path("big.npy").write_bytes(header.getvalue())
    with pytest.raises(InputError, match="big.npy"):
        read_array(Path("big.npy"), (None,))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_line_of_one_digit_is_read(encoding):
    Path("v.csv").write_bytes("7\n".encode(encoding))
    assert read_array(Path("v.csv"), (1,)).tolist() == [7]
