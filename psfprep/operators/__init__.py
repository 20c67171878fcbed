"""From a Distortion to an Operator: a linear map on each column along phase encoding. Arrays only."""
