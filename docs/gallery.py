"""Writes gallery.md, which shows the equations of every bundled model."""

from pathlib import Path

import ddsl_xp as dx

HEAD = """# Gallery

These models come with the library. `dx.load(NAME)` opens one, `ddsl-xp show NAME` adds its variables and parameters,
and `ddsl-xp new NAME` copies it for you to edit. `V[>]` is the value after a stage, and `V[<]` the value on arriving at
it. `python docs/gallery.py` writes this page.
"""


def gallery():
    parts, first_shown = [HEAD], {}
    for name in dx.bundled_models():
        model, lines = dx.load(name), []
        for key, stage in model.structure.stages.items():
            equations = tuple(line for _, line in stage.words.equations)
            owner = first_shown.setdefault(equations, (name, key))
            if owner == (name, key):
                lines += [f"{key}:", *(f"    {line}" for line in equations)]
            else:
                lines.append(f"{key}: as {owner[1]} in {owner[0]}")
        lines += [f"{key} = {text}" for key, text in model.structure.functions.items()]
        horizon = "The horizon is infinite" if model.horizon is None else f"It has {model.horizon} periods"
        parts.append(f"## {name}\n\n{model.description}. {horizon}.\n\n```text\n" + "\n".join(lines) + "\n```\n")
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(gallery(), encoding="utf-8")
