"""One thin Nipype interface for each stage."""

import os

# Before Nipype is imported, or it asks the network for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")
