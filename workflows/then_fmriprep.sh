#!/bin/bash
# Correct with psfprep, then give the corrected runs to fMRIPrep as raw data. Both run in Docker.
#   then_fmriprep.sh BIDS_DIR OUTPUT_DIR FREESURFER_LICENCE [fMRIPrep options]
# IMAGE and FMRIPREP_IMAGE name the images. fMRIPrep starts only if psfprep corrected every planned run, and flagged none.
set -euo pipefail
absolute() { CDPATH='' cd -- "$1" && pwd -P; }
[[ -f ${3:?give BIDS_DIR, OUTPUT_DIR and the FreeSurfer licence} ]] || { echo "$3: no such file" >&2; exit 66; }
licence=$(absolute "$(dirname -- "$3")")/${3##*/}
mkdir -p -- "$2/fmriprep/work"
output=$(absolute "$2")
"$(dirname "$0")/docker.sh" "$1" "$output/psfprep" --export raw
shift 3
user=$(id -u):$(id -g)
[[ $(docker info --format '{{.SecurityOptions}}') != *name=rootless* ]] || user=0:0

docker run --rm --user "$user" \
    -v "$output/psfprep/export/raw:/data:ro" -v "$output/fmriprep:/out" -v "$licence:/licence.txt:ro" \
    "${FMRIPREP_IMAGE:-nipreps/fmriprep:25.2.7}" /data /out participant \
    -w /out/work --fs-license-file /licence.txt --ignore fieldmaps "$@"
