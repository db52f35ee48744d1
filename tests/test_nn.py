"""The torch layer."""

import torch
from writing import close

import ddsl_xp as dx
from ddsl_xp.nn import ModelLayer


def test_the_layer_learns_within_its_domain():
    model = dx.load("portfolio").with_settings(n=80, T=2)
    layer, other = ModelLayer(model, ["beta"]), ModelLayer(model, ["beta"])
    layer().policy("consumption", "c")(m=3.0).backward()
    torch.optim.SGD(layer.parameters(), lr=300).step()
    assert 0.96 < layer.values()["beta"] < 1
    other.load_state_dict(layer.state_dict())
    single = other.to(torch.float32)(R=1.02).policy("consumption", "c")(m=3.0)
    assert single.dtype == torch.float32
    close(single, layer().policy("consumption", "c")(m=3.0), 1e-4)
