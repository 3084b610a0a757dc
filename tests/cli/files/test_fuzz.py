"""Damaged files give the right matrix or one message, and pyarrow changes neither."""

import random
import re
import sys

import numpy as np
import pytest

from gpusketch._cli import main
from gpusketch._cli.files.text import arrow_parser as quick
from gpusketch._cli.files.text import decoding as text
from gpusketch._cli.files.text import delimited as table

from ...helpers import dense

ROUNDS = 400
JUNK = [
    *(
        "",
        " ",
        "\t",
        '"',
        '""',
        ' "',
        "#",
        "# ",
        ",",
        ";",
        ":",
        ".",
        "-",
        "+",
        "e",
        "_",
        "%",
        "x",
        "0",
        "7",
        "\n",
        "\r",
    ),
    *(
        "\n\n",
        "nan",
        "inf",
        "1e999",
        "0x1",
        "Total",
        "#N/A",
        "<0.1",
        "True",
        "\x0c",
        "\x1a",
        "\u00a0",
        "\ufeff",
        "é",
        "٣",
    ),
]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BLOCK", 64)
    monkeypatch.setattr(text, "_LARGEST_BLOCK", 128)
    monkeypatch.setattr(text, "_SAMPLE_LINES", 8)


def outcome(read, content, columns=None):
    try:
        return dense(read(content, columns)).tolist(), read.notes
    except ValueError as error:
        assert "\n" not in str(error) and re.search("line|;|--", str(error)), (content, error)
        return None, str(error)


def damaged(rng, content, start=0):
    for _ in range(rng.choice([0, 1, 1, 2])):
        at = rng.randrange(start, len(content))
        at = content.rfind("\n", 0, at) + 1 if rng.random() < 0.2 else at
        content = content[:at] + rng.choice(JUNK) + content[at + rng.choice([0, 0, 1, 3]) :]
    return content


def random_table(rng):
    """Lines of a table with some of the traits that a quick path could get wrong, and the columns to read."""
    delimiter, mark = rng.choice(
        [(",", "."), (";", ","), ("\t", "."), (" ", "."), ("  ", "."), (";", "."), (", ", ".")]
    )
    form, extra = (
        rng.choice(["{:.0f}", "{:.3f}", "{!r}", "{:e}"]),
        rng.choice(["", "label", "quoted", "index", "flag", "void"]),
    )
    lines, values = [[*{"label": "n", "quoted": "n", "index": ['""'], "flag": "t"}.get(extra, ""), *"abc"]], []
    for k in range(30):
        cells = [form.format(rng.uniform(2, 900)) for _ in range(3)]
        values.append([k % 2] * (extra == "flag") + list(map(float, cells)))
        first = {"label": [f"s{k}"], "quoted": [f'"s{delimiter}{k}"'], "index": [str(k)], "flag": [str(k % 2 == 1)]}
        lines.append([*first.get(extra, []), *(cell.replace(".", mark) for cell in cells), *[""] * (extra == "void")])
    end = rng.choice(["\n", "\n", "\r\n", "\r"])
    return [delimiter.join(cells) + end for cells in lines], values, "a,b,c" if extra in ("label", "quoted") else None


@pytest.mark.slow
def test_pyarrow_changes_no_result_and_no_message(read, small_blocks, monkeypatch):
    parse, taken = quick.QuickParser.parse, []
    monkeypatch.setattr(quick.QuickParser, "parse", lambda *given: taken.append(parsed := parse(*given)) or parsed)
    rng, refusals = random.Random(0), 0
    for _ in range(ROUNDS):
        lines, _, columns = random_table(rng)
        content = damaged(rng, "".join(lines))
        monkeypatch.setattr(table, "_WORTH_PYARROW", 2**60)
        careful = outcome(read, content, columns)
        monkeypatch.setattr(table, "_WORTH_PYARROW", 0)
        assert outcome(read, content, columns) == careful, content
        refusals += careful[0] is None
    assert ROUNDS / 5 < refusals < ROUNDS * 4 / 5 and taken.count(None) < len(taken) / 4


