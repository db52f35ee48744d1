import numpy as np

from ddsl_xp.backends.base import Array, Backend


def get_backend(name="numpy"):
    if name == "torch":
        import array_api_compat.torch as xp
        b = Backend(name, xp, "cpu", xp.float64); b.erf = xp.erf
        b.to_host = lambda x: x.detach().numpy()
        return b
    import scipy.special
    b = Backend(name, np, "cpu", np.float64); b.erf = scipy.special.erf
    return b


def to_host(x):
    return np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)
