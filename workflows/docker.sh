#!/bin/bash
# Correct every subject in Docker, then write the group report.
#   docker.sh BIDS_DIR OUTPUT_DIR [psfprep options]
# IMAGE names the image. For options that name files, use psfprep-docker, which mounts them.
set -euo pipefail
absolute() { CDPATH='' cd -- "$1" && pwd -P; }
bids=$(absolute "${1:?give BIDS_DIR and OUTPUT_DIR}")
mkdir -p -- "${2:?give OUTPUT_DIR}"
output=$(absolute "$2")
shift 2
user=$(id -u):$(id -g)
# In a rootless engine you are the container's root.
[[ $(docker info --format '{{.SecurityOptions}}') != *name=rootless* ]] || user=0:0

run() {
    docker run --rm --network none --user "$user" -v "$bids:/data:ro" -v "$output:/out" \
        -e "PSFPREP_HOST_BIDS_DIR=$bids" -e "PSFPREP_HOST_OUTPUT_DIR=$output" \
        "${IMAGE:-psfprep:0.3.0}" /data /out "$@"
}

status=0
run participant "$@" || status=$?
run group || status=$((status ? status : $?))
exit "$status"
