"""From the stage format and model.yaml to a model."""
