"""Solutions, and what users take from them: arrays, files and pictures."""
