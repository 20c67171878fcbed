#!/bin/bash
# Correct every subject in Docker, then write the group report.
#   docker.sh BIDS_DIR OUTPUT_DIR [psfprep options]
# IMAGE names the image. For options that name files, use psfprep-docker, which mounts them.
set -euo pipefail
bids=$(realpath -e "${1:?give BIDS_DIR and OUTPUT_DIR}")
mkdir -p "${2:?give OUTPUT_DIR}"
output=$(realpath "$2")
shift 2

run() {
    docker run --rm --network none --user "$(id -u):$(id -g)" -v "$bids:/data:ro" -v "$output:/out" \
        "${IMAGE:-psfprep:0.1.0}" /data /out "$@"
}

status=0
run participant "$@" || status=$?
run group || status=$((status ? status : $?))
exit "$status"
