"""Writing the Pulseq files of a PSF scan and its EPI."""
