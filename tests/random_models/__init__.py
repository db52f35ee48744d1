"""Small random models, held against closed forms and brute force. From `tests/`, see `python -m random_models -h`."""
