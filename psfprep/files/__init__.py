"""Files in and out: NIfTI streams, text, atomic writes and the stored formats."""
