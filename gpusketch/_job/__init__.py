"""The main job: from a checked matrix and its options to an estimate."""
