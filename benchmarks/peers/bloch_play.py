"""Plays a Pulseq file through MRzeroCore: SEQUENCE.seq SPINS.npz SIGNAL.npy. Runs in an environment of its own."""

import sys

import MRzeroCore as mr0
import numpy as np
import torch

T1, T2, T2_PRIME = 1.0, 0.1, 0.1  # seconds
MOST_STATES, LEAST_MAGNETISATION = 200, 1e-4

if __name__ == "__main__":
    sequence = mr0.Sequence.import_file(sys.argv[1])
    spins = np.load(sys.argv[2])
    phantom = mr0.CustomVoxelPhantom(
        pos=spins["positions"].tolist(),
        PD=spins["density"].tolist(),
        T1=T1,
        T2=T2,
        T2dash=T2_PRIME,
        D=0.0,
        B0=spins["hertz"].tolist(),
        voxel_size=spins["size"].tolist(),
        voxel_shape="box",
    ).build()
    phantom.coil_sens = torch.tensor(spins["sensitivities"].T, dtype=torch.complex64)
    graph = mr0.compute_graph(sequence, phantom, MOST_STATES, LEAST_MAGNETISATION)
    np.save(sys.argv[3], mr0.execute_graph(graph, sequence, phantom, print_progress=False).numpy())
