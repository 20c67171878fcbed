"""Every limit by which a comparison, a run or a reference is judged. docs/limits.md gives each with its margin.

A radius is the object's: the RMS distance of its points from its centre, which is about 65 mm for an adult's brain.
"""

# How sure a figure must be, in standard deviations.
TO_AGREE, TO_DISAGREE = 2, 3
VERY_SURE = 5  # where a deviation is itself poorly known

# The scale of the field that fits best.
LOWEST_SCALE, HIGHEST_SCALE = 0.7, 1.5  # beyond these, a third of the distortion or more is left
NEAR_ONE = (0.8, 1.25)  # within these a readout time cannot be a third off, given the scale's own error
REVERSED, NO_FIELD = -0.35, 0.1  # under these the sign is named as the cause, or the axis
# What resampling the regions cannot show: the error that they all share, as a share of the scale and in voxels.
SYSTEMATIC, SYSTEMATIC_VOXELS = 0.05, 0.03
COARSE_RADII = 0.065  # a larger voxel does not resolve the cortex, so a scale against an anatomy must be very sure

# What is left.
MOST_LEFT = 1 / 3  # of the misalignment before the correction
BROAD_RADII = 0.02  # a scale and a shim may leave this much in any case: two scans' gradients differ by as much
TOLERATED_VOXELS, TOLERATED_RADII = 0.5, 0.03  # and all causes together, the larger of these
FAR_VOXELS, FAR_RADII = 1.0, 0.06  # a place is far out beyond the larger of these: more than the cortex is thick
SMALL_REGION, LARGE_REGION = 0.001, 0.0075  # of the brain: so much far out withholds confirmation, and raises a flag
KNOWN_RADII = 0.025  # a place is judged if its misalignment is known to this standard deviation
LEAST_JUDGED = 0.5  # of the brain

# Whether an image shows the run's head.
LEAST_MATCH = 0.5  # of its agreement, which a slide of three voxels takes. A chance fit loses none
OTHER_SHAPE_VOXELS, OTHER_SHAPE_RADII = 0.15, 0.01  # across phase encoding, where no field displaces anything

# The run's field.
LEAST_COVERAGE = 0.9  # of the object, by the reference
MOST_PILED_UP = 0.25  # of the object, compressed to under half
MOST_UNCERTAIN_SHIFT = 0.5  # voxels, by which a PSF scan may leave the whole image's place open
HARMLESS_WARP = 1.0  # mm, of a gradient file that no anatomy checks: even its reverse leaves a tolerable error

# Its reference.
LEAST_COHERENCE = 0.8  # of a PSF scan's phase with its steps: an SNR of 6 leaves 0.96
NOT_OPPOSED = 0.88  # of what a pair leaves unexplained without the field
TWO_HEADS = 0.5  # of the limit on the shape, for a pair: its scans share their gradients and their contrast
WIDEST_TURN = 7  # degrees within a pair, which changes the field itself

# Its single volumes.
STEP_AGREES, STEP_DISAGREES = 0.55, 0.75  # mm RMS by which they lie apart
FULL_SIZE = 40.0  # mm of radius, under which those two shrink with the object
STEP_WORSE = 1.5  # times what would be left without the step
BY_STRETCH = 0.5  # of the stretch that a changed field leaves: so much of that warp looks rigid
MOST_UNMEASURED = 0.25  # of the volumes, whose poses may be interpolated
ALTERNATION, LEAST_LABELS = 0.15, 4  # mm between the poses of control and label, and the labels that it takes
OTHER_POLARITY = 1.4  # times the applied shift, by which two of them differ. A reversal gives 2, and contrast up to 1
LEAST_SHIFT_VOXELS = 0.05  # RMS, under which the polarity neither shows nor matters
DYNAMIC_WORSE, LEAST_RESIDUAL = 1.02, 0.01  # times the residual without a field for each volume, and percent more


def other_shape(voxel: float, radius: float) -> float:
    """Return the mm RMS across phase encoding from which two images are taken to show two heads."""
    return max(OTHER_SHAPE_VOXELS * voxel, OTHER_SHAPE_RADII * radius)
