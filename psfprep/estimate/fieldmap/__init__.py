"""The field from the phase of gradient echoes, or from a ready-made map."""
