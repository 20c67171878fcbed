"""The template, brain, tissues, pose and identity of a head."""
