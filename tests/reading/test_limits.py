"""A file past the limit is refused by counting it, before it is parsed."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from scipy.io import savemat

import ddsl_xp as dx
from ddsl_xp.reading.documents import _compose
from ddsl_xp.reading.limits import MAX_ITEMS, json_values, yaml_items

MANY = MAX_ITEMS + 10


def crowded_workbook(path):
    openpyxl.Workbook().save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"] = b"<worksheet><sheetData><row>" + b"<c><v>1</v></c>" * MANY
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


# Where the format allows it, the file ends in a fault that a parser would report instead.
WRITERS = {
    "long.csv": lambda path: path.write_text("1\n" * MANY + "?"),
    "wide.csv": lambda path: path.write_text("1.5," * MANY + "?"),
    "long.tsv, column: y": lambda path: path.write_text("y\n" + "1\n" * MANY + "?"),
    "flow.yaml": lambda path: path.write_text("[" + "1," * MANY),
    "block.yaml": lambda path: path.write_text("- 1\n" * MANY + "]"),
    "x.json, column: y": lambda path: path.write_text('{"y": [' + "1," * MANY),
    "sparse.json, column: y": lambda path: path.write_text(json.dumps([{f"y{i}": 1} for i in range(2000)])),
    "x.xlsx": crowded_workbook,
    "x.dta": lambda path: pd.DataFrame({"y": np.ones(MANY, "int8")}).to_stata(path, write_index=False),
    "x.npy": lambda path: np.save(path, np.ones(MANY, "int8")),
    "x.npz": lambda path: np.savez_compressed(path, y=np.ones(MANY, "int8")),
    "x.mat": lambda path: savemat(path, {"y": np.ones(MANY, "int8")}),
}


@pytest.mark.parametrize("asked", WRITERS)
def test_a_file_past_the_limit_is_refused(tmp_path, asked):
    WRITERS[asked](tmp_path / asked.split(",")[0])
    (tmp_path / "model.yaml").write_text(f"base: buffer_stock\ncalibration:\n  x: !include {{file: {asked}}}")
    with pytest.raises(dx.ModelError, match="model.yaml:3: .* has more than the limit of 2,000,000"):
        dx.load(tmp_path)


DOCUMENT = {"a": [[1, -2.5], [3, 4]], "b, c": [{"d": "x: [1, 2] # 3", "e": {"f": "it's"}}] * 3, "g": [[[1]], []]}


@pytest.mark.parametrize(
    "text",
    [
        *(yaml.safe_dump(json.loads(json.dumps(DOCUMENT)), default_flow_style=flow) for flow in (True, False, None)),
        json.dumps(DOCUMENT, indent=2),
        json.dumps(DOCUMENT, separators=(",", ":")),
        "a: 1  # 6, 7, 8, 9\nb: it's\nc: 2\nd: 3\n",
    ],
)
def test_the_count_of_yaml_is_near_the_parsers_and_never_above(text):
    assert 0 <= _compose("x.yaml", text).size - yaml_items(text) <= 2


def test_the_count_of_json_leaves_out_keys_and_what_is_quoted():
    assert json_values('{"a,b": [1, 2, 3], "c": ["[\\",", 5]}') == 7
