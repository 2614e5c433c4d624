"""The one place that holds the version."""

VERSION = "0.5.0"
