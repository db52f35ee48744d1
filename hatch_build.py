"""Compiles the source for an editable install, as pip does for any other.

Where Python may not write bytecode, as in many containers, every process would otherwise compile all of it again.
"""

import compileall
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileEditable(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable":
            compileall.compile_dir(Path(self.root, "src"), quiet=2)
