"""The field from EPI scans of differing phase encoding."""
