"""The main job: from a checked matrix and a request to an estimate."""
