"""A textbook's notation is refused with the right spelling."""

import pytest
from writing import INCOME, stage, write

import ddsl_xp as dx

VALUES = [
    "V'",
    "V’",
    "V′",
    "V(a)",
    "V(a')",
    "V'(a)",
    "V[>](a)",
    "V[a]",
    "V[t+1]",
    "V_next",
    "V_{t+1}",
    "Vp",
    "V_next(a)",
]
MEANS = ["E[V]", "E[V[>]]", "E(V)", "EV", "EV(a)", "E[V']", "E[V(a)]", "E_t(V[>])", "E_z[V[>]]", "E{V}", "E V", "EV[>]"]


@pytest.mark.parametrize(
    ("written", "spelling"),
    [*((x, "is `V[>]`") for x in VALUES), *((x, "`E_{y}(V[>])`") for x in MEANS), ("a'", "`poststates`")],
)
def test_the_right_spelling_is_shown(tmp_path, written, spelling):
    with pytest.raises(dx.ModelError) as raised:
        write(tmp_path, stage(f"max_{{c}}(log(c) + beta*{written})", shocks=INCOME))
    assert spelling in str(raised.value) and raised.value.line


def test_the_left_side_takes_no_arguments(tmp_path):
    home = stage()
    home["equations"]["cntn_to_dcsn_mover"] = "V(m) = max_{c}(log(c) + beta*V[>])"
    with pytest.raises(dx.ModelError, match="a bare `V`"):
        write(tmp_path, home)
