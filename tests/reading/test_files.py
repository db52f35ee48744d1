"""Files, includes and tables."""

import pytest

import ddsl_xp as dx


def calibrated(folder, calibration, **files):
    (folder / "model.yaml").write_bytes(b"base: consumption_savings\ncalibration:\n  " + calibration)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
    return dx.load(folder).parameters


def test_one_cp1252_line_leaves_greek_names_whole(tmp_path):
    assert calibrated(tmp_path, "κ: 2\n".encode() + "  # épargne\n".encode("cp1252"))["κ"] == 2


@pytest.mark.parametrize(
    ("text", "line"), [("pay\n1\n#N/A\n3", 3), ("NA\n2\n3", 1), ("1\n#DIV/0!\n3", 2), (".;1\n2;3", 1)]
)
def test_a_missing_value_is_neither_a_comment_nor_a_heading(tmp_path, text, line):
    with pytest.raises(dx.ModelError, match=f"pay.csv:{line}: .* is not a number"):
        calibrated(tmp_path, b"pay: !include pay.csv", pay_csv=text)


@pytest.mark.parametrize("text", ["a,b\n,0.5\n2,3", "a,b\nabout 1,0.5\n2,3", "pay\nabout 1.5\n2\n3"])
def test_a_damaged_first_row_is_not_a_heading(tmp_path, text):
    with pytest.raises(dx.ModelError, match="pay.csv:2: .* is not a number"):
        calibrated(tmp_path, b"pay: !include pay.csv", pay_csv=text)


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,1.5,2\n1,3,4000.5",
        "from/to,1,2\n1,1.5,2\n2,3,4000.5",
        'Table 3.1\na,b\n１．５,２\n3,"4,000.5"',
        "1,5;2\n3;4.000,5",
    ],
)
def test_labels_wide_digits_and_thousands(tmp_path, text):
    assert calibrated(tmp_path, b"x: !include x.csv", x_csv=text)["x"].tolist() == [[1.5, 2], [3, 4000.5]]


def test_a_gap_in_a_column_is_warned_of(tmp_path):
    with pytest.warns(dx.ModelWarning, match="pay.csv:3: this row is skipped"):
        calibrated(tmp_path, b"pay: !include pay.csv", pay_csv="1\n2\n\n4\n")


def test_an_overridden_include_is_never_opened(tmp_path):
    (tmp_path / "first.yaml").write_text("base: consumption_savings\ncalibration: {beta: !include absent.yaml}")
    (tmp_path / "model.yaml").write_text("base: first.yaml\ncalibration: {beta: 0.5}")
    assert dx.load(tmp_path).parameters["beta"] == 0.5


def test_aliases_count_across_includes(tmp_path):
    wide = "[&a0 1" + "".join(f", &a{i + 1} [{', '.join([f'*a{i}'] * 7)}]" for i in range(7)) + "]"
    with pytest.raises(dx.ModelError, match="items in all"):
        calibrated(tmp_path, b"x: [" + b"!include wide.yaml, " * 50 + b"]", wide_yaml=wide)


@pytest.mark.parametrize(
    ("calibration", "cause"),
    [
        (b"x: !incude x.yaml", "did you mean `!include`"),
        (b"tastes: {beta: 0,96}", "decimals with a point"),
        (b"tastes: {beta: 0.9}\n  prices: {beta: 0.8}", "4: duplicate key `beta`, first given on line 3"),
        (b"x: [y[0], 1]", "in quotes"),
    ],
)
def test_slips_in_yaml(tmp_path, calibration, cause):
    with pytest.raises(dx.ModelError, match=cause):
        calibrated(tmp_path, calibration)