@pytest.mark.slow
def test_damage_to_one_line_changes_no_other_row(read, small_blocks):
    rng, readings = random.Random(1), 0
    for _ in range(ROUNDS):
        lines, values, columns = random_table(rng)
        k = rng.randrange(1, len(lines))
        lines[k] = damaged(rng, lines[k].rstrip("\r\n")) + "\n"
        matrix, notes = outcome(read, "".join(lines), columns)
        if matrix is not None:
            readings += 1
            assert matrix[: k - 1] == values[: k - 1] and matrix[len(matrix) - len(values[k:]) :] == values[k:], lines
            assert len(matrix) == len(values) or (len(matrix) == len(values) - 1 and "skipped" in notes), lines
    assert readings > ROUNDS / 5


def plain_reading(content):
    """Either sparse format by its definition. It raises, or gives None, where the file breaks that."""
    lines = [line.lstrip("\ufeff").strip(" \t\f\x1a") for line in re.split("[\r\n]", content)]
    if content.startswith("%%"):
        (n, d, count), *entries = (list(map(fortran, line.split())) for line in lines if line and line[0] != "%")
        entries = [(i - 1, j - 1, value) for i, j, value in entries]
        assert len(entries) == count
    else:
        records = [line.partition("#")[0].split() for line in lines if line and line[0] != "#"]
        entries = [
            (i, *map(fortran, pair.split(":"))) for i, pairs in enumerate(records) for pair in pairs if ":" in pair
        ]
        first = min(1, *(j for _, j, _ in entries))
        entries = [(i, j - first, value) for i, j, value in entries]
        n, d = len(records), 1 + max(j for _, j, _ in entries)
    matrix = np.zeros((int(n), int(d)))
    for i, j, value in entries:
        assert i == int(i) >= 0 and j == int(j) >= 0
        matrix[int(i), int(j)] += value
    return matrix.tolist()


def fortran(token):
    assert token.isascii() and "_" not in token
    return float(re.sub(r"(?<=[\d.])([-+]\d\d+)$", r"e\1", token))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["market", "libsvm"])
def test_sparse_text(read, small_blocks, kind):
    rng, readings = random.Random(2), 0
    for _ in range(ROUNDS):
        entries = [[(j, round(rng.uniform(-9, 9), 2)) for j in sorted(rng.sample(range(1, 5), 2))] for _ in range(9)]
        if kind == "market":
            head = "%%MatrixMarket matrix coordinate real general\n"
            body = "9 4 18\n" + "".join(f"{i} {j} {value}\n" for i, row in enumerate(entries, 1) for j, value in row)
        else:
            head, body = "", "".join("1 " + " ".join(f"{j}:{value}" for j, value in row) + "\n" for row in entries)
        content = damaged(rng, head + body, len(head))
        if (matrix := outcome(read, content)[0]) is not None:
            readings += 1
            assert matrix == plain_reading(content), content
    assert ROUNDS / 5 < readings < ROUNDS * 4 / 5


@pytest.mark.slow
def test_any_text_gives_a_matrix_or_a_message(read):
    rng = random.Random(3)
    for _ in range(3 * ROUNDS):
        pieces = [*rng.sample(JUNK, 4), "1", "2.5", "\n", rng.choice(",; ")]
        matrix, _ = outcome(read, "".join(rng.choices(pieces, k=rng.randrange(30))))
        assert matrix is None or (np.isfinite(matrix).all() and np.size(matrix))


def test_a_long_file_with_a_bar_and_without_pyarrow(tmp_path, read, capsys, monkeypatch):
    values = np.random.default_rng(0).standard_normal((30_000, 4))
    np.savetxt(path := tmp_path / "long.txt", values)
    assert main(["estimate", str(path), "--method", "exact", "--progress", "--backend", "numpy"]) == 0
    assert re.search(r"100%.*B/s", capsys.readouterr().err)
    assert np.array_equal(read(path.read_bytes()), values)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert np.array_equal(read(path.read_bytes()), values)
