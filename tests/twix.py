"""A minimal Siemens raw file of the VB line, as the Pulseq interpreter leaves it: a header, and bare readouts."""

import struct

import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import mdh_def

PROTOCOL = {
    "tSequenceFileName": '"%CustomerSeq%\\pulseq"',
    "sKSpace.lBaseResolution": 64,
    "sSliceArray.asSlice[0].dThickness": 3,
    "sSliceArray.asSlice[0].dPhaseFOV": 220,
    "sSliceArray.asSlice[0].dReadoutFOV": 220,
    "sSliceArray.lSize": 1,
    "alTR[0]": 100000,
}


def header_of(protocol, signature=""):
    lines = "".join(f"{key}\t = \t{value}\n" for key, value in (PROTOCOL | protocol).items())
    sections = {
        "Meas": f'<ParamString."tSequenceVariant">  {{ "{signature}"  }}\n'
        '<ParamDouble."flMagneticFieldStrength">  { <Precision> 6  2.893620  }\n',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###",
    }
    body = b"".join(
        f"{name}\0".encode() + struct.pack("<I", len(text)) + text.encode() for name, text in sections.items()
    )
    body += bytes(10_000)  # a shorter header would be taken for the later lines' table of contents
    return struct.pack("<II", 8 + len(body), len(sections)) + body


def write_twix(path, signal, place, protocol=None, signature=""):
    """`signal` is (readouts, coils, samples) as it is to be stored."""
    read, phase, normal = place.directions
    mdh = mdh_def.VB17_header()
    mdh.UsedChannels, mdh.SamplesInScan = signal.shape[1:]
    position = mdh.SliceData.SlicePos
    position.Sag, position.Cor, position.Tra = place.position
    quaternion = Rotation.from_matrix(np.column_stack([phase, read, normal])).as_quat(scalar_first=True)
    struct.pack_into("<4f", mdh, type(mdh).SliceData.offset + 12, *quaternion)
    channels = [bytes(mdh) + channel.astype("<c8").tobytes() for readout in signal for channel in readout]
    mdh_def.add_flag(mdh, "ACQEND")
    path.write_bytes(b"".join([header_of(protocol or {}, signature), *channels, bytes(mdh)]))
    return path
