"""Small random models, held against brute force. `python -m random_models FIRST LAST` runs many, from `tests/`."""
