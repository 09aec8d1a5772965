import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtdaq.errors import InputError
from rtdaq.files import table as table_module
from rtdaq.files.table import read_table

PLAIN = "name,x,y\nA,1.5,-1234.25\nB,,2e3\n"


def read(folder, content, encoding="utf-8"):
    path = folder / "table.csv"
    path.write_bytes(content.encode(encoding))
    return read_table(path, ["name", "x", "y"], ["z"])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        "\ufeff" + PLAIN.replace("\n", "\r\n"),
        PLAIN.rstrip(),
        "sep=;\nname;x;y\nA;1,5;-1234,25\nB;;2e3\n",
        "name;x;y\nA;1,5;-1.234,25\nB;;2.000\n",
        "name;x;y\nA;1,5;\u22121\u00a0234,25\nB;NaN;2\u00a0000\n",
        "name\tx\ty\nA\t1,5\t-1234,25\nB\t\t2000\n",
        'name,x,y\nA,1.5,"-1,234.25"\nB,,"2,000"\n',
        'name,x,y\nA,"1,5","-1234,25"\nB,,2000\n',
        ' Name , "X" ,Y,\n "A" , 1.5 , -1234.25,\n,,\n\nB, ,+2000,\n',
        'The name x y table, "draft\n\nnote,y,name,x\n"two\nlines",-1234.25,A,1.5\n,2000,B,\n',
        "# name,x,y\nA,1.5,-1234.25\n# moved the cart\n# name,x,y\nB,,2000\n",
        "```\n" + PLAIN + "```\n",
        "# name  x    y\nA     1.5  -1234.25\nB     *    2000\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_way_of_saving_gives_the_same_values(tmp_path, content, encoding):
    table = read(tmp_path, content, encoding)
    assert table.texts("name") == ["A", "B"]
    np.testing.assert_array_equal(table.numbers("x"), [1.5, np.nan])
    np.testing.assert_array_equal(table.numbers("y"), [-1234.25, 2000])
    assert "z" not in table


def test_rows_know_their_line_in_the_file(tmp_path):
    table = read(tmp_path, 'title\nname,x,y,z\n\n"A\nB",1,2,3\nC,1,2,3\n')
    assert table.lines.tolist() == [4, 6]
    assert "z" in table


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n", "no header"),
        ("name,x,y\n", "no rows"),
        ("name,x,y (mm)\nA,1,2\n", "line 1: .* has no column 'y'"),
        ("name,x,y,X\nA,1,2,3\n", "two columns named 'x'"),
        ("name,x,y\nA,1,5,2,5\n", "line 2: .*this row 5; decimal commas"),
        ("name,x,y\nA,1,2\nB,1\n", "line 3: .*this row 2"),
        ("name x y\nA 1 2\nB 2 \n", "line 3: .*this row 2"),
        ("name,x,y\nA,1,2\nB,1,1_0\n", "line 3: '1_0' in column 'y' is not a number"),
        ("name,x,y\nA,1,inf\n", "not a number"),
        ("name,x,y\nA,1,1e999\n", "too large"),
        ("name,x,y\nA,1,\n", "line 2: column 'y' needs a number"),
        ("name\tx\ty\nA\t1\t1,234\n", "line 2: '1,234'.*thousands"),
        ("name;x;y\nA;1,5;1.234\n", "line 2: '1.234'.*thousands"),
        ("name;x;y\nA;1;1,5\nB;1;2.5\n", "line 3: '2.5'.*decimal comma"),
        ('name,x,y,note\nA,1,2,"open\nB,1,2,\n', "line 2: a quote is left open"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).numbers("y", allow_empty=False)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "LIMIT_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, PLAIN)


@given(st.text('xy,;"\n\t .-1e#\0', max_size=60))
def test_any_text_gives_numbers_or_an_input_error(tmp_path_factory, body):
    with contextlib.suppress(InputError):
        table = read(tmp_path_factory.getbasetemp(), "name,x,y\n" + body)
        assert len(table.numbers("x")) == len(table)


def test_windows_1252_keeps_its_letters(tmp_path):
    assert read(tmp_path, "name,x,y\nFée 60° €,1,2\n", "cp1252").texts("name") == ["Fée 60° €"]
