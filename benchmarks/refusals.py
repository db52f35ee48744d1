"""The time and the peak memory that it takes to refuse a file past the limit."""

import tempfile
from pathlib import Path

import ddsl_xp as dx

TEXTS = {
    "long.csv": ("", "1\n", 8_000_000),
    "pairs.csv": ("a,b\n", "1,2\n", 1_900_000),
    "list.yaml": ("", "- 1\n", 4_000_000),
    "quoted.yaml": ("", '- "1"\n', 2_500_000),
    "records.json": ("[", '{"y":1},', 2_000_000),
}


class Refusals:
    params, param_names = [list(TEXTS)], ["file"]
    number, repeat, rounds = 1, 3, 1

    def setup(self, file):
        self.folder = tempfile.TemporaryDirectory()
        start, item, count = TEXTS[file]
        Path(self.folder.name, file).write_text(start + item * count, newline="\n")
        Path(self.folder.name, "model.yaml").write_text(f"base: buffer_stock\ncalibration:\n  x: !include {file}")

    def teardown(self, file):
        self.folder.cleanup()

    def time_refusal(self, file):
        try:
            dx.load(self.folder.name)
        except dx.ModelError as error:
            if "limit" in error.cause:
                return
            raise
        raise AssertionError(f"{file} was not refused")

    peakmem_refusal = time_refusal
