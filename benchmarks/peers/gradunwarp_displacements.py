"""gradunwarp's displacements, in RAS: `gradunwarp_displacements.py COEFFICIENTS POINTS.npy OUT.npy`."""

import sys

import numpy as np
from gradunwarp.core import coeffs, unwarp_resample

to_coil = np.array([-1, 1, -1])[:, None]
coil = coeffs.get_coefficients("siemens", sys.argv[1])
moves = unwarp_resample.eval_spherical_harmonics(coil, "siemens", to_coil * np.load(sys.argv[2]))[0]
np.save(sys.argv[3], to_coil * np.array(moves))
