"""The most that an input file may hold or declare. Each is far above real data; docs/inputs.md names the main ones."""

from os import PathLike

from psfprep.errors import BadData

MIB = 2**20
TEXT_BYTES = 16 * MIB  # a sidecar that lists every DICOM field has about 2
TABLE_BYTES = MIB  # of a bval, a bvec, one of FSL's tables or a coil's coefficients: 10,000 b-vectors to 16 digits fit
ASC_BYTES = 4 * MIB  # of Siemens' description of a gradient system
PLUGIN_BYTES = 2**16  # of the YAML file that names a Nipype plugin
JSON_DEPTH = 64
JSON_VALUES = 2**20
PATTERNS = 100_000  # in --metadata
PATTERN_LENGTH = 1024  # characters
LINKS = 10_000  # entries of one IntendedFor or B0Field key
HEADER_BYTES = 16 * MIB  # with its extensions
TRAILING_BYTES = 16 * MIB  # after an image's last voxel
VOXELS = 2**27  # in a volume: a whole head at 0.4 mm
VOLUMES = 100_000
VALUES = 2**38  # in a series: 5,000 volumes at 0.8 mm have 2**36
LINES = 2048  # along phase encoding
PSF_LINES = 1024
PSF_STEPS = 4096
COILS = 256
READOUTS = 2**25  # in raw data: 2,000 volumes of 100 slices and 160 lines
READOUT_SAMPLES = 8192  # the most that Siemens' scanners take
CHUNK_BYTES = 64 * MIB  # in one chunk of an HDF5 file of raw data
SEQUENCE_BYTES = 1024 * MIB
SHAPE_SAMPLES = 2**19  # in one waveform of a sequence: half a second of RF
SEQUENCE_SAMPLES = 2**23  # in all its waveforms; and in all its different kinds of readout
LAB_VALUES = 2**34  # in an array that is read in slabs: 256 steps of 256 x 256 x 32 voxels from 32 coils
LOADED_VALUES = 2**28  # in an array that has to be held whole, such as one of a MATLAB file before v7.3


def check(amount: int, limit: int, what: str, path: str | PathLike[str] | None, remedy: str = "") -> None:
    """`what` names the things counted, in the plural."""
    if amount > limit:
        cause = f"it has {amount:,} {what}, over the size limit of {limit:,}"
        raise BadData(cause, remedy or "It is probably damaged, or not the file that was meant.", path)
