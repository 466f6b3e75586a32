"""Tables in text: many ways to write the same numbers, and errors that name the line."""

import numpy as np
import pytest

from morgpu import InputError, load_states

X = np.array([[1.5, -2.25, 3e-7], [0.125, 1234.5, -6.0], [7.75, 0.0, 1e120], [-0.5, 2.0, 9.25]])
PLAIN = "1.5,-2.25,3e-7\n0.125,1234.5,-6\n7.75,0,1e120\n-0.5,2,9.25\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def labelled(text, labels, mark=","):
    return "".join(f"{label}{mark}{line}\n" for label, line in zip(labels, text.splitlines(), strict=True))


FORMS = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": ("Größe,b,c\n" + PLAIN).encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "grouped digits": GERMAN.replace("1234,5", "1.234,5"),
    "separator hint": "sep=;\n" + GERMAN,
    "padded": PLAIN.replace(",", " ,  "),
    "aligned": "".join("   " + line.replace(",", "    ") + " \n" for line in PLAIN.splitlines()),
    "matlab": PLAIN.replace(",", " ").replace("\n", ";\n"),
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "empty first column": labelled(PLAIN, [""] * 4),
    "header": "a,b,c\n" + PLAIN,
    "title and header": "Run 7, May 2026\n\na,b,c\n" + PLAIN,
    "title from a spreadsheet": "Initial states;;\n;;\n" + GERMAN,
    "comments": "# made by hand\n" + PLAIN + "% the end\n",
    "blank lines": "\n" + PLAIN.replace("\n", "\n\n") + ",,\n",
    "pandas": ",0,1,2\n" + labelled(PLAIN, range(4)),
    "named index": "node,a,b,c\n" + labelled(PLAIN, [7, 9, 12, 13]),
    "labels": labelled(PLAIN, "wxyz"),
    "labels and header": "state,1,2,3\n" + labelled(PLAIN, "wxyz"),
    "R": '"V1","V2","V3"\n' + labelled(PLAIN, ['"a"', '"b"', '"c"', '"d"']),
    "numbered header that the order rules out": "0,1,2\n" + PLAIN,
    "fortran": PLAIN.replace("3e-7", "0.3D-06").replace("1e120", "0.1+121"),
    "typographic minus": PLAIN.replace("-", "−"),
}


def load(tmp_path, content, order=4, **options):
    path = tmp_path / "states.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_states(path, order, **options)


@pytest.mark.parametrize("form", FORMS)
def test_same_numbers(tmp_path, form):
    assert np.array_equal(load(tmp_path, FORMS[form]), X)


@pytest.mark.parametrize("content", ["1.5\n2\n-3\n4\n", "1.5,2,-3,4", "x\n1,5\n2\n-3\n4\n", "x0\n1.5\n2\n-3\n4"])
def test_one_state(tmp_path, content):
    assert load(tmp_path, content).tolist() == [[1.5], [2], [-3], [4]]


@pytest.mark.parametrize(
    "content, message",
    [
        (PLAIN.replace("1234.5", "12x4"), "line 2, column 2: '12x4' is not a finite number"),
        (PLAIN.replace("1.5", "l.5"), "line 1, column 1"),
        (PLAIN.replace("1.5", ""), "line 1, column 1: the cell is empty"),
        (PLAIN.replace("1234.5", ""), "line 2, column 2: the cell is empty"),
        (PLAIN.replace("1234.5", "NaN"), "line 2, column 2: 'NaN'"),
        (PLAIN.replace("7.75", "#N/A"), "line 3, column 1"),
        (PLAIN.replace("1234.5", "1e999"), "line 2, column 2"),
        (PLAIN.replace("1234.5", "1_0"), "line 2, column 2"),
        (PLAIN.replace(",3e-7", ""), "line 1: it has 2 values"),
        (PLAIN + "1,2\n", "line 5: it has 2 values"),
        (GERMAN.replace("7,75", "7.75"), "line 3, column 1.*decimal mark"),
        (GERMAN.replace("7,75", "7.750"), "line 3.*decimal mark or grouped"),
        (labelled(PLAIN + "1,2,3\n", [*"wxyz", "Total"]), "line 5.*summary"),
        ("a,b,c\n", "no line of numbers"),
        ("", "empty"),
        (b"\x01\x02\x00\x03 binary data", "no format"),
    ],
)
def test_errors_name_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


@pytest.mark.parametrize(
    "content, order, option, readings",
    [
        (labelled(PLAIN + "1,2,3\n", range(1, 6)), 5, "index", {True: (5, 3), False: (5, 4)}),
        ("0,1,2\n" + PLAIN, 3, "header", {True: (3, 4), False: (3, 5)}),
        ("3,5\n2,25\n-3,5\n4,75\n", 4, "decimal", {",": (4, 1), ".": (4, 2)}),
        ("1,234\t5\n2,500\t6\n3\t9\n", 3, "decimal", {",": (3, 2), ".": (3, 2)}),
    ],
)
def test_ambiguity_is_an_error_that_an_option_settles(tmp_path, content, order, option, readings):
    with pytest.raises(InputError, match=rf"line \d.*--{option}"):
        load(tmp_path, content, order)
    results = []
    for value, shape in readings.items():
        states = load(tmp_path, content, order, **{option: value})
        assert states.shape == shape
        results.append(states)
    assert not np.array_equal(results[0], results[1])
